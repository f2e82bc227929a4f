"""Writes a pass into the buffers of vLLM's batch, in which each step takes a seat."""

import numpy as np

from inference.kernels.compiling import Array, kernel

PADDING_BLOCKS = 1  # vLLM keeps block 0 for itself
_LAST = 2**32  # more than any step's count


@kernel
def _seating(steps: Array) -> Array:
    """Each step's seat. Some attention backends want the shortest first, and those with no context last."""
    ranks = np.empty(len(steps), np.int64)
    for at, step in enumerate(steps):
        ranks[at] = (step.count + _LAST * (step.start == 0)) * len(steps) + at
    seats = np.zeros(len(steps), np.int64)
    for at in range(len(steps)):
        for rank in ranks:
            seats[at] += rank < ranks[at]
    return seats


@kernel
def seat(
    steps: Array, tokens: Array, tables: Array, block_size: int, buffers: tuple[Array, ...]
) -> tuple[Array, Array, Array]:
    """Returns each seat's count of rows; and the place in vLLM's order of each row, and of each output."""
    their_tokens, their_computed, their_tables, their_blocks = buffers
    seats, counts = _seating(steps), np.empty(len(steps), np.int64)
    for at, step in enumerate(steps):
        counts[seats[at]] = step.count
    ends, places, wanted = counts.cumsum(), np.empty(len(tokens), np.int64), np.empty(len(tokens), np.int64)
    row = outputs = 0
    for at, step in enumerate(steps):
        own = seats[at]
        their_computed[own], their_blocks[own] = step.start, -(-(step.start + step.count) // block_size)
        for block in range(their_blocks[own]):
            their_tables[own, block] = tables[step.row, block] + PADDING_BLOCKS
        for offset in range(step.count):
            their_tokens[own, step.start + offset] = tokens[row]
            places[row] = ends[own] - step.count + offset
            if offset >= step.count - step.outputs:
                wanted[outputs] = places[row]
                outputs += 1
            row += 1
    return counts, places, wanted[:outputs]
