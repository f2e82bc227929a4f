"""A pass as arrays. It also reads as a list of chunks, for an engine that prefers those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from inference.engines.interface import BLOCK, Chunk
from inference.engines.recurrence import Recurrence
from inference.kernels.compiling import Array, kernel

# One sequence's part of a pass, as in Chunk. `row` is its place in the tables.
STEP = np.dtype([(name, "i8") for name in ("row", "start", "count", "outputs", "forks")])
NO_FORKS = np.empty(0, np.int64)


class Rows(NamedTuple):
    """A ragged batch, laid out flat."""

    tokens: Array
    places: Array  # [(position, place in its block table), row]: they differ for forks
    slots: Array  # where each row's KV goes: block * block size + offset
    wanted: Array  # the rows whose logits are returned


class HiddenSlots(NamedTuple):
    """For a draft head's pass: places among its verifier's hidden states."""

    read: Array  # one a row
    written: Array  # one for each row whose logits are wanted


@kernel
def lay_out(steps: Array, forks: Array, text: Array, tables: Array, block_size: int) -> tuple[Array, ...]:
    """The fields of Rows. `forks` has the position of each fork, step after step."""
    rows = outputs = 0
    for step in steps:
        rows, outputs = rows + step.count, outputs + step.outputs
    tokens, slots = np.empty(rows, np.int64), np.empty(rows, np.int64)
    places, wanted = np.empty((2, rows), np.int64), np.empty(outputs, np.int64)
    row = output = fork = 0
    for step in steps:
        end = step.start + step.count
        for place in range(step.start, end):
            tokens[row] = text[step.row, place]
            slots[row] = tables[step.row, place // block_size] * block_size + place % block_size
            places[0, row] = places[1, row] = place
            if place >= end - step.forks:
                places[0, row] = forks[fork]
                fork += 1
            if place >= end - step.outputs:
                wanted[output] = row
                output += 1
            row += 1
    return tokens, places, slots, wanted


@dataclass(slots=True)
class Batch(Sequence[Chunk]):
    steps: Array  # of STEP
    rows: Rows
    tables: Array  # [a step's row, block]
    block_size: int
    recurrences: Sequence[Recurrence] = ()  # one a step, for a model with recurrent layers
    device_tokens: Any = None  # if given, a tensor that stands for `rows.tokens`, which the host lacks
    hidden_slots: HiddenSlots | None = None

    @classmethod
    def of(cls, chunks: Sequence[Chunk], block_size: int = BLOCK) -> "Batch":
        """By default a chunk has the slot of its place in the batch, and all of its tokens are settled."""
        if isinstance(chunks, Batch):
            return chunks
        longest = max(chunk.start + len(chunk.tokens) for chunk in chunks)
        text = np.zeros((len(chunks), longest), np.int32)
        tables = np.zeros((len(chunks), -(-longest // block_size)), np.int64)
        steps, recurrences = np.empty(len(chunks), STEP), []
        for row, (tokens, start, blocks, outputs, forks, recurrence) in enumerate(chunks):
            end = start + len(tokens)
            used = -(-end // block_size)
            text[row, start:end], tables[row, :used] = tokens, blocks[:used]
            steps[row] = row, start, len(tokens), outputs, len(forks)
            recurrences.append(recurrence or Recurrence(row, held=start, settled=end))
        positions = np.array([position for chunk in chunks for position in chunk.forks], np.int64)
        rows = Rows(*lay_out(steps, positions, text, tables, block_size))
        return cls(steps, rows, tables, block_size, recurrences)

    def compact(self) -> "Batch":
        """With only its own part of the tables, to be sent to another process."""
        steps, used = self.steps.copy(), 1 + self.rows.places[1].max() // self.block_size
        steps["row"] = range(len(steps))
        return replace(self, steps=steps, tables=np.ascontiguousarray(self.tables[self.steps["row"], :used]))

    def __len__(self) -> int:
        return len(self.steps)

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
