"""Drafting by copying: what followed the last time that the history ended like this?

Each settled position is listed under a hash of the 1, 2, 4 and 12 tokens before it, the latest first. So a
search reads a few of them, however long the history is.
"""

from typing import Any, NamedTuple

import numpy as np

from inference.cache.input_batch import InputBatch, grown
from inference.kernels.compiling import Array, inner_kernel
from inference.sampler.gumbel import GOLDEN

LONGEST_MATCH = 32
_KEY_SIZES = (1, 2, 4, 12)
_SLOT_BITS, _MOST_VISITS = 14, 48
_EXACT = 8  # longer matches count as 8, 16 or 32 tokens


class Index(NamedTuple):
    """Position 0 has nothing before it, so it stands for none."""

    latest: Array  # [row, key size, slot]
    earlier: Array  # [row, position, key size]: the position before it in the same slot

    @classmethod
    def empty(cls) -> "Index":
        sizes = len(_KEY_SIZES)
        return cls(np.zeros((0, sizes, 2**_SLOT_BITS), np.int32), np.zeros((0, 0, sizes), np.int32))

    def grown(self, table: InputBatch) -> "Index":
        return Index(grown(self.latest, len(table.rows)), table.widened(self.earlier, *table.text.shape))


@inner_kernel
def hash_of(tokens: Array, salt: int) -> int:
    """32 bits."""
    state = np.uint64(salt)
    for token in tokens:
        state = (state + np.uint64(token + 1)) * np.uint64(GOLDEN)
        state ^= state >> np.uint64(29)
    return np.int64(state >> np.uint64(32))  # type: ignore[return-value]


@inner_kernel
def _slot(history: Array, position: int, size: int) -> int:
    return int(hash_of(history[position - size : position], size) % 2**_SLOT_BITS)


@inner_kernel
def extend_index(index: Index, at: int, row: Any, history: Array) -> None:
    """Lists the newly settled positions of the table's row `at`."""
    if not row.indexed:
        index.latest[at] = 0
    for position in range(row.indexed, row.settled):
        for level, size in enumerate(_KEY_SIZES):
            if position >= size:
                slot = _slot(history, position, size)
                index.earlier[at, position, level] = index.latest[at, level, slot]
                index.latest[at, level, slot] = position
    row.indexed = max(row.indexed, row.settled)


@inner_kernel
def _matched(history: Array, position: int) -> int:
    """How many tokens before `position` are as the history ends."""
    size = 0
    while size < min(position, LONGEST_MATCH) and history[position - 1 - size] == history[-1 - size]:
        size += 1
    return size if size <= _EXACT or size == LONGEST_MATCH else _EXACT if size < 2 * _EXACT else 2 * _EXACT


@inner_kernel
def look_up(index: Index, at: int, row: Any, history: Array) -> tuple[int, int]:
    """The token after the latest, longest repeat of the history's end, and that repeat's length."""
    history, best, longest = history[: row.length], 0, 0
    for position in range(row.length - 1, row.indexed - 1, -1):  # the few drafted ones are not listed
        size = _matched(history, position)
        if size > longest:
            best, longest = position, size
    possible = LONGEST_MATCH
    for level in range(len(_KEY_SIZES) - 1, -1, -1):
        if _KEY_SIZES[level] < row.length:
            position = index.latest[at, level, _slot(history, row.length, _KEY_SIZES[level])]
            for _ in range(_MOST_VISITS):
                if not position or longest >= possible:
                    break
                size = _matched(history, np.int64(position)) if position < row.length else 0
                if size > longest:
                    best, longest = position, size
                position = index.earlier[at, position, level]
        possible = _KEY_SIZES[level] - 1  # any longer match had this key too
    return history[best], longest
