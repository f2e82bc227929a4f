"""Compares the paper's dynamic programme with exhaustive search: python -m benchmarks.optimality"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from policies.paper.latency import Batches, Steps
from policies.paper.models import PAIRS, System
from policies.paper.plan import plan


def _orderings(rows: list[int]) -> Iterator[Batches]:
    """Yields every split of the rows into batches, in every order."""
    if not rows:
        yield []
    for size in range(1, len(rows) + 1):
        for first in combinations(rows, size):
            for rest in _orderings([row for row in rows if row not in first]):
                yield [list(first), *rest]


def exhaustive(steps: Steps, inputs: np.ndarray) -> float:
    """Returns the least latency of any order of batches that fit in memory."""
    return min(
        steps.latency(inputs, batches)
        for batches in _orderings(list(range(len(inputs))))
        if all(len(batch) <= steps.largest_batch(inputs[batch].max()) for batch in batches)
    )


def main() -> None:
    rng = np.random.default_rng(0)
    for pair in PAIRS:
        gaps = []
        for count in (3, 4, 5, 6) * 15:
            inputs = rng.integers(1, 513, count)
            best = plan(System.preset(*pair), inputs, rng.uniform(0.5, 0.9), max_output=256)
            gaps.append(best.inference_s() / exhaustive(best.steps, inputs) - 1)
        optimal = np.mean(np.array(gaps) < 1e-9)
        print(
            f"{' → '.join(pair)}: optimal in {optimal:.0%}, mean {np.mean(gaps):.2%}, worst {max(gaps):.2%}"
        )


if __name__ == "__main__":
    main()
