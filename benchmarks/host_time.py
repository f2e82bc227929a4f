"""Measures Tandem's own CPU time a round around two vLLM engines, and simulates a GPU pair from that:

.venv-vllm/bin/python -m benchmarks.host_time [--against FOLDER]

The stages, the controller and their links are real, and all in this process. The model is tiny and random.
The time in vLLM's model runner and in sampling is left out, except for vLLM's updating of its batch.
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

_LENGTH, _TOKENS = 3, 120  # the tokens of a draft, and of an answer
_SLEEP_S = 0.1  # The verifier sleeps in each pass, because a quick verifier would not wait for drafts.
_SIZES = {"hidden_size": 64, "num_attention_heads": 1, "num_key_value_heads": 1, "num_hidden_layers": 1}
_ONE_PASS_AT_A_TIME = threading.Lock()  # vLLM has state that is global to its process
# Published decoding steps, in bfloat16: Qwen3-8B under vLLM on an H100 (GPUStack's performance lab),
# and Qwen3-0.6B under SGLang on an H20 (Qwen's speed benchmark, 414 tokens/s).
_VERIFY_S, _DRAFT_S = 7.4e-3, 2.4e-3
_ROW_S = 2 * 8e9 / 500e12  # assumed: two operations a weight, at half of an H100's peak
_NETWORK_S = 0.2e-3  # assumed: a round trip within a rack


class Clock:
    """Reads the CPU time of the process and of three of its threads, less that of the patched functions."""

    def __init__(self) -> None:
        self.threads = [threading.get_ident()]  # The drafter's and the verifier's follow the controller's.
        self._left_out: dict[int, float] = defaultdict(float)  # by thread

    def now(self) -> list[float]:
        thread_times = [
            time.clock_gettime(time.pthread_getcpuclockid(thread)) - self._left_out[thread]
            for thread in self.threads
        ]
        return [time.process_time() - sum(self._left_out.values()), *thread_times]

    def patch(self, owner: Any, name: str, sign: int = 1) -> Any:
        """Leaves out the time in this function. With a `sign` of -1, that time is counted back in."""
        function = getattr(owner, name)

        def timed(*arguments: Any, **keywords: Any) -> Any:
            began = time.thread_time()
            result = function(*arguments, **keywords)
            self._left_out[threading.get_ident()] += sign * (time.thread_time() - began)
            return result

        return mock.patch.object(owner, name, timed)


class Round(NamedTuple):
    """The CPU time of a round. What the three parts leave of the whole is spent in vLLM's own threads."""

    seconds: float
    controller_s: float
    drafter_s: float
    verifier_s: float
    drafted: float  # tokens a sequence: fewer than were asked for, if the drafter fell behind


def mean_round(servers: dict[Any, StageServer], clock: Clock, sequences: int, context: int) -> Round:
    """Returns the mean round while all the sequences are decoding.

    The sequences share their prompt's start, so that it is read only once.
    """
    start = np.random.default_rng(context).integers(256, size=context - 1).tolist()
    requests = [
        Request(0, [*start, last], _TOKENS, Sampling(prompt_length=context)) for last in range(sequences)
    ]
    marks: list[tuple[list[float], RequestOutput]] = []
    addresses = {name: server.address for name, server in servers.items()}
    batches = [[Request(0, [*start, 0], _TOKENS, Sampling(prompt_length=context))], requests]

    def mark(output: RequestOutput) -> None:
        """Notes the time of an output. The clock is read only once a round, because reading it is slow."""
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
    """Returns the gain over plain decoding for one client.

    Plain decoding takes just the published time, and Tandem adds its own time to that.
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
    tasks = [Task(input_tokens=16)] * 8
    tokens = 512
    return (
        len(tasks) * tokens * _VERIFY_S / simulate(tasks, profile, "adaptive", tokens, clients=1).inference_s
    )


def _load_paced(load: Callable[[StageSpec], Any], spec: StageSpec, sleep_s: float) -> Any:
    """Loads a stage that sleeps before each pass, as if its model were large. The other works meanwhile."""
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
    pair = check_pair(spec, replace(spec))
    servers = {}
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
    """Runs that checkout's own copy of this benchmark, and returns its time for a round under each load."""
    command = [sys.executable, "-m", __spec__.name]
    environment = os.environ | {"PYTHONPATH": str(checkout.absolute())}
    printed = subprocess.check_output(command, cwd=checkout, env=environment, text=True)
    return list(map(float, re.findall(r"^\| \d+ \| \d+ \| ([\d.]+) \|", printed, re.MULTILINE)))


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--against", type=Path, help="another checkout, such as a release")
    other = arguments.parse_args().against
    clock = Clock()
    loads = itertools.product((1, 64), (500, 8000))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
        servers = _servers(Path(folder), clock, patches)
        rounds = {load: mean_round(servers, clock, *load) for load in loads}
    rows = [
        [*load, *(f"{1000 * seconds:.1f}" for seconds in mean[:4]), f"{mean.drafted:.1f}"]
        for load, mean in rounds.items()
    ]
    print_table(
        ["sequences", "context", "ms a round", "controller", "drafter", "verifier", "drafted tokens"], rows
    )
    if other:
        pairs = zip(rounds.items(), _milliseconds_in(other), strict=True)
        ratios = [[*load, theirs, f"{1000 * ours.seconds / theirs:.3f}"] for (load, ours), theirs in pairs]
        print_table(["sequences", "context", "the other's ms", "ratio"], ratios)
    rates = (0.6, 0.75, 0.9)
    hosts = {"simulated gain": rounds[1, 500], "with no host time": Round(0, 0, 0, 0, _LENGTH)}
    gains = [
        [name, *(f"{simulated_gain(host, rate):.2f}×" for rate in rates)] for name, host in hosts.items()
    ]
    print_table(["acceptance rate", *rates], gains)


if __name__ == "__main__":
    main()
