"""`tandem serve`, installed outside the checkout, as a user meets it."""

import os
import re
import signal
import site
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.servers import free_port
from inference.models.sources.resolve import DEFAULT_MODEL
from tests.support.client import Client, eventually
from tests.support.gguf_files import random_gguf
from tests.support.ray_nodes import launched, with_no_hub
from tests.support.shared import ROOT

pytestmark = pytest.mark.slow


def install(target, venv):
    """Installs `target` into a new virtual environment, and returns the installed files."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    # The new environment borrows this one's dependencies. A plain path in a .pth file does not run the
    # editable install's hook, which points at the checkout.
    packages = next(venv.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(site.getsitepackages()[0])
    python = venv / "bin" / "python"
    options = ["--no-deps", "--no-build-isolation", "--ignore-installed"]
    subprocess.run([python, "-m", "pip", "-q", "install", *options, target], check=True, cwd=venv)
    imported_from = subprocess.check_output(
        [python, "-c", "import cluster; print(cluster.__file__)"], cwd=venv, text=True
    )
    assert Path(imported_from.strip()).is_relative_to(packages)
    return {file.relative_to(packages) for file in packages.rglob("*") if "dist-info" not in str(file)}


@pytest.fixture(scope="module")
def tandem(tmp_path_factory):
    """Returns the command, installed from a wheel. An install straight from Git must give the same files."""
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    folder = tmp_path_factory.mktemp("installed")
    subprocess.run(["git", "clone", "-q", ROOT, folder / "clone"], check=True)
    wheel = [sys.executable, "-m", "pip", "-q", "wheel", "--no-deps", "--no-build-isolation", "-w", folder]
    subprocess.run([*wheel, folder / "clone"], check=True)
    files = install(next(folder.glob("*.whl")), folder / "venv")
    assert files == install(f"git+{ROOT.as_uri()}", folder / "other")
    assert Path("inference/models/default-draft/model.safetensors") in files
    return folder / "venv" / "bin" / "tandem"


def ctrl_c(pid):
    os.killpg(pid, signal.SIGINT)


def sigterm(pid):
    os.kill(pid, signal.SIGTERM)


@pytest.mark.parametrize("stop", [ctrl_c, sigterm])
def test_it_serves_a_gguf_file_quietly_beside_files_named_like_its_packages(tandem, tmp_path, stop):
    for name in ("cluster", "inference", "protocol"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('This is not Tandem.')")
    random_gguf(tmp_path / "Tiny-Q4_K_M.gguf", types=["Q4_K", "Q4_K", "IQ2_XS"], shard=12)
    file = "Tiny-Q4_K_M-00001-of-00002.gguf"
    port = free_port()
    command = [
        tandem,
        "serve",
        file,
        "--draft",
        file,
        "--port",
        str(port),
        "api_key=secret",
        "limits.context=200",
    ]
    with launched(command, Client(port, "Tiny-Q4_K_M", "secret"), cwd=tmp_path) as api:
        eventually(lambda: "curl" in api.log())
        api.complete("hi", max_tokens=1)
        eventually(
            lambda: re.search(r"(?m)^\S+ id=\w+ key=default route=/v1/completions status=200 ", api.log())
        )
        assert "<canvas" in api.http.get("/").text
        chunks = api.complete("hi", {"ignore_eos": True}, max_tokens=190, n=16, stream=True)
        first = next(chunks)
        stop(api.process.pid)
        assert sum(chunk.choices[0].finish_reason == "length" for chunk in (first, *chunks)) == 16
        assert api.process.wait(60) == 0
        lines = [
            line for line in api.log().splitlines() if line and not re.search(", once[:.] | status=", line)
        ]

    stage = [r" {10}torch, .*", r" {10}[\d,]+ MB in memory; a context of 200 tokens; KV for [\d,]+ in all"]
    expected = [
        "Checking the models", "Starting Ray", "Loading the models", f"Tandem is ready at {api.url}/",
        f"  verify: {file}", *stage, f"  draft:  {file}", *stage,
        r"Only this machine can call it, .* It asks for an API key \(default\)\.",
        "Try it with `tandem chat .*", "curl .*",
        "Letting open streams finish.*", "Tandem has stopped.",
    ]  # fmt: skip
    assert re.fullmatch("\n".join(expected), "\n".join(lines))
    assert ("no kernel for IQ2_XS" in lines[5]) == ("tuned" in lines[5])


def test_a_stage_that_cannot_start_is_one_line(tandem, tiny):
    command = [tandem, "serve", tiny.verify, f"port={free_port()}", "verify.kv_memory_mb=0.001"]
    environment = os.environ | {"RAY_SERVE_MAX_PER_REPLICA_RETRY_COUNT": "1"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    *steps, last = (line for line in (result.stdout + result.stderr).splitlines() if ", once: " not in line)
    assert (result.returncode, len(steps)) == (1, 3)
    assert last.startswith("Tandem can't start. kv_memory_mb is too small")


@pytest.mark.parametrize("installed", ["venv", "other"], ids=["wheel", "git"])
def test_the_default_model_answers_with_no_hub_in_reach(tandem, installed, tmp_path):
    port = free_port()
    command = tandem.parents[2] / installed / "bin" / "tandem"
    with launched(
        [command, "serve", "--port", str(port)], Client(port, DEFAULT_MODEL), tmp_path, with_no_hub()
    ) as api:
        assert "Paris" in api.chat("What is the capital of France?", max_tokens=16).choices[0].message.content


def test_with_no_hub_and_no_copy_one_line_says_what_to_do(tandem, tmp_path):
    environment = with_no_hub() | {"HF_HOME": str(tmp_path)}
    result = subprocess.run([tandem, "serve"], capture_output=True, text=True, env=environment, timeout=60)
    _, line = (result.stdout + result.stderr).splitlines()
    assert result.returncode == 1
    assert re.fullmatch(f"Tandem can't start. {DEFAULT_MODEL} is not on this machine.*HF_ENDPOINT.*", line)
