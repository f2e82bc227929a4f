"""`tandem doctor`, on a real Ray."""

import json
import os
import platform
import subprocess

import pytest

from cluster.doctor.report import redacted
from tests.inference.test_vllm import SIZES
from tests.support.certificates import ray_tls
from tests.support.models import random_model, save
from tests.support.ray_nodes import TANDEM


def doctor(*words, env=None):
    return subprocess.run(
        [TANDEM, "doctor", *words], capture_output=True, text=True, env=os.environ | (env or {})
    )


@pytest.mark.parametrize(
    "engine", [pytest.param("torch", marks=pytest.mark.slow), pytest.param("vllm", marks=pytest.mark.vllm)]
)
def test_a_sound_pair_passes_over_rays_tls_and_the_report_gives_nothing_away(engine, tmp_path):
    folder = save(random_model(**SIZES), tmp_path / "private" / "model")
    settings = [f"verify.engine={engine}", "api_key=s3cret", "verify.kv_memory_mb=8"]
    result = doctor(folder, "--draft", folder, *settings, "--json", env=ray_tls(tmp_path))
    assert result.returncode == 0, result.stdout + result.stderr[-2000:]
    findings = json.loads(result.stdout)["findings"]
    subjects = list(dict.fromkeys(finding["subject"] for finding in findings))
    assert subjects == ["software", "models", "nodes", "verify", "draft", "link", "drafts"]
    assert result.stdout.count("paged against unpaged") == 2
    assert all(text in result.stdout for text in ("on loopback", "acceptance rate 0.9", "The draft "))
    assert not any(secret in result.stdout for secret in ("private", "s3cret", "127.0.0.1"))


def test_it_stops_at_what_fails_and_says_why(tmp_path):
    result = doctor(str(tmp_path / "private" / "absent"))
    assert result.returncode == 1 and "private" not in result.stdout
    assert result.stdout.splitlines()[-1].split()[:2] == ["FAILED", "models"]
    assert "does not exist" in result.stdout


def test_what_is_taken_out_of_a_report():
    text = f"/home/ann lee/m.gguf on {platform.node()} at 10.0.0.7:6379, https://x.example/a hf_abc"
    text += "; Qwen/Qwen3-8B 2.61.0"
    assert redacted(text, [platform.node()]) == "…/m.gguf on … at …:6379, … …; Qwen/Qwen3-8B 2.61.0"
