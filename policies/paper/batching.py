"""Ways to split tasks into batches: the paper's dynamic programme, and its baselines."""

import math

import numpy as np

from policies.paper.latency import Batches, Steps

STATIC_BATCH = 4


def dynamic_programme(steps: Steps, inputs: np.ndarray) -> Batches:
    """Algorithm 1. Row i of the tables is the best plan found for the i shortest tasks."""
    order = np.argsort(inputs, kind="stable")
    drafted, verified = np.zeros((2, len(order) + 1, len(steps.index)))  # Υ
    boundary = [0] * (len(order) + 1)  # S
    for end, longest in enumerate(inputs[order], 1):
        first = int(max(end - steps.largest_batch(longest), 0))
        sizes = np.arange(end - first, 0, -1)[:, None]  # the last batch, for each start
        draft, verify = steps.per_task(longest)
        draft_done = drafted[first:end] + (sizes * draft + steps.fixed[0])
        verify_done = np.maximum(draft_done, verified[first:end]) + (sizes * verify + steps.fixed[1])
        totals = verify_done @ steps.weights
        best = len(totals) - 1 - int(totals[::-1].argmin())  # a tie goes to the later start
        drafted[end], verified[end], boundary[end] = (draft_done[best], verify_done[best], first + best)

    batches, end = [], len(order)
    while end:
        batches.append(order[boundary[end] : end].tolist())
        end = boundary[end]
    return batches[::-1]


def _of_size(count: int, size: float) -> Batches:
    size = int(min(size, count))
    return [list(range(start, min(start + size, count))) for start in range(0, count, size)]


def no_batching(steps: Steps, inputs: np.ndarray) -> Batches:
    return _of_size(len(inputs), 1)


def static_batching(steps: Steps, inputs: np.ndarray) -> Batches:
    return _of_size(len(inputs), min(STATIC_BATCH, steps.largest_batch(inputs.max())))


def max_batching(steps: Steps, inputs: np.ndarray) -> Batches:
    return _of_size(len(inputs), steps.largest_batch(inputs.max()))


def heuristic_batching(steps: Steps, inputs: np.ndarray) -> Batches:
    """Two equal batches, or as few as fit; then one more at a time, for as long as that helps."""
    count, best, least = len(inputs), [[0]], math.inf
    for parts in range(max(2, math.ceil(count / steps.largest_batch(inputs.max()))), count + 1):
        batches = [part.tolist() for part in np.array_split(np.arange(count), parts)]
        if (latency := steps.latency(inputs, batches)) >= least:
            break
        best, least = batches, latency
    return best
