"""Follows docs/team.md from an empty home folder, which also makes it the test of a first start."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from huggingface_hub.constants import HF_HUB_CACHE

from benchmarks.servers import free_port
from inference.models.sources.resolve import DEFAULT_MODEL
from tests.monitoring.test_prometheus import needs_prometheus
from tests.support.client import Client, eventually
from tests.support.processes import command_of
from tests.support.ray_nodes import launched
from tests.support.shared import ROOT

pytestmark = [pytest.mark.slow, needs_prometheus]


def manuals_commands(port):
    """Returns the walk-through's four blocks. They get the smallest model, and free ports on loopback."""
    section = (ROOT / "docs/team.md").read_text().split("\n## ")[1]
    changes = {
        "HuggingFaceTB/SmolLM2-1.7B-Instruct": DEFAULT_MODEL,
        "--host 0.0.0.0": f"--port {port}",
        ":8000": f":{port}",
        ":9091": f":{free_port()}",
        "pip install openai\n": "",
    }
    for old, new in changes.items():
        assert old in section
        section = section.replace(old, new)
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


def use_every_kernel(api):
    """Sends each kind of request that has kernels of its own, four at a time."""
    penalties = {"frequency_penalty": 1, "logit_bias": {"5": 2}}
    schema = {"structured_outputs": {"regex": "[a-z ]{30}"}}
    requests = [
        {}, {"temperature": 1}, {"temperature": 1, "top_p": 0.9, "seed": 1, "n": 3}, penalties,
        {"logprobs": 2, "echo": True}, {"extra": schema}, {"extra": {"min_tokens": 9, "top_k": 5}},
    ]  # fmt: skip
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda fields: api.complete("One, two, " * 30, max_tokens=40, **fields), requests * 2))


def test_the_manual_ends_with_each_keys_usage_and_nothing_compiles_after_ready(tmp_path):
    port = free_port()
    make_keys, serve, call, count = manuals_commands(port)
    kept = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = kept | {"HOME": str(tmp_path), "HF_HUB_CACHE": HF_HUB_CACHE, "PATH": path, "no_proxy": "*"}

    def shell(commands):
        return subprocess.check_output(["bash", "-ec", commands], env=environment, text=True, timeout=200)

    def kernels():
        return sorted(tmp_path.glob(".cache/tandem/kernels/*/*.nbc"))

    shell(make_keys)
    keys = dict(line.split("=") for line in (tmp_path / "tandem/keys").read_text().split())
    command = ["bash", "-c", f"exec {serve}"]
    with launched(command, Client(port, DEFAULT_MODEL, keys["ann"]), tmp_path / "tandem", environment) as api:
        eventually(lambda: "It asks for an API key (ann, bob, prometheus)" in api.log())
        at_ready = kernels()
        printed = shell(f"trap 'kill $!' EXIT\n{call}{count}")
        used = re.findall(r'\{key="(\w+)", kind="(\w+)"\} => [1-9]', printed)
        kinds = ("prompt", "output", "embedding", "reranking")
        assert set(used) >= {(key, kind) for key in ("ann", "bob") for kind in kinds}
        assert "thirty days" in printed

        use_every_kernel(api)
        assert kernels() == at_ready != []
        launcher = psutil.Process(api.process.pid)
        with_torch = [
            re.search("embedding|reranking|$", command_of(process))[0]
            for process in launcher.children(recursive=True)
            if any("libtorch" in area.path for area in process.memory_maps())
        ]
        assert sorted(with_torch) == ["embedding", "reranking"]
        assert not any("libtorch" in area.path or "llvmlite" in area.path for area in launcher.memory_maps())
        assert "In use, so kept" in shell(f"! tandem cache remove {DEFAULT_MODEL} download 2>&1")
