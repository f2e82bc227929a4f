"""A stage's copy of the controller's token histories. Each sequence has a row, changed in place."""

import hashlib
import math
import mmap

import numpy as np

from inference.kernels.compiling import Array, kernel
from protocol.messages import Sampling

ROW = np.dtype(
    [
        ("length", "i8"),
        ("settled", "i8"),  # tokens that are the verifier's own. Any after them are drafts
        ("computed", "i8"),  # tokens that have KV
        ("blocks", "i8"),  # it may have more than `computed` needs, left by a rejected draft
        ("published", "i8"),  # its first blocks that others may share, and that are therefore read-only
        ("floor", "i8"),  # taking `computed` below this is more than a change of that number
        ("ran_at", "i8"),  # the number of its last pass
        ("shaped", "i8"),  # settled tokens that its penalties and its grammar have taken in
        ("indexed", "i8"),  # the same, for lookup
        ("awaits_mask", "i8"),  # 1 while its grammar compiles, or the pass has no time for its mask
        # The rest is from its Sampling.
        ("temperature", "f8"),  # 0 if greedy
        ("top_p", "f8"),
        ("min_p", "f8"),
        ("top_k", "i8"),
        ("seed", "u8"),
        ("deterministic", "i8"),
        ("alternatives", "i8"),  # -1 if no scores are wanted
        ("scored_prompt", "i8"),  # the length of its prompt, if that is to be scored
        ("scope", "i8"),  # a digest of its cache salt
    ]
)
# As protocol.Feed: `size` new tokens follow `base`. The `extra` after them are written, but not counted.
FEED = np.dtype([(name, "i8") for name in ("row", "base", "size", "unsettled", "extra", "quota", "length")])
_FIRST_ROWS, _FIRST_POSITIONS = 8, 1024
_STATE_FIELDS = 10  # those of ROW that start at zero


def grown(array: Array, *shape: int) -> Array:
    """With zeros added along its first axes."""
    larger = np.zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def _settings(sampling: Sampling) -> tuple[float, ...]:
    return (
        0.0 if sampling.greedy else sampling.temperature,
        sampling.top_p,
        sampling.min_p,
        max(sampling.top_k, 0),
        (sampling.seed or 0) % 2**64,
        sampling.deterministic,
        -1 if sampling.logprobs is None else sampling.logprobs,
        sampling.prompt_length * sampling.score_prompt,
        int.from_bytes(hashlib.blake2b(sampling.cache_salt, digest_size=8).digest(), signed=True),
    )


@kernel
def _rewrite(rows: Array, text: Array, feeds: Array, tokens: Array) -> Array:
    """Returns, for each feed, the length of the start that it left unchanged."""
    unchanged, taken = np.empty(len(feeds), np.int64), 0
    for at, feed in enumerate(feeds):
        row, history, same = rows[feed.row], text[feed.row], feed.base
        end = feed.base + feed.size
        while same < min(row.length, end) and history[same] == tokens[taken + same - feed.base]:
            same += 1
        for position in range(feed.base, end + feed.extra):
            history[position] = tokens[taken]
            taken += 1
        row.length, row.settled, unchanged[at] = end, end - feed.unsettled, same
        # The last token is always computed afresh: its logits are not kept.
        row.computed = max(min(row.computed, same, end - 1), 0)
        if same < row.shaped:
            row.shaped = 0
        if same < row.indexed:
            row.indexed = 0
    return unchanged


class InputBatch:
    """Its arrays are replaced when they grow."""

    def __init__(self, block_size: int = _FIRST_POSITIONS) -> None:
        self.block_size = block_size
        self.rows = np.zeros(_FIRST_ROWS, ROW)
        self.text = np.zeros((_FIRST_ROWS, _FIRST_POSITIONS), np.int32)
        self.blocks = np.zeros((_FIRST_ROWS, -(-_FIRST_POSITIONS // block_size)), np.int64)
        self.samplings: dict[int, Sampling] = {}  # of the rows in use
        self._vacant = list(reversed(range(_FIRST_ROWS)))

    def _grow(self, rows: int, positions: int) -> None:
        self._vacant += reversed(range(len(self.rows), rows))
        self.rows, self.text = grown(self.rows, rows), self.widened(self.text, rows, positions)
        self.blocks = grown(self.blocks, rows, -(-positions // self.block_size))

    def widened(self, array: Array, rows: int, positions: int) -> Array:
        """`grown`, for an array by row and position. Only what a history reaches takes memory, so one long
        history does not cost as much as a table full of them."""
        shape = (rows, positions, *array.shape[2:])
        pages = mmap.mmap(-1, math.prod(shape) * array.itemsize, mmap.MAP_PRIVATE)
        larger = np.frombuffer(pages, array.dtype).reshape(shape)
        for row in self.samplings:
            if row < len(array):
                length = min(self.rows[row]["length"], array.shape[1])
                larger[row, :length] = array[row, :length]
        return larger

    def add(self, sampling: Sampling) -> int:
        if not self._vacant:
            self._grow(2 * len(self.rows), self.text.shape[1])
        row = self._vacant.pop()
        self.rows[row], self.samplings[row] = (0,) * _STATE_FIELDS + _settings(sampling), sampling
        return row

    def remove(self, row: int) -> None:
        del self.samplings[row]
        self._vacant.append(row)

    def history(self, row: int, start: int = 0) -> list[int]:
        tokens: list[int] = self.text[row, start : self.rows[row]["length"]].tolist()
        return tokens

    def rewrite(self, feeds: Array, tokens: list[int], longest: int) -> Array:
        """Keeps the KV of whatever stays the same. No history will grow past `longest` before the next."""
        if longest > self.text.shape[1]:
            self._grow(len(self.rows), 1 << longest.bit_length())
        unchanged: Array = _rewrite(self.rows, self.text, feeds, np.array(tokens, np.int32))
        return unchanged
