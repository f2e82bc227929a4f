"""Tandem's own CPU time a round, around two vLLM engines; and from that, a simulated GPU pair:

.venv-vllm/bin/python -m benchmarks.host_time

The stages, the controller and their links are real, and all in this process. The model is tiny and random.
What is spent in vLLM's model runner and in sampling is taken off, but not vLLM's updating of its batch.
"""

import argparse
import asyncio
import itertools
import statistics
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks.workload import print_table
from deployments.stage import StageServer
from deployments.trial import run_trial
from inference.loading import load_drafter, load_verifier
from inference.pair import StageSpec, check_pair
from inference.sampler import device
from policies.costs import KNOTS, PassCost
from policies.costs.profile import UNLIMITED, Profile, StageProfile
from policies.paper.models import Shape
from policies.simulator import simulate
from policies.state import Options
from policies.tasks import Task
from protocol import Output, Request, Sampling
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
    """The process's CPU time, less that of the functions that it is told to leave out."""

    def __init__(self) -> None:
        self._left_out = 0.0

    def now(self) -> float:
        return time.process_time() - self._left_out

    def patch(self, owner: Any, name: str, sign: int = 1) -> Any:
        function = getattr(owner, name)

        def timed(*arguments: Any, **keywords: Any) -> Any:
            began, result = time.thread_time(), function(*arguments, **keywords)
            self._left_out += sign * (time.thread_time() - began)
            return result

        return mock.patch.object(owner, name, timed)


class Round(NamedTuple):
    seconds: float
    drafted: float  # tokens a sequence: fewer than were asked for, if the drafter fell behind


def mean_round(servers: dict[Any, StageServer], clock: Clock, sequences: int, context: int) -> Round:
    """While all the sequences are decoding. They share their prompt's start, so that it is read only once."""
    start = np.random.default_rng(context).integers(256, size=context - 1).tolist()
    requests = [
        Request(0, [*start, last], _TOKENS, Sampling(prompt_length=context)) for last in range(sequences)
    ]
    marks: list[tuple[float, Output]] = []
    addresses = {name: server.address for name, server in servers.items()}
    batches = [[Request(0, [*start, 0], _TOKENS, Sampling(prompt_length=context))], requests]

    def mark(output: Output) -> None:
        if output.tokens:
            marks.append((clock.now(), output))

    asyncio.run(run_trial(addresses, Options(length=_LENGTH), batches, mark))
    steady = [(at, output) for at, output in marks if output.sequence][len(marks) // 4 : len(marks) * 3 // 4]
    drafted = statistics.mean(output.accepted + output.rejected for _, output in steady)
    rounds = (len(steady) - 1) / sequences
    return Round((steady[-1][0] - steady[0][0]) / rounds, drafted)


def simulated_gain(host_s: float, acceptance: float) -> float:
    """For one client. Plain decoding takes just the published time. Tandem adds its own."""

    def stage(pass_s: float, row_s: float, link_s: float) -> StageProfile:
        cost = PassCost(pass_s + row_s * (KNOTS - 1), [0, 0, 0])
        return StageProfile.of("", Shape(1, 1, 1), cost, link_s, UNLIMITED)

    draft = stage(_DRAFT_S, _ROW_S * 0.6 / 8, host_s / 2 + _NETWORK_S)
    profile = Profile(draft=draft, verify=stage(_VERIFY_S, _ROW_S, host_s / 2), acceptance=acceptance)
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
        runner = servers[name].stage.runner.engine._executor.driver_worker.worker.model_runner
        patches.enter_context(clock.patch(runner, "execute_model"))
        patches.enter_context(clock.patch(runner, "_update_states", sign=-1))
    for owner, name in ((device, "decide"), (device, "shortlist"), (model, "among")):
        patches.enter_context(clock.patch(owner, name))
    return servers


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    clock, loads = Clock(), itertools.product((1, 64), (500, 8000))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
        servers = _servers(Path(folder), clock, patches)
        found = {load: mean_round(servers, clock, *load) for load in loads}
    rows = [[*load, f"{1000 * seconds:.1f}", f"{drafted:.1f}"] for load, (seconds, drafted) in found.items()]
    print_table(["sequences", "context", "ms a round", "drafted tokens a sequence"], rows)
    rates = (0.6, 0.75, 0.9)
    gains = (f"{simulated_gain(found[1, 500].seconds, rate):.2f}×" for rate in rates)
    print_table(["acceptance rate", *rates], [["simulated gain", *gains]])


if __name__ == "__main__":
    main()
