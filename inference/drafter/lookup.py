"""N-gram lookup, which proposes the token that followed an earlier repeat of the history's end.

Each settled position is listed under hashes of the 1, 2, 4 and 12 tokens before it, with the latest position
first. So a search reads only a few positions, however long the history is.
"""

from typing import Any, NamedTuple

import numpy as np

from inference.cache.input_batch import InputBatch, grown
from inference.kernels.compiling import Array, kernel
from inference.sampler.gumbel import GOLDEN

LONGEST_MATCH = 32
_KEY_SIZES = (1, 2, 4, 12)
_SLOT_BITS = 14
_MAX_VISITS = 48  # the most positions that a search reads for each key size
_LONGEST_EXACT = 8  # A longer match is rounded down to 8, 16 or 32 tokens.


class Index(NamedTuple):
    """A hash table for each row and key size, in which each slot starts a linked list of positions.

    Position 0 has no tokens before it and is never listed, so 0 marks the end of a list.
    """

    latest: Array  # [row, key size, slot]: the first position in the slot's list
    earlier: Array  # [row, position, key size]: the next position in the same list

    @classmethod
    def empty(cls) -> "Index":
        sizes = len(_KEY_SIZES)
        return cls(np.zeros((0, sizes, 2**_SLOT_BITS), np.int32), np.zeros((0, 0, sizes), np.int32))

    def grown(self, input_batch: InputBatch) -> "Index":
        """Returns a copy that has the size of the input batch."""
        rows, positions = input_batch.token_ids.shape
        return Index(grown(self.latest, rows), input_batch.grown_lazily(self.earlier, rows, positions))


@kernel
def hash_of(tokens: Array, salt: int) -> int:
    """Returns a 32-bit hash of the tokens."""
    state = np.uint64(salt)
    for token in tokens:
        state = (state + np.uint64(token + 1)) * np.uint64(GOLDEN)
        state ^= state >> np.uint64(29)
    return np.int64(state >> np.uint64(32))  # type: ignore[return-value]


@kernel
def _slot(history: Array, position: int, size: int) -> int:
    """Returns the hash slot of the `size` tokens before `position`."""
    return int(hash_of(history[position - size : position], size) % 2**_SLOT_BITS)


@kernel
def extend_index(index: Index, row_index: int, row: Any, history: Array) -> None:
    """Adds a sequence's newly settled positions to the index."""
    if not row.indexed:
        index.latest[row_index] = 0
    for position in range(row.indexed, row.settled):
        for level, size in enumerate(_KEY_SIZES):
            if position >= size:
                slot = _slot(history, position, size)
                index.earlier[row_index, position, level] = index.latest[row_index, level, slot]
                index.latest[row_index, level, slot] = position
    row.indexed = max(row.indexed, row.settled)


@kernel
def _match_length(history: Array, position: int) -> int:
    """Returns how many tokens before `position` match the history's end, rounded down to 0 to 8, 16 or 32."""
    size = 0
    while size < min(position, LONGEST_MATCH) and history[position - 1 - size] == history[-1 - size]:
        size += 1
    if size <= _LONGEST_EXACT or size == LONGEST_MATCH:
        return size
    return _LONGEST_EXACT if size < 2 * _LONGEST_EXACT else 2 * _LONGEST_EXACT


@kernel
def look_up(index: Index, row_index: int, row: Any, history: Array) -> tuple[int, int]:
    """Finds the longest earlier repeat of the history's end, and the latest one among equals.

    Returns the token that followed the repeat, and the repeat's length, which is 0 if there is none.
    """
    history = history[: row.length]
    best_position = best_length = 0
    # The few drafted positions are not in the index, so they are searched directly.
    for position in range(row.length - 1, row.indexed - 1, -1):
        length = _match_length(history, position)
        if length > best_length:
            best_position, best_length = position, length
    longest_possible = LONGEST_MATCH
    for level in range(len(_KEY_SIZES) - 1, -1, -1):
        if _KEY_SIZES[level] < row.length:
            position = index.latest[row_index, level, _slot(history, row.length, _KEY_SIZES[level])]
            for _ in range(_MAX_VISITS):
                if not position or best_length >= longest_possible:
                    break
                length = _match_length(history, np.int64(position)) if position < row.length else 0
                if length > best_length:
                    best_position, best_length = position, length
                position = index.earlier[row_index, position, level]
        # Any longer match was in this key's list too, so the shorter keys need not look for one.
        longest_possible = _KEY_SIZES[level] - 1
    return history[best_position], best_length
