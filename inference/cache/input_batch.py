"""The persistent input batch: a stage's copy of the controller's token histories.

Each sequence has one row, which is updated in place from call to call. A token is *settled* once it is
certain to stay, because it is part of the prompt or the verifier has written it. Later tokens are drafts.
"""

import hashlib
import math
import mmap

import numpy as np

from inference.kernels.compiling import Array, kernel
from protocol.messages import Sampling

# The state of one sequence.
ROW = np.dtype(
    [
        ("length", "i8"),  # tokens in the history
        ("settled", "i8"),  # tokens that are settled
        ("computed", "i8"),  # tokens that have KV
        ("blocks", "i8"),  # KV blocks held. A rejected draft may leave more than `computed` needs.
        ("published", "i8"),  # leading blocks that are in the prefix cache, and so are read-only
        ("read_only_tokens", "i8"),  # If `computed` falls below this, the runner must roll the row back.
        ("last_pass", "i8"),  # the number of the last pass that the sequence was in
        ("processed", "i8"),  # settled tokens that the logits processors have seen
        ("indexed", "i8"),  # settled tokens that are in the drafter's lookup index
        ("awaits_mask", "i8"),  # 1 while the grammar compiles, or if this pass has no time for its mask
        # The remaining fields come from the request's `Sampling`.
        ("temperature", "f8"),  # 0 if greedy
        ("top_p", "f8"),
        ("min_p", "f8"),
        ("top_k", "i8"),
        ("seed", "u8"),
        ("deterministic", "i8"),  # 1 if greedy or seeded
        ("top_logprobs", "i8"),  # alternatives to list beside each token, or -1 for no log-probabilities
        ("scored_prompt", "i8"),  # the prompt's length if its log-probabilities are wanted, or else 0
        ("scope", "i8"),  # a digest of the cache salt
    ]
)
_STATE_FIELDS = 10  # the leading fields of ROW, which start at zero
# A `ScheduledSequence` as the kernels read it. An array of these is called `scheduled`.
SCHEDULED_SEQUENCE = np.dtype(
    [
        ("row", "i8"),  # the sequence's row in the input batch
        ("base", "i8"),  # tokens of the history that are kept
        ("new_tokens", "i8"),  # tokens that are appended after `base`
        ("unsettled", "i8"),  # tokens at the end of that history that are drafts
        ("speculative", "i8"),  # draft and fork tokens to verify. They are stored past the row's `length`.
        ("quota", "i8"),  # the most tokens of the history to compute in this call
        ("draft_length", "i8"),  # tokens to propose (in the drafter), or draft tokens to verify
    ]
)
_INITIAL_ROWS = 8
_INITIAL_POSITIONS = 1024


def grown(array: Array, *shape: int) -> Array:
    """Returns a copy of the array whose first axes are padded with zeros to `shape`."""
    larger = np.zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def _sampling_fields(sampling: Sampling) -> tuple[float, ...]:
    """Returns the fields of ROW from `temperature` on."""
    return (
        0.0 if sampling.greedy else sampling.temperature,
        sampling.top_p,
        sampling.min_p,
        max(sampling.top_k, 0),
        (sampling.seed or 0) % 2**64,
        sampling.deterministic,
        -1 if sampling.logprobs is None else sampling.logprobs,
        sampling.prompt_length if sampling.score_prompt else 0,
        int.from_bytes(hashlib.blake2b(sampling.cache_salt, digest_size=8).digest(), signed=True),
    )


@kernel
def _rewrite(rows: Array, token_ids: Array, scheduled: Array, tokens: Array) -> Array:
    """The kernel of `InputBatch.rewrite`."""
    unchanged = np.empty(len(scheduled), np.int64)
    next_token = 0  # an index into `tokens`
    for index, item in enumerate(scheduled):
        row = rows[item.row]
        history = token_ids[item.row]
        end = item.base + item.new_tokens
        common = item.base  # the length of the prefix that the old and the new history share
        while common < min(row.length, end) and history[common] == tokens[next_token + common - item.base]:
            common += 1
        unchanged[index] = common
        for position in range(item.base, end + item.speculative):
            history[position] = tokens[next_token]
            next_token += 1
        row.length = end
        row.settled = end - item.unsettled
        # The last token is always computed again, because logits are not kept between calls.
        row.computed = max(min(row.computed, common, end - 1), 0)
        # Penalty counts and the lookup index can't be rolled back, so they are rebuilt from the start.
        if common < row.processed:
            row.processed = 0
        if common < row.indexed:
            row.indexed = 0
    return unchanged


class InputBatch:
    """The tokens, block tables and sampling settings of a stage's sequences, as arrays for the kernels.

    An array is replaced when it grows, so callers must not keep one across `add` or `rewrite`.
    """

    def __init__(self, block_size: int = _INITIAL_POSITIONS) -> None:
        self.block_size = block_size
        self.rows = np.zeros(_INITIAL_ROWS, ROW)
        self.token_ids = np.zeros((_INITIAL_ROWS, _INITIAL_POSITIONS), np.int32)
        # These are the block tables, one for each row.
        self.blocks = np.zeros((_INITIAL_ROWS, math.ceil(_INITIAL_POSITIONS / block_size)), np.int64)
        self.samplings: dict[int, Sampling] = {}  # by row, for the rows in use
        self._free_rows = list(reversed(range(_INITIAL_ROWS)))

    def _grow(self, rows: int, positions: int) -> None:
        self._free_rows += reversed(range(len(self.rows), rows))
        self.token_ids = self.grown_lazily(self.token_ids, rows, positions)
        self.rows = grown(self.rows, rows)
        self.blocks = grown(self.blocks, rows, math.ceil(positions / self.block_size))

    def grown_lazily(self, array: Array, rows: int, positions: int) -> Array:
        """Returns a larger copy of an array that is indexed by row and position, as `grown` does.

        Only the pages that a history reaches take memory, so one long history does not cost as much as a
        whole batch of long ones.
        """
        shape = (rows, positions, *array.shape[2:])
        pages = mmap.mmap(-1, math.prod(shape) * array.itemsize, mmap.MAP_PRIVATE)
        larger = np.frombuffer(pages, array.dtype).reshape(shape)
        for row in self.samplings:
            if row < len(array):
                length = min(self.rows[row]["length"], array.shape[1])
                larger[row, :length] = array[row, :length]
        return larger

    def add(self, sampling: Sampling) -> int:
        """Returns the row of a new sequence with an empty history."""
        if not self._free_rows:
            self._grow(2 * len(self.rows), self.token_ids.shape[1])
        row = self._free_rows.pop()
        self.rows[row] = (0,) * _STATE_FIELDS + _sampling_fields(sampling)
        self.samplings[row] = sampling
        return row

    def remove(self, row: int) -> None:
        del self.samplings[row]
        self._free_rows.append(row)

    def history(self, row: int, start: int = 0) -> list[int]:
        tokens: list[int] = self.token_ids[row, start : self.rows[row]["length"]].tolist()
        return tokens

    def rewrite(self, scheduled: Array, tokens: list[int], longest: int) -> Array:
        """Writes a call's tokens into the histories, and keeps the KV of whatever stays the same.

        `tokens` has the new and speculative tokens of one sequence after another. No history may grow past
        `longest` before the next call. Returns the length of each sequence's unchanged prefix.
        """
        if longest > self.token_ids.shape[1]:
            self._grow(len(self.rows), 1 << longest.bit_length())
        unchanged: Array = _rewrite(self.rows, self.token_ids, scheduled, np.array(tokens, np.int32))
        return unchanged
