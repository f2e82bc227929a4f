"""`adaptive` beside fixed settings, and private seeds beside rejection sampling:

python -m benchmarks.adaptive VERIFY DRAFT

Both stages are loaded once, in this process, and schedulers take turns to drive them. So there is no HTTP
and no link, and the contestants share the host's drift far more closely than separate servers could.
"""

import argparse
import math
import os
import random
import time
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import count, islice
from timeit import timeit
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.contest import Run, contest, speed
from benchmarks.loads import ORDER, SAMPLED, code_prompts, order_prompts
from benchmarks.servers import CORES
from benchmarks.workload import endless, print_table
from deployments.api.tools.rules import alone, json_rule
from inference import drafter
from inference.drafter import model
from inference.engines.interface import Chunk
from inference.engines.profiling import calibrate
from inference.loading import load_drafter, load_verifier
from inference.models.sources.resolve import small_files
from inference.models.tokenizer import load_tokenizer
from inference.pair import check_pair
from inference.sampler.grammar import Constraint
from inference.sampler.host_sampler import next_token
from inference.sampler.stage_grammars import with_grammars
from inference.spec import StageSpec
from policies.costs.pass_cost import PassCost
from policies.scheduler import AT_ONCE, Scheduler
from policies.state.lane import Options
from protocol.messages import MAX_DRAFT_LENGTH, Release, Request, Sampling

_LENGTHS = (0, 1, 2, 3, 5)  # 0 is `autoregressive`, which also has all the cores
_TOKENS = {1: 96, 4: 64, 8: 48}  # by the number of clients
_TURNS = {1: 5, 4: 4, 8: 3}


class Lane:
    """Both stages, each on its thread. Nothing is cached, as every contestant meets the same prompts."""

    def __init__(self, verify: str, draft: str) -> None:
        shared = {"prefix_cache": False, "recall": False, "threads_alone": len(CORES)}
        pair = check_pair(StageSpec(draft, **shared), StageSpec(verify, **shared))
        self.stages: dict[str, Any] = {
            "draft": with_grammars(pair.draft, partial(load_drafter, pair.draft)),
            "verify": with_grammars(pair.verify, partial(load_verifier, pair.verify)),
        }
        self.samples = {name: calibrate(stage.runner.engine) for name, stage in self.stages.items()}
        self.threads = {name: ThreadPoolExecutor(1) for name in self.stages}
        self.tokenizer, self.ids = load_tokenizer(verify, small_files(verify)), count()

    def scheduler(self, options: Options) -> Scheduler:
        scheduler = Scheduler("adaptive", options)
        for name, stage in self.stages.items():
            scheduler.connected(name, stage.runner.engine.capacity, PassCost.calibrated(self.samples[name]))
        scheduler.share_cores(dict.fromkeys(self.stages, len(CORES)))
        return scheduler

    def run(self, scheduler: Scheduler, prompts: list[str], tokens: int, **sampling: Any) -> Run:
        began, flying = time.monotonic(), {}
        for prompt in prompts:
            chat = [{"role": "user", "content": prompt}]
            ids = self.tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"]
            scheduler.arrive(
                Request(next(self.ids), ids, tokens, Sampling(prompt_length=len(ids), **sampling)), began
            )
        while scheduler.state.running or scheduler.waiting or flying:
            self._advance(scheduler, flying)
        return Run(tokens * len(prompts), time.monotonic() - began)

    def _advance(self, scheduler: Scheduler, flying: dict[Future, Any]) -> None:
        work = scheduler.step(time.monotonic())
        for name, message in work.messages:
            if isinstance(message, Release):
                self.threads[name].submit(self.stages[name].release, message.sequences)
            else:
                flying[self.threads[name].submit(self.stages[name].handle, message)] = message
        if work.wake_at == AT_ONCE:
            return
        if scheduler.state.verify.call:
            scheduler.reflect(time.monotonic())
        timeout = None if work.wake_at == math.inf else max(work.wake_at - time.monotonic(), 0)
        for done in wait(flying, timeout, FIRST_COMPLETED).done:
            scheduler.replied(flying.pop(done), done.result(), time.monotonic())


def grammar_share(lane: Lane, scheduler: Scheduler) -> float:
    """Of the time from a first token to the last, what both stages spend on the grammar."""
    calls = []

    def timed(function: Any) -> Any:
        def wrapper(*arguments: Any) -> Any:
            began, result = time.monotonic(), function(*arguments)
            calls.append((began, time.monotonic()))
            return result

        return wrapper

    with ExitStack() as patches:
        for owner, name in (
            (Constraint, "masked"),
            (drafter, "allows"),
            (drafter, "forced_token"),
            (model, "narrowed"),
        ):
            patches.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        lane.run(scheduler, [next(order_prompts())], 64, grammar=alone(json_rule(ORDER)))
    return sum(end - began for began, end in calls) / (calls[-1][1] - calls[0][0])


def sampling_milliseconds(lane: Lane) -> dict[str, float]:
    """For one row of the verifier's logits. It overwrites KV, so it must come last."""
    tokens, found = lane.tokenizer.encode(" ".join(code_prompts()))[:32], {}
    rng, rows = (
        np.random.default_rng(0),
        lane.stages["verify"].runner.engine.forward([Chunk(tokens, 0, [0], 32)]),
    )
    for name, fields in {
        "top_k and top_p": SAMPLED,
        "top_p": {"temperature": 1, "top_p": 0.9},
        "no cut": {"temperature": 1},
    }.items():
        sampling = Sampling(**fields, seed=1)
        times = [timeit(partial(next_token, row, sampling, 0, -1, b"", rng), number=1) for row in rows]
        found[name] = round(1000 * float(np.median(times)), 2)
    return found


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("verify")
    arguments.add_argument("draft")
    given = arguments.parse_args()
    os.sched_setaffinity(0, CORES)
    lane, prompts, default = (
        Lane(given.verify, given.draft),
        endless(code_prompts()),
        Options(longest_copy=MAX_DRAFT_LENGTH),
    )
    adaptive = lane.scheduler(default)
    fixed = {
        f"length {n}" if n else "autoregressive": lane.scheduler(replace(default, length=n)) for n in _LENGTHS
    }
    for scheduler in (adaptive, *fixed.values()):
        lane.run(scheduler, ["Write a Python function that counts upwards."], 32)

    rows = []

    def row(name: str, ours: Any, rivals: dict[str, Any], clients: int) -> None:
        result = contest(ours, rivals, [list(islice(prompts, clients)) for _ in range(_TURNS[clients])])
        rows.append(
            [name, f"{speed(result.ours):.1f}", f"{speed(result.theirs):.1f}", result.rival, result.summary]
        )

    for clients, tokens in _TOKENS.items():
        rivals = {name: partial(lane.run, scheduler, tokens=tokens) for name, scheduler in fixed.items()}
        row(f"{clients} at once", partial(lane.run, adaptive, tokens=tokens), rivals, clients)

    seeds, sampled = random.Random(0), partial(lane.run, tokens=2 * _TOKENS[1], **SAMPLED)
    rejection = {"rejection sampling": partial(sampled, lane.scheduler(default))}
    row(
        "1, sampled with a seed",
        lambda load: sampled(adaptive, load, seed=seeds.getrandbits(64)),
        rejection,
        1,
    )
    print_table(["requests", "`adaptive`, tokens/s", "the other", "the best other", "ratio"], rows)
    print(f"A grammar takes {grammar_share(lane, adaptive):.1%} of the time.")
    print(f"Sampling a row with a seed, ms: {sampling_milliseconds(lane)}")


if __name__ == "__main__":
    main()
