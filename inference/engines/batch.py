"""The input of one forward pass, as arrays. It can also be read as a list of chunks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from inference.engines.interface import BLOCK, Chunk
from inference.engines.recurrence import Recurrence
from inference.kernels.compiling import Array, kernel

# One sequence's part of a pass, as in Chunk: `count` tokens from `start` on, and its numbers of outputs and
# forks. `row` is the sequence's row in the arrays of tokens and block tables.
STEP = np.dtype([(name, "i8") for name in ("row", "start", "count", "outputs", "forks")])
NO_FORKS = np.empty(0, np.int64)


class Rows(NamedTuple):
    """A ragged batch laid out flat, with one row for each token."""

    tokens: Array
    places: Array  # [(position, index in the sequence's KV), row]. The two differ only for forks
    slots: Array  # vLLM's slot mapping: each row's KV goes to block × block size + offset
    logits_indices: Array  # The logits of these rows are returned.


class HiddenSlots(NamedTuple):
    """The slots of hidden states that a pass reads and writes. hidden_states.py describes them."""

    read: Array  # one for each row
    written: Array  # one for each row whose hidden state is kept


@kernel
def lay_out(
    steps: Array, forks: Array, token_ids: Array, tables: Array, block_size: int
) -> tuple[Array, ...]:
    """Returns the fields of Rows.

    `token_ids` is [sequence, token], and `tables` is [sequence, block]. `forks` has the position of each
    fork, in the order of the steps.
    """
    rows = outputs = 0
    for step in steps:
        rows = rows + step.count
        outputs = outputs + step.outputs
    tokens = np.empty(rows, np.int64)
    slots = np.empty(rows, np.int64)
    places = np.empty((2, rows), np.int64)
    logits_indices = np.empty(outputs, np.int64)
    row = output = fork = 0
    for step in steps:
        end = step.start + step.count
        for kv_index in range(step.start, end):
            tokens[row] = token_ids[step.row, kv_index]
            slots[row] = tables[step.row, kv_index // block_size] * block_size + kv_index % block_size
            places[0, row] = places[1, row] = kv_index
            if kv_index >= end - step.forks:
                places[0, row] = forks[fork]
                fork += 1
            if kv_index >= end - step.outputs:
                logits_indices[output] = row
                output += 1
            row += 1
    return tokens, places, slots, logits_indices


@dataclass(slots=True)
class Batch(Sequence[Chunk]):
    """The sequences of one pass, with their tokens and block tables."""

    steps: Array  # one STEP record for each sequence
    rows: Rows
    tables: Array  # block tables, indexed by a step's `row`
    block_size: int
    recurrences: Sequence[Recurrence] = ()  # one for each step, if the model has recurrent layers
    # A tensor that replaces `rows.tokens`, if the tokens have not yet reached the host.
    device_tokens: Any = None
    hidden_slots: HiddenSlots | None = None
    received: Array | None = None  # For a part of a split model: the activations from the part before it.

    @classmethod
    def of(cls, chunks: Sequence[Chunk], block_size: int = BLOCK) -> "Batch":
        """Builds a batch from chunks. A Batch is returned as it is.

        A chunk with no `recurrence` uses the slot of its index in the batch, and settles all of its tokens.
        """
        if isinstance(chunks, Batch):
            return chunks
        longest = max(chunk.start + len(chunk.tokens) for chunk in chunks)
        token_ids = np.zeros((len(chunks), longest), np.int32)
        tables = np.zeros((len(chunks), -(-longest // block_size)), np.int64)
        steps = np.empty(len(chunks), STEP)
        recurrences = []
        for row, (tokens, start, blocks, outputs, forks, recurrence) in enumerate(chunks):
            end = start + len(tokens)
            used = -(-end // block_size)
            token_ids[row, start:end] = tokens
            tables[row, :used] = blocks[:used]
            steps[row] = row, start, len(tokens), outputs, len(forks)
            recurrences.append(recurrence or Recurrence(row, held=start, settled=end))
        positions = np.array([position for chunk in chunks for position in chunk.forks], np.int64)
        rows = Rows(*lay_out(steps, positions, token_ids, tables, block_size))
        return cls(steps, rows, tables, block_size, recurrences)

    def compact(self) -> "Batch":
        """Returns a copy with only the block tables that it uses, to be sent to another process."""
        steps = self.steps.copy()
        used = 1 + self.rows.places[1].max() // self.block_size
        steps["row"] = range(len(steps))
        return replace(self, steps=steps, tables=np.ascontiguousarray(self.tables[self.steps["row"], :used]))

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Chunk]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Chunk:  # type: ignore[override]
        row, start, count, outputs, forks = self.steps[index].tolist()
        end = count + int(self.steps["count"][:index].sum())
        return Chunk(
            self.rows.tokens[end - count : end].tolist(),
            start,
            self.tables[row, : -(-(start + count) // self.block_size)].tolist(),
            outputs,
            self.rows.places[0, end - forks : end].tolist(),
            self.recurrences[index] if self.recurrences else None,
        )
