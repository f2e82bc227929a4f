"""Runs aarch64 under qemu-user, and compares it with transformers and with a verifier on this machine.

qemu keeps its host's memory ordering, so no test here can find a missing barrier.
"""

import os
import pickle
import subprocess

import numpy as np
import pytest

from deployments.layers import remote_worker
from inference.engines.cpu.attention import SEGMENT
from inference.engines.cpu.quantised import isa
from inference.models.sources.resolve import DEFAULT_MODEL, weights_path
from inference.models.tokenizer import load_tokenizer
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.inference.test_families import quantised
from tests.support.families import FAMILIES, family_model
from tests.support.joined import COMMAND, assert_drafts_for_us, assert_reads_for_us
from tests.support.layers import verify_spec
from tests.support.models import assert_greedy, logits_of, random_model, reference, save
from tests.support.recorded_digests import GROUPS, assert_recorded, digests_from
from tests.support.shared import ROOT

pytestmark = [pytest.mark.arm, pytest.mark.timeout(3600)]  # the first test to need a kernel compiles it
PYTHON = ROOT / ".venv-arm" / "bin" / "python"
TEXT = np.random.default_rng(0).integers(0, 256, SEGMENT + 40).tolist()
SHORT = TEXT[:70]


def on_arm(name, *arguments, **variables):
    """Returns the result of a function of work.py, run in the emulator with these environment variables."""
    job = pickle.dumps((name, arguments))
    command = [PYTHON, "-m", "tests.arm.work"]
    return pickle.loads(subprocess.check_output(command, input=job, cwd=ROOT, env=os.environ | variables))


def spec_of(model, **fields):
    return check_pair(StageSpec("lookup"), StageSpec(str(model), kv_memory_mb=16, **fields)).verify


def logits_on_arm(model, tokens, **fields):
    description, whole, in_pieces = on_arm("logits", spec_of(model, **fields), tokens)
    assert "tuned" in description and np.array_equal(whole, in_pieces)
    return whole


@pytest.mark.parametrize(
    ("cpu", "extensions"),
    [("cortex-a72", set()), ("cortex-a76", {"+dotprod"}), ("max", {"+dotprod", "+i8mm"})],
)
def test_each_cpus_extensions_are_found(cpu, extensions):
    assert on_arm("features", QEMU_CPU=cpu) == {"+neon", *extensions}


@pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.replace(" ", "_"))
def test_each_instruction_set_gives_the_recorded_digests(group, tmp_path):
    assert_recorded(group, digests_from([PYTHON, "-m", "tests.support.digests"], group, tmp_path), isa.ARM)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_matches_transformers_with_the_same_bits_in_any_batch(name, tmp_path):
    model = family_model(name)
    logits = logits_on_arm(save(model, tmp_path), SHORT)
    np.testing.assert_allclose(logits, logits_of(model, SHORT), atol=1e-3)


@pytest.mark.parametrize(
    ("fields", "error"),
    [({}, 1e-4), ({"dtype": "float16"}, 0.01), ({"dtype": "bfloat16"}, 0.05), ({"kv_dtype": "int8"}, 0.03)],
    ids=["float32", "float16", "bfloat16", "8-bit KV"],
)
def test_a_context_of_two_segments_matches_transformers(fields, error, tmp_path):
    model = random_model("qwen2", head_dim=48)
    expected = logits_of(model, TEXT)
    assert (logits_on_arm(save(model, tmp_path), TEXT, **fields) - expected).std() < error * expected.std()


def test_a_file_of_mixed_quantised_types_matches_transformers(tmp_path):
    file, model = quantised("gemma3", tmp_path)
    expected = logits_of(model, SHORT)
    assert np.median((logits_on_arm(file, SHORT) - expected).std(-1)) < 0.05 * expected.std()


def test_the_default_models_greedy_text_is_transformers():
    folder = weights_path(DEFAULT_MODEL)
    tokenizer = load_tokenizer(DEFAULT_MODEL, folder)
    chat = [{"role": "user", "content": "What is the capital of France?"}]
    prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"]
    output = on_arm("greedy", spec_of(folder), prompt, 8)
    assert_greedy(reference(folder), prompt, output)
    assert "Paris" in tokenizer.decode(output)


def test_an_arm_guest_drafts_for_this_machine(tiny, tmp_path):
    assert_drafts_for_us([PYTHON, *COMMAND], tiny.draft, tiny.verify, tmp_path, seconds=3000)


@pytest.mark.parametrize("model", ["random", DEFAULT_MODEL])
def test_an_arm_helper_reads_for_this_machine_with_the_same_bits(model, tmp_path, monkeypatch):
    if model == "random":
        model = save(family_model("qwen3_5_moe"), tmp_path / "model")
    monkeypatch.setattr(remote_worker, "_CALL_TIMEOUT_S", 3000)
    assert_reads_for_us([PYTHON, *COMMAND], verify_spec(model, dtype="int4"), tmp_path, monkeypatch, 3000)
