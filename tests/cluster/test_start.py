"""`serve run cluster.app` as a user meets it."""

import os
import re
import shutil
import signal
import subprocess
import sys

import httpx
import psutil
import pytest
import yaml

from benchmarks.servers import free_port
from inference.models.sources.cache_index import cache_root
from inference.models.sources.locate import locate
from inference.models.sources.resolve import DEFAULT_MODEL
from tests.support.client import Client, eventually
from tests.support.gguf_files import random_gguf
from tests.support.models import assert_greedy, reference
from tests.support.processes import command_of, lives
from tests.support.ray_nodes import SERVE, TANDEM, launched, ray_nodes, serve, with_no_hub
from tests.support.shared import ROOT


def bare_environment(home):
    """Returns an environment with no variable that stops outside calls, so that Tandem has to stop them."""
    prefixes = ("RAY_", "HF_HUB_", "VLLM_", "DO_NOT_TRACK")
    kept = {name: value for name, value in with_no_hub().items() if not name.startswith(prefixes)}
    return kept | {"HOME": str(home), "XDG_CACHE_HOME": str(cache_root().parent)}


def join_without_the_token(address, home):
    environment = bare_environment(home) | {
        "RAY_AUTH_MODE": "disabled",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    code = f"from cluster.console.ray_probe import reachable; reachable({address!r})"
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    ).stderr


@pytest.mark.slow
def test_the_default_streams_a_chat_and_ctrl_c_drains_and_leaves_nothing(tmp_path):
    with serve({}, env=bare_environment(tmp_path) | {"RAY_AUTH_MODE": "disabled"}) as api:
        curl = eventually(lambda: re.search("^curl .*", api.log(), re.MULTILINE))[0]
        assert '"content"' in subprocess.check_output(f"{curl} --noproxy '*'", shell=True, text=True)
        assert (api.stage("draft")["model"], api.stage("verify")["model"]) == ("default-draft", DEFAULT_MODEL)
        expected = api.chat("Tell me a story.", {"ignore_eos": True}, max_tokens=300)
        assert api.metric("stage_latency_seconds_count", stage="draft") > 0

        family = psutil.Process(api.process.pid).children(recursive=True)
        if "tuned" in api.stage("verify")["engine"]:
            assert "verify.dtype=int4 would save about 1" in api.log()
            assert not [p for p in family if any("libtorch" in area.path for area in p.memory_maps())]
        listening = [c.laddr for p in family for c in p.net_connections() if c.status == "LISTEN"]
        assert len(listening) > 10
        assert {address.ip for address in listening} <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
        assert api.http.get("/v1/models", headers={"Host": "other.example"}).status_code == 403
        (raylet,) = (command for command in map(command_of, family) if "/raylet " in command)
        assert "RAY_AUTH_TOKEN" in join_without_the_token(
            re.search(r"--gcs-address=(\S+)", raylet)[1], tmp_path
        )

        chunks = api.chat("Tell me a story.", {"ignore_eos": True}, max_tokens=300, stream=True)
        text = next(chunks).choices[0].delta.content
        os.killpg(api.process.pid, signal.SIGINT)
        assert (
            text + "".join(c.choices[0].delta.content for c in chunks) == expected.choices[0].message.content
        )
        assert api.process.wait(60) == 0
        eventually(lambda: not any(map(lives, family)), 10)
    assert [file.name for file in tmp_path.iterdir() if "ray" in file.name] == []


