"""However `tandem serve` is stopped, its clients are told, and it leaves no process or file behind."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import tempfile
import time
from itertools import product
from pathlib import Path

import httpx
import openai
import psutil
import pytest

from benchmarks import preemption
from benchmarks.servers import Server, free_port
from cluster import cleanup
from tests.support.client import Client, eventually
from tests.support.processes import command_of, lives
from tests.support.ray_nodes import TANDEM, launched

ENDLESS = {"max_tokens": 8000, "n": 16, "stream": True}


@pytest.fixture
def temporary():
    """Yields a folder for TMPDIR. Its path is short enough for Ray's folder to go there too."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder)


@contextlib.contextmanager
def started(tiny, temporary, *settings, until=None, wrapper=()):
    """Runs `tandem serve`, and checks afterwards that it has left no process and no file."""
    port = free_port()
    api = Client(port, tiny.verify, preemption.KEYS[0])
    if until:
        api.ready = lambda: until(api)
    command = [*wrapper, TANDEM, "serve", tiny.verify, f"port={port}", *settings]
    with launched(command, api, env=os.environ | {"TMPDIR": str(temporary)}):
        yield api
        api.process.wait(60)
        eventually(
            lambda: not [p for p in psutil.process_iter() if f"{temporary}/tandem-" in command_of(p)], 20
        )
        eventually(lambda: not list(temporary.glob("tandem-*")), 20)
        assert "Traceback" not in api.log()


def has_started_rays_agents(api):
    family = psutil.Process(api.process.pid).children(recursive=True)
    return any("agent" in command and "/raylet " not in command for command in map(command_of, family))


def is_loading(api):
    return "Loading the models" in api.log()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moment", "number"), [(has_started_rays_agents, signal.SIGINT), (is_loading, signal.SIGTERM)]
)
def test_a_signal_during_the_start_stops_it_quietly(moment, number, tiny, temporary):
    with started(tiny, temporary, until=moment) as api:
        family = psutil.Process(api.process.pid).children(recursive=True)
        api.process.send_signal(number)
        assert (api.process.wait(60), api.log().splitlines()[-1]) == (0, "Tandem has stopped.")
        assert not any(map(lives, family))


@pytest.mark.slow
def test_two_lanes_log_no_traceback_for_kills_and_hang_ups_and_sigkill_leaves_nothing(tiny, temporary):
    with started(tiny, temporary, "lanes=2", wrapper=["prlimit", "--nofile=500"]) as api:
        eventually(lambda: "The limit on open files is 500" in api.log())
        stream = api.complete("hi", {"ignore_eos": True}, **ENDLESS)
        next(stream)
        status = api.status()
        os.kill(status["stages"]["verify"][0]["pid"], signal.SIGKILL)
        os.kill(status["lanes"][1]["pid"], signal.SIGKILL)
        for path, timeout_s in product(["/status", "/metrics"] * 5, [0.003, 0.01, 0.1]):
            with contextlib.suppress(httpx.TimeoutException):
                api.http.get(path, timeout=timeout_s)
        stream.close()
        eventually(api.ready)
        family = psutil.Process(api.process.pid).children(recursive=True)
        api.process.kill()
        eventually(lambda: not any(map(lives, family)), 20)


@pytest.mark.slow
def test_two_keys_get_right_answers_and_a_stream_that_outlives_drain_s_gets_an_error(tiny, temporary):
    keys = (f"api_keys.{key}={key}" for key in preemption.KEYS)
    with started(tiny, temporary, *keys, "--draft", tiny.draft, "limits.running=2", "drain_s=1") as api:
        counts = asyncio.run(preemption.compete(Server(api.url, api.process.pid), answers=600, tokens=24))
        assert counts[False] == 0 and api.metric("fallbacks_total", cause="preempted") > 100

        eventually(lambda: "Tandem is ready" in api.log())
        stream = api.complete(["hi"] * 8, {"ignore_eos": True}, **ENDLESS)
        next(stream)
        api.process.terminate()
        with pytest.raises(openai.APIError, match="shut down before the answer was complete"):
            list(stream)


@pytest.mark.slow
def test_a_second_ctrl_c_ends_streams_with_an_error(tiny, temporary):
    body = ENDLESS | {"prompt": ["hi"] * 8, "ignore_eos": True}
    with started(tiny, temporary, "limits.running=1", "drain_s=300") as api:
        eventually(lambda: "Tandem is ready" in api.log())
        with api.http.stream("POST", "/v1/completions", json=body) as response:
            lines = filter(None, response.iter_lines())
            next(lines)
            os.killpg(api.process.pid, signal.SIGINT)
            eventually(lambda: "Ctrl-C again" in api.log())
            time.sleep(1.5)  # Serve has begun to drain the gateway by then.
            os.killpg(api.process.pid, signal.SIGINT)
            *_, event, _ = lines
        assert "shut down" in json.loads(event.removeprefix("data: "))["error"]["message"]


def test_cleaning_up_ends_only_what_this_cluster_started(tmp_path):
    (folder := tmp_path / "ray").mkdir()
    ours, another_clusters, a_reader = (
        subprocess.Popen(
            ["tail", "-f", "/dev/null", folder / "log"], env=variables, stderr=subprocess.DEVNULL
        )
        for variables in ({cleanup.OWNER_VARIABLE: str(folder)}, {cleanup.OWNER_VARIABLE: f"{folder}2"}, {})
    )
    try:
        cleanup.clean_up(str(folder))
        assert [process.poll() is None for process in (ours, another_clusters, a_reader)] == [
            False,
            True,
            True,
        ]
        assert not folder.exists()
    finally:
        for process in (ours, another_clusters, a_reader):
            process.kill()
            process.wait()
