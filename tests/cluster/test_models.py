"""Which models a start takes, and what it says of them."""

import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import huggingface_hub
import pytest

from cluster.addresses import own_addresses
from cluster.advice import distilled_advice, draft_advice, precision_advice
from cluster.console.summary import _url
from cluster.models import choose_models
from cluster.settings.loader import load_settings
from inference.models.draft_candidates import candidates
from inference.models.sources.resolve import DEFAULT_DRAFT, DEFAULT_MODEL
from inference.pair import Pair
from inference.spec import StageSpec
from tests.support.checks import check
from tests.support.gguf_files import random_gguf
from tests.support.models import byte_tokenizer, random_model, save
from tests.support.shared import ROOT


@pytest.fixture(autouse=True)
def _empty_hub_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))


@pytest.mark.parametrize(("args", "verify", "draft"), [
    ({}, DEFAULT_MODEL, DEFAULT_DRAFT),
    ({"draft.model": "auto"}, DEFAULT_MODEL, DEFAULT_DRAFT),
    ({"draft.model": "lookup"}, DEFAULT_MODEL, "lookup"),
    ({"verify.model": "any/other"}, "any/other", "lookup"),
])  # fmt: skip
def test_the_default_models(args, verify, draft):
    settings = load_settings(args, {})
    assert (settings.verify.model, settings.draft.model) == (verify, draft)


def test_auto_takes_a_small_neighbour_with_the_same_tokens_and_says_so(tmp_path):
    large = save(random_model(num_hidden_layers=16), tmp_path / "large")
    settings, pair = check({"verify.model": large, "draft.model": "auto"})
    assert pair.draft.model == "lookup" and "found no small model" in draft_advice(settings, pair)

    save(random_model(num_hidden_layers=1), tmp_path / "foreign", byte_tokenizer(("a1", "b2", "c3", "d4")))
    save(random_model(num_hidden_layers=12), tmp_path / "too-large")
    small = save(random_model(num_hidden_layers=2), tmp_path / "small")
    settings, pair = check({"verify.model": large, "draft.model": "auto"})
    assert pair.draft.model == settings.draft.model == small
    assert draft_advice(settings, pair) == "chosen by --draft auto"
    assert draft_advice(*check({"verify.model": large})) == f"--draft auto would take {small}"
    assert draft_advice(*check({"verify.model": large, "draft.model": "lookup"})) is None


def test_choosing_a_draft_leaves_the_settings_as_they_were(tmp_path):
    large = save(random_model(num_hidden_layers=16), tmp_path / "large")
    small = save(random_model(num_hidden_layers=2), tmp_path / "small")
    args = {"verify.model": large, "verify.dtype": "int4", "draft.model": "auto"}
    settings = load_settings(args, {})
    draft_settings, pair = choose_models(settings)
    assert (
        (draft_settings.model, draft_settings.dtype)
        == (pair.draft.model, pair.draft.dtype)
        == (small, "int4")
    )
    assert settings == load_settings(args, {})


@pytest.mark.parametrize(("engine", "is_advised"), [
    ("torch, tuned, cpu, float16", True),
    ("torch, tuned, cpu with AMX, bfloat16, with 8-bit KV", True),
    ("torch, tuned, cpu with avx2, Q4_K + F16", False),
    ("torch, portable, cuda, float16", False),
    ("", False),
])  # fmt: skip
def test_int4_is_suggested_only_for_floats_on_the_tuned_engine(engine, is_advised, tiny):
    _, pair = check({"verify.model": tiny.verify})
    assert not precision_advice(pair, engine)  # So small a model would save less than a megabyte.
    pair = replace(pair, verify=replace(pair.verify, width=100_000))
    assert bool(precision_advice(pair, engine)) == is_advised


def test_a_drafts_weights_are_compared_only_if_every_shard_of_the_verifier_is_here(tmp_path):
    random_gguf(tmp_path / "model.gguf", shard=12)
    first, second = sorted(tmp_path.glob("*.gguf"))
    pair = Pair(StageSpec(str(ROOT / "tests/released/draft")), StageSpec(str(first)), end_tokens=())
    assert "whose weights differ" in distilled_advice(pair)
    second.unlink()
    assert distilled_advice(pair) is None


@pytest.mark.parametrize(("verifier", "draft"), [
    ("HuggingFaceTB/SmolLM2-1.7B-Instruct", [DEFAULT_MODEL]),
    ("Qwen/Qwen2.5-Coder-7B-Instruct-GGUF:Q4_K_M", ["Qwen/Qwen2.5-Coder-0.5B-Instruct", DEFAULT_MODEL]),
    ("someone/unheard-of", [DEFAULT_MODEL]),
])  # fmt: skip
def test_a_familys_smallest_is_known_by_name(verifier, draft):
    assert candidates(verifier, None) == draft


def test_a_server_that_listens_everywhere_gives_an_address_that_others_can_use():
    assert own_addresses()[0] in _url(load_settings({"host": "0.0.0.0", "port": 9000}, {}))


def test_the_manuals_systemd_unit_is_sound(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd")
    unit = re.search(r"```ini\n(.*?)```", (ROOT / "docs/team.md").read_text(), re.DOTALL)[1]

    def complaints(text):
        (file := tmp_path / "tandem.service").write_text(
            text.replace("/opt/tandem/bin", str(Path(sys.executable).parent))
        )
        result = subprocess.run(["systemd-analyze", "verify", file], capture_output=True, text=True)
        return [line for line in result.stderr.splitlines() if "tandem" in line]

    assert complaints(unit) == []
    assert complaints(unit.replace("KillMode", "KilMode"))