def failed_start(*settings):
    command = [SERVE, "run", "cluster.app", f"port={free_port()}", *settings]
    environment = os.environ | {"RAY_SERVE_MAX_PER_REPLICA_RETRY_COUNT": "1"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert result.returncode == 1
    return result.stderr


def test_an_incomplete_download_is_one_line(tmp_path):
    random_gguf(file := tmp_path / "model.gguf")
    os.truncate(file, 50_000)
    (line,) = failed_start(f"verify.model={file}").splitlines()
    assert line.startswith(f"Tandem can't start. The download of {file} is incomplete: it has 50,000 of ")


@pytest.mark.slow
def test_a_stage_that_cannot_start_fails_the_command(tiny):
    assert "kv_memory_mb is too small" in failed_start(
        f"verify.model={tiny.verify}", "verify.kv_memory_mb=0.001"
    )


TRACED = """
import os, sys
from tests.support.ray_nodes import ray_nodes, serve
os.environ.pop("HF_ENDPOINT")
with serve({"verify.model": sys.argv[1], "verify.engine": sys.argv[2], "limits.context": 128}) as api:
    api.chat("hi", max_tokens=3)
    with ray_nodes({"SBS": 1}):
        pass
"""


@pytest.mark.parametrize(
    "engine", [pytest.param("torch", marks=pytest.mark.slow), pytest.param("vllm", marks=pytest.mark.vllm)]
)
def test_neither_start_up_nor_the_fixtures_call_anyone(engine, tiny, tmp_path):
    isolated = ["unshare", "--net"]
    if os.geteuid() != 0:
        isolated.append("--map-root-user")
    if not all(map(shutil.which, ("strace", "ip", "unshare"))) or subprocess.call([*isolated, "true"]):
        pytest.skip("needs strace, iproute2, and permission to make a network namespace")
    trace = tmp_path / "trace"
    strace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,sendto,sendmmsg", "-s", "0", "-o", trace]
    command = [
        *isolated,
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "-",
        *strace,
        sys.executable,
        "-c",
        TRACED,
        tiny.verify if engine == "torch" else locate(DEFAULT_MODEL),  # A name would be looked up on the hub.
        engine,
    ]
    subprocess.run(command, cwd=ROOT, env=bare_environment(tmp_path), check=True)
    called = set(re.findall(r'port=htons\((\d+)\).*?"([0-9a-f.:]+)"', trace.read_text()))
    assert len(called) > 5
    assert {
        (port, host)
        for port, host in called
        if port == "53" or host not in ("127.0.0.1", "::ffff:127.0.0.1", "::1")
    } == set()


@pytest.mark.vllm
@pytest.mark.parametrize("stage", ["draft", "verify"])
def test_a_chat_through_a_mixed_torch_and_vllm_pair(stage):
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(locate(DEFAULT_MODEL))
    chat = [{"role": "user", "content": "Why is the sky blue?"}]
    settings = {
        "verify.model": DEFAULT_MODEL,
        "draft.model": DEFAULT_MODEL,
        f"{stage}.engine": "vllm",
        "policy": "fixed-length",
        "speculation.length": 3,
        "limits.context": 512,
    }
    with serve(settings) as api:
        assert api.stage(stage)["engine"].startswith("vllm")
        responses = [api.chat("", messages=chat, max_tokens=24, logprobs=True) for _ in range(2)]
    prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"]
    for response in responses:
        output = [
            tokenizer.encode(entry.token, add_special_tokens=False)[0]
            for entry in response.choices[0].logprobs.content
        ]
        assert_greedy(reference(locate(DEFAULT_MODEL)), prompt, output)
        assert response.usage.completion_tokens_details.accepted_prediction_tokens > 8
    assert responses[1].usage.prompt_tokens_details.cached_tokens == 32


@pytest.mark.slow
def test_with_no_key_it_refuses_a_serve_that_listens_everywhere(tiny, tmp_path):
    def output_of(*command):
        environment = os.environ | {
            "RAY_ADDRESS": nodes.address,
            "RAY_SERVE_MAX_PER_REPLICA_RETRY_COUNT": "1",
        }
        result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
        return result.stdout + result.stderr

    port = free_port()
    refusal = "Serve listens on 0.0.0.0, where other machines can reach it"
    application = {"import_path": "cluster.app", "args": {"verify.model": tiny.verify}}
    config = {"applications": [application], "http_options": {"port": port}, "proxy_location": "HeadOnly"}
    (tmp_path / "serve.yaml").write_text(yaml.dump(config))
    with ray_nodes({"MBS": 1}) as nodes, pytest.MonkeyPatch.context() as patch:
        output_of(SERVE, "start", "--http-host=0.0.0.0", f"--http-port={port}", "--proxy-location=HeadOnly")
        assert f"Tandem can't start. {refusal}" in output_of(TANDEM, "serve", tiny.verify)
        elsewhere = output_of(TANDEM, "serve", tiny.verify, "api_key=k", "--host", "127.0.0.1")
        assert f"Serve already listens on 0.0.0.0:{port}" in elsewhere

        patch.setenv("RAY_ADDRESS", nodes.address)
        client = Client(port, tiny.verify)
        client.ready = lambda: refusal in client.log()
        with launched([SERVE, "run", tmp_path / "serve.yaml"], client), pytest.raises(httpx.HTTPError):
            client.http.get("/v1/models", timeout=2).raise_for_status()
