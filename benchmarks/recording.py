"""Digests of every call that the scheduler makes on seeded loads: python -m benchmarks.recording

Run it before and after a change that should leave behaviour alone, on one machine, and compare the output.
The simulator covers the planner. The toy models add the real drafter and verifier, with their replies.
"""

import hashlib
import random
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, get_args
from unittest import mock

import msgspec

from inference.drafter.drafter import Drafter
from policies.costs.profile import Profile
from policies.names import PolicyName
from policies.scheduler import Scheduler
from policies.simulator import simulate
from policies.tasks.task import Task
from tests.support.shared import ROOT
from tests.support.toys import Rig, chaotic, toy_stages

SAMPLINGS = {"greedy": {}, "seeded": {"temperature": 0.8, "seed": 3}, "sampled": {"temperature": 0.8}}


def digest(run: Callable[[], object]) -> str:
    seen, calls = hashlib.sha256(), 0
    step, replied = Scheduler.step, Scheduler.replied

    def recorded_step(scheduler: Scheduler, now: float) -> Any:
        nonlocal calls
        work = step(scheduler, now)
        seen.update(msgspec.msgpack.encode([float(now), work.messages, work.outputs, float(work.wake_at)]))
        calls += len(work.messages)
        return work

    def recorded_reply(scheduler: Scheduler, call: Any, reply: Any, now: float) -> None:
        seen.update(msgspec.msgpack.encode(reply.outputs))
        replied(scheduler, call, reply, now)

    with mock.patch.multiple(Scheduler, step=recorded_step, replied=recorded_reply):
        run()
    return f"{calls:6} calls {seen.hexdigest()[:16]}"


def simulated_loads() -> Iterator[tuple[str, Callable[[], object]]]:
    rng = random.Random(0)
    tasks = [Task(input_tokens=rng.randint(5, 700), output_tokens=rng.randint(5, 120)) for _ in range(40)]
    measured = Profile.model_validate_json((ROOT / "tests/released/profile.json").read_bytes())
    distant = measured.model_copy(update={"draft": measured.draft.model_copy(update={"link_s": 0.02})})
    profiles = {"measured": measured, "distant": distant}
    for draft, acceptance in product(("llama-68m", "llama-1.1b"), (0.3, 0.8)):
        profiles[f"{draft} {acceptance}"] = Profile.preset(draft, "llama-7b", acceptance)
    for (name, profile), clients in product(profiles.items(), (1, 4, 40)):
        settings = [("adaptive", None), ("adaptive", 3)]
        if clients == 4 and name == "measured":
            settings += [(policy, None) for policy in get_args(PolicyName)[1:]]
        for policy, length in settings:
            run = partial(
                simulate, tasks[: 4 * clients], profile, policy, 128, length=length, clients=clients
            )
            yield f"{name}, {clients} clients, {policy}, length {length}", run


def _toy_run(model: bool, clients: int, blocks: int, sampling: dict[str, Any]) -> None:
    def repetitive(history: list[int], error: float = 0.0) -> Any:
        return chaotic(history[-3:], error=error) + 0.5 * chaotic(history)

    drafter, verifier = toy_stages(repetitive, partial(repetitive, error=1.0), blocks=blocks)
    rig = Rig(drafter if model else Drafter(None), verifier)
    rig.generate([[client % 12] * (1 + 7 * client % 60) for client in range(clients)], 100, **sampling)


def toy_loads() -> Iterator[tuple[str, Callable[[], object]]]:
    for model, (clients, blocks), name in product((True, False), ((1, 99), (5, 99), (30, 999)), SAMPLINGS):
        source = "model" if model else "lookup"
        yield (
            f"toy {source}, {clients} clients, {name}",
            partial(_toy_run, model, clients, blocks, SAMPLINGS[name]),
        )


def main() -> None:
    for name, run in (*simulated_loads(), *toy_loads()):
        print(digest(run), name)


if __name__ == "__main__":
    main()
