"""What each of the planner's mechanisms gains: python -m benchmarks.ablation [simulated] [real]

A gain is a score without the mechanism over the same score with it. All scores are times, so a gain of 1.05
is 5%. Every situation is printed as it is measured, and then each mechanism's best.
"""

import argparse
import os
from collections.abc import Iterable
from pathlib import Path

from benchmarks.ablation import real, simulated
from benchmarks.ablation.lane import Stages
from benchmarks.ablation.loads import Measurement
from benchmarks.ablation.mechanisms import MECHANISMS
from benchmarks.options import DRAFT, VERIFY
from benchmarks.servers import CORES
from benchmarks.workload import print_table


def _best_gains(measurements: Iterable[Measurement]) -> dict[str, str]:
    best: dict[str, tuple[float, str]] = {}
    for mechanism, situation, with_it, without in measurements:
        gain = sum(without) / sum(with_it)
        by_turn = [off / on for on, off in zip(with_it, without, strict=True)]
        summary = f"{gain:.2f} ({min(by_turn):.2f}–{max(by_turn):.2f}): {situation}"
        print(f"{mechanism} | {summary} | {sum(with_it) / len(with_it):.2f} s with it", flush=True)
        best[mechanism] = max(best.get(mechanism, (0.0, "")), (gain, summary))
    return {mechanism: summary for mechanism, (_, summary) in best.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["simulated", "real"], metavar="simulated|real")
    parser.add_argument("--only", nargs="+", choices=MECHANISMS, default=list(MECHANISMS))
    parser.add_argument("--spec-bench", type=Path, help="its question.jsonl; otherwise built-in prose")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"simulated", "real"}:
        parser.error(f"there is no part {unknown.pop()}")
    os.sched_setaffinity(0, CORES)
    parts = {
        "simulated": lambda: simulated.ablate(arguments.only),
        "real": lambda: real.ablate(Stages(VERIFY, DRAFT), arguments.spec_bench, arguments.only),
    }
    columns = [_best_gains(parts[part]()) for part in arguments.parts]
    rows = [[mechanism, *(column.get(mechanism, "") for column in columns)] for mechanism in arguments.only]
    print_table(["mechanism", *arguments.parts], rows)


if __name__ == "__main__":
    main()
