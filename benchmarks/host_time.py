"""Tandem's own CPU time a round, around two vLLM engines; and from that, a simulated GPU pair:

.venv-vllm/bin/python -m benchmarks.host_time [--against FOLDER]

The stages, the controller and their links are real, and all in this process. The model is tiny and random.
What is spent in vLLM's model runner and in sampling is taken off, but not vLLM's updating of its batch.
"""

import argparse
import asyncio
import itertools
import os
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks.workload import print_table
from deployments.dry_run import run_trial
from deployments.stage_server import StageServer
from inference.loading import load_drafter, load_verifier
from inference.pair import check_pair
from inference.sampler import torch_sampler
from inference.spec import StageSpec
from policies.costs.pass_cost import KNOTS, PassCost
from policies.costs.profile import UNLIMITED, Profile, StageProfile
from policies.paper.models import Shape
from policies.simulator import simulate
from policies.state.lane import Options
from policies.tasks.task import Task
from protocol.messages import Request, RequestOutput, Sampling
from tests.support.models import random_model, save

_LENGTH, _TOKENS = 3, 120
_SLEEP_S = 0.1  # in each of the verifier's passes: a quick one would not wait for drafts
_SIZES = {"hidden_size": 64, "num_attention_heads": 1, "num_key_value_heads": 1, "num_hidden_layers": 1}
_ONE_PASS_AT_A_TIME = threading.Lock()  # vLLM has state that is global to its process
# Published decoding steps, in bfloat16: Qwen3-8B under vLLM on an H100 (GPUStack's performance lab),
# and Qwen3-0.6B under SGLang on an H20 (Qwen's speed benchmark, 414 tokens/s).
_VERIFY_S, _DRAFT_S = 7.4e-3, 2.4e-3
_ROW_S = 2 * 8e9 / 500e12  # assumed: two operations a weight, at half of an H100's peak
_NETWORK_S = 0.2e-3  # assumed: a round trip within a rack


class Clock:
    """The CPU time of the process and of three of its threads, less that of the functions to be left out."""

    def __init__(self) -> None:
        self.threads = [threading.get_ident()]  # the controller's; then the drafter's and the verifier's
        self._left_out: dict[int, float] = defaultdict(float)  # by thread

    def now(self) -> list[float]:
        own = [
            time.clock_gettime(time.pthread_getcpuclockid(each)) - self._left_out[each]
            for each in self.threads
        ]
        return [time.process_time() - sum(self._left_out.values()), *own]

    def patch(self, owner: Any, name: str, sign: int = 1) -> Any:
        function = getattr(owner, name)

        def timed(*arguments: Any, **keywords: Any) -> Any:
            began, result = time.thread_time(), function(*arguments, **keywords)
            self._left_out[threading.get_ident()] += sign * (time.thread_time() - began)
            return result

        return mock.patch.object(owner, name, timed)


class Round(NamedTuple):
    seconds: float
    controller_s: float  # these three are parts of that. The rest is that of vLLM's own threads
    drafter_s: float
    verifier_s: float
    drafted: float  # tokens a sequence: fewer than were asked for, if the drafter fell behind


