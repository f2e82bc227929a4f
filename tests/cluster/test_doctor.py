"""`tandem doctor`, on a real Ray."""

import json
import os
import platform
import re
import shlex
import subprocess

import pytest

from benchmarks.servers import free_port
from cluster.doctor.report import redacted
from tests.inference.test_vllm import SIZES
from tests.support.certificates import ray_tls
from tests.support.client import Client
from tests.support.models import random_model, save
from tests.support.ray_nodes import TANDEM, launched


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
    assert subjects == [
        "software",
        "models",
        "nodes",
        "verify",
        "draft",
        "link",
        "drafts",
        "second",
        "advice",
    ]
    assert result.stdout.count("paged against unpaged") == 2
    assert all(text in result.stdout for text in ("on loopback", "acceptance rate of", "The draft "))
    assert not any(secret in result.stdout for secret in ("private", "s3cret", "127.0.0.1"))
    assert f"tandem serve {folder} --draft " in result.stderr and "s3cret" not in result.stderr


@pytest.mark.slow
def test_it_compares_the_drafts_at_hand_and_its_command_starts_a_server(tmp_path):
    """The models are random, so which draft wins is chance. A helper gains on any long prompt."""
    sizes = {"hidden_size": 256, "intermediate_size": 2048}
    large = save(random_model(**sizes, num_hidden_layers=12), tmp_path / "large")
    save(random_model(**sizes, num_hidden_layers=1), tmp_path / "small")
    (tmp_path / "mine.txt").write_text("A long document. " * 90 + "\n")
    flags = ["--prompts", tmp_path / "mine.txt", "--second-machine", "1:1:10000", "--json"]
    result = doctor(large, "verify.kv_memory_mb=64", *flags)
    assert result.returncode == 0, result.stdout + result.stderr[-2000:]
    findings = json.loads(result.stdout)["findings"]
    measured, simulated = (
        "\n".join(finding["text"] for finding in findings if finding["basis"] == basis)
        for basis in ("measured", "simulated")
    )
    assert re.findall(r"(?m)^(\S+|no drafts): [\d.]+ tokens/s", measured) == [
        "no drafts",
        "lookup",
        "…/small",
    ]
    assert 1.3 < float(re.search(r"a prompt of 2,000 tokens: .* ([\d.]+)×", simulated)[1]) < 2.5
    assert "decoding: " in simulated and findings[-1]["subject"] == "advice"

    port = free_port()
    command = [TANDEM, *shlex.split(result.stderr.splitlines()[-1])[1:], f"--port={port}"]
    assert {"--trust-guests", "verify.kv_memory_mb=64"} < set(command)
    environment = os.environ | {"XDG_STATE_HOME": str(tmp_path), "TANDEM_GUESTS__HOST": "127.0.0.1"}
    with launched(command, Client(port, large), env=environment) as api:
        assert api.chat("hi", max_tokens=2).usage.completion_tokens > 0


def test_it_stops_at_what_fails_and_says_why(tmp_path):
    result = doctor(str(tmp_path / "private" / "absent"))
    assert result.returncode == 1 and "private" not in result.stdout
    assert result.stdout.splitlines()[-1].split()[:2] == ["FAILED", "models"]
    assert "does not exist" in result.stdout


def test_what_is_taken_out_of_a_report():
    text = f"/home/ann lee/m.gguf on {platform.node()} at 10.0.0.7:6379, https://x.example/a hf_abc"
    text += "; Qwen/Qwen3-8B 2.61.0"
    assert redacted(text, [platform.node()]) == "…/m.gguf on … at …:6379, … …; Qwen/Qwen3-8B 2.61.0"
