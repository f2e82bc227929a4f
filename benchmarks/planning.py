"""What planning costs, and what it gains in simulation: python -m benchmarks.planning [TRACE.csv]"""

import asyncio
import gc
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.workload import print_table
from policies.costs.profile import Profile
from policies.names import PolicyName
from policies.paper.models import PAIRS, System
from policies.paper.plan import plan
from policies.scheduler import AT_ONCE, Scheduler, Work
from policies.simulator import simulate
from policies.tasks.file import read_tasks
from policies.tasks.task import Task, column, generate


def decisions() -> None:
    gc.freeze()  # as the controller does once it has started
    step, rows = Scheduler.step, []
    for count in (10, 100, 1000):
        taken: list[float] = []

        def timed(scheduler: Scheduler, now: float, count: int = count, taken: list[float] = taken) -> Work:
            began = time.perf_counter()
            work = step(scheduler, now)
            if scheduler.state.verify.call and work.wake_at != AT_ONCE:
                scheduler.policy.reflect(now)
            seconds, running = time.perf_counter() - began, scheduler.state.running.values()
            if work.messages and len(running) == count and not any(s.prefilling for s in running):
                taken.append(1000 * seconds)
            return work

        with mock.patch.object(Scheduler, "step", timed):
            simulate(
                [Task(input_tokens=8, output_tokens=400)] * count,
                Profile.preset(*PAIRS[0], 0.9),
                "adaptive",
                400,
            )
        rows.append([count, *(f"{np.percentile(taken, p):.2f}" for p in (50, 99))])
    print_table(["sequences", "a decision, median ms", "p99 ms"], rows)


async def papers_plan() -> None:
    """In a thread, as the controller runs it, while the loop tries to wake every millisecond."""
    began, gaps = time.perf_counter(), []
    job = asyncio.create_task(
        asyncio.to_thread(plan, System.preset(*PAIRS[1]), column(generate(100), "input_tokens"), 0.8)
    )
    while not job.done():
        asleep = time.perf_counter()
        await asyncio.sleep(0.001)
        gaps.append(time.perf_counter() - asleep)
    print(
        f"The paper's plan at K = 100: {time.perf_counter() - began:.2f} s; "
        f"the loop's longest pause: {1000 * max(gaps):.1f} ms\n"
    )


def seconds(
    pair: tuple[str, str], count: int, policy: PolicyName, acceptance: float = 0.8, seed: int = 0
) -> float:
    return simulate(
        generate(count, seed), Profile.preset(*pair, acceptance), policy, 2048, seed=seed
    ).inference_s


def gains() -> None:
    rows = []
    for pair in PAIRS[:2]:
        for count in (10, 100):
            runs = []
            for seed in range(3):
                tasks = generate(count, seed)
                padded = plan(System.preset(*pair), column(tasks, "input_tokens"), 0.8).inference_s(
                    column(tasks, "output_tokens")
                )
                runs.append(
                    [
                        padded,
                        *(
                            seconds(pair, count, p, seed=seed)
                            for p in ("paper", "autoregressive", "adaptive")
                        ),
                    ]
                )
            rows.append([" → ".join(pair), count, *(f"{mean:.1f}" for mean in np.mean(runs, 0))])
    print_table(["pair", "K", "the paper's plan, padded", "paper", "autoregressive", "adaptive"], rows)

    counts, rows = (1, 3, 10, 30, 100, 200), []
    for pair in PAIRS:
        worst = [
            max(seconds(pair, k, "adaptive", a) for a in (0.1, 0.3, 0.5, 0.7, 0.95))
            / seconds(pair, k, "autoregressive")
            for k in counts
        ]
        rows.append([" → ".join(pair), *(f"{ratio:.3f}" for ratio in worst)])
    print_table(["worst adaptive / autoregressive over α, at K =", *counts], rows)


def main() -> None:
    decisions()
    asyncio.run(papers_plan())
    for trace in sys.argv[1:]:
        began = time.perf_counter()
        simulate(read_tasks(Path(trace))[:1000], Profile.preset(*PAIRS[1], 0.8), "adaptive", 2048)
        print(f"1,000 requests of the trace simulate in {time.perf_counter() - began:.1f} s\n", flush=True)
    gains()


if __name__ == "__main__":
    main()