def mean_round(servers: dict[Any, StageServer], clock: Clock, sequences: int, context: int) -> Round:
    """While all the sequences are decoding. They share their prompt's start, so that it is read only once."""
    start = np.random.default_rng(context).integers(256, size=context - 1).tolist()
    requests = [
        Request(0, [*start, last], _TOKENS, Sampling(prompt_length=context)) for last in range(sequences)
    ]
    marks: list[tuple[list[float], RequestOutput]] = []
    addresses = {name: server.address for name, server in servers.items()}
    batches = [[Request(0, [*start, 0], _TOKENS, Sampling(prompt_length=context))], requests]

    def mark(output: RequestOutput) -> None:
        """The clock is read once a round, or reading it would be much of what it measures."""
        if output.tokens and output.sequence:
            marks.append((marks[-1][0] if len(marks) % sequences else clock.now(), output))

    asyncio.run(run_trial(addresses, Options(length=_LENGTH), batches, mark))
    first, last = (len(marks) * quarters // 4 // sequences for quarters in (1, 3))
    drafted = statistics.mean(
        out.accepted + out.rejected for _, out in marks[first * sequences : last * sequences]
    )
    seconds = np.subtract(marks[last * sequences][0], marks[first * sequences][0]) / (last - first)
    return Round(*seconds.tolist(), drafted)


def simulated_gain(host: Round, acceptance: float) -> float:
    """For one client. Plain decoding takes just the published time. Tandem adds its own.

    A stage's own time lengthens its passes. The controller's is shared between the two links.
    """

    def stage(pass_s: float, row_s: float, link_s: float) -> StageProfile:
        cost = PassCost(pass_s + row_s * (KNOTS - 1), [0, 0, 0])
        return StageProfile.of("", Shape(1, 1, 1), cost, link_s, UNLIMITED)

    link_s = host.controller_s / 2
    draft = stage(_DRAFT_S + host.drafter_s / (_LENGTH + 1), _ROW_S * 0.6 / 8, link_s + _NETWORK_S)
    profile = Profile(
        draft=draft, verify=stage(_VERIFY_S + host.verifier_s, _ROW_S, link_s), acceptance=acceptance
    )
    tasks, tokens = [Task(input_tokens=16)] * 8, 512
    return (
        len(tasks) * tokens * _VERIFY_S / simulate(tasks, profile, "adaptive", tokens, clients=1).inference_s
    )


def _load_paced(load: Callable[[StageSpec], Any], spec: StageSpec, sleep_s: float) -> Any:
    """A stage that sleeps before each pass, as if for a large model. Meanwhile the other may work."""
    stage = load(spec)
    run = stage.runner.engine._reduced

    def slow_pass(*arguments: Any) -> Any:
        if sleep_s:
            time.sleep(sleep_s)
        with _ONE_PASS_AT_A_TIME:
            return run(*arguments)

    stage.runner.engine._reduced = slow_pass
    return stage


def _servers(folder: Path, clock: Clock, patches: ExitStack) -> dict[Any, StageServer]:
    model = save(random_model(**_SIZES, max_position_embeddings=8400), folder)
    spec = StageSpec(model, "vllm", "cpu", kv_memory_mb=400, recall=False, running=64)
    pair, servers = check_pair(spec, replace(spec)), {}
    loaders: dict[str, Callable[[], Any]] = {
        "draft": partial(_load_paced, load_drafter, pair.draft, 0),
        "verify": partial(_load_paced, load_verifier, pair.verify, _SLEEP_S),
    }
    for name, load in loaders.items():
        servers[name] = StageServer(load, "127.0.0.1", name)
        clock.threads.append(servers[name].on_its_thread(threading.get_ident))
        runner = servers[name].stage.runner.engine._executor.driver_worker.worker.model_runner
        patches.enter_context(clock.patch(runner, "execute_model"))
        patches.enter_context(clock.patch(runner, "_update_states", sign=-1))
    for name in ("decide", "shortlist", "read"):
        patches.enter_context(clock.patch(torch_sampler, name))
    return servers


def _milliseconds_in(checkout: Path) -> list[float]:
    """By that checkout's own copy of this benchmark."""
    command = [sys.executable, "-m", __spec__.name]
    environment = os.environ | {"PYTHONPATH": str(checkout.absolute())}
    printed = subprocess.check_output(command, cwd=checkout, env=environment, text=True)
    return list(map(float, re.findall(r"^\| \d+ \| \d+ \| ([\d.]+) \|", printed, re.MULTILINE)))


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--against", type=Path, help="another checkout, such as a release")
    other = arguments.parse_args().against
    clock, loads = Clock(), itertools.product((1, 64), (500, 8000))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
        servers = _servers(Path(folder), clock, patches)
        found = {load: mean_round(servers, clock, *load) for load in loads}
    rows = [
        [*load, *(f"{1000 * s:.1f}" for s in own[:4]), f"{own.drafted:.1f}"] for load, own in found.items()
    ]
    print_table(
        ["sequences", "context", "ms a round", "controller", "drafter", "verifier", "drafted tokens"], rows
    )
    if other:
        pairs = zip(found.items(), _milliseconds_in(other), strict=True)
        ratios = [[*load, theirs, f"{1000 * ours.seconds / theirs:.3f}"] for (load, ours), theirs in pairs]
        print_table(["sequences", "context", "the other's ms", "ratio"], ratios)
    rates = (0.6, 0.75, 0.9)
    hosts = {"simulated gain": found[1, 500], "with no host time": Round(0, 0, 0, 0, _LENGTH)}
    gains = [
        [name, *(f"{simulated_gain(host, rate):.2f}×" for rate in rates)] for name, host in hosts.items()
    ]
    print_table(["acceptance rate", *rates], gains)


if __name__ == "__main__":
    main()
