"""A guest needs no torch, Ray or transformers."""

import json
import re
import subprocess
import sys

import pytest

from inference.models.architecture import architecture_of
from inference.models.errors import ModelError
from inference.models.resolved_config import read_resolved, resolved_json
from tests.support.families import FAMILIES, family_model
from tests.support.joined import COMMAND, assert_drafts_for_us, assert_reads_for_us
from tests.support.layers import verify_spec
from tests.support.models import random_model
from tests.support.shared import ROOT

YARN = {"rope_type": "yarn", "rope_theta": 1e4, "factor": 4.0, "original_max_position_embeddings": 2048}
LLAMA_LIKE = {
    "llama": {"rope_parameters": YARN},
    "mistral": {"sliding_window": 9},
    "qwen2": {"use_sliding_window": True, "sliding_window": 5, "max_window_layers": 1},
}


@pytest.mark.parametrize("name", [*FAMILIES, *LLAMA_LIKE])
def test_a_resolved_configuration_describes_the_same_model(name):
    config = (family_model(name) if name in FAMILIES else random_model(name, **LLAMA_LIKE[name])).config
    assert architecture_of(name, read_resolved(resolved_json(config))) == architecture_of(name, config)


def test_a_resolved_configuration_whose_rope_overruns_its_heads_is_refused():
    resolved = json.loads(resolved_json(random_model().config))
    resolved["ropes"][""][0].append(1.0)
    with pytest.raises(ModelError, match="RoPE"):
        architecture_of("the draft", read_resolved(json.dumps(resolved)))


def test_a_guest_imports_no_torch_ray_or_transformers_even_if_they_are_installed(tiny, tmp_path, monkeypatch):
    tandem = [sys.executable, "-X", "importtime", *COMMAND]
    printed = assert_drafts_for_us(tandem, tiny.draft, tiny.verify, tmp_path)
    printed += assert_reads_for_us(tandem, verify_spec(tiny.verify), tmp_path, monkeypatch)
    imported = set(re.findall(r"(?m)^import time:.*\| +(\w+)", printed))
    assert {"numba", "llguidance"} <= imported and not imported & {"torch", "ray", "transformers"}


@pytest.mark.slow
def test_the_light_install_drafts_and_says_what_it_lacks(tiny, tmp_path, monkeypatch):
    venv = tmp_path / "venv"
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    install = [venv / "bin" / "pip", "install", "--quiet", "--constraint", ROOT / "constraints.txt"]
    subprocess.run([*install, f"git+{ROOT.as_uri()}#subdirectory=guest"], check=True)
    tandem = venv / "bin" / "tandem"
    assert_drafts_for_us([tandem], tiny.draft, tiny.verify, tmp_path, cwd=tmp_path)
    assert_reads_for_us([tandem], verify_spec(tiny.verify), tmp_path, monkeypatch, cwd=tmp_path)
    refused = subprocess.run([tandem, "serve"], capture_output=True, text=True, cwd=tmp_path)
    assert refused.returncode == 2 and "light install" in refused.stderr and "Traceback" not in refused.stderr
