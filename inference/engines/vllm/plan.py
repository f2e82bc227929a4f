"""A pass as it is sent to vLLM's workers. It holds only what they do not have yet."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from inference.engines.interface import Chunk
from protocol import agreement

GGUF_FORMAT = "tandem_gguf"
_RECENT_BLOCKS = 4  # between passes, a block table changes in no more than these last ones, as a rule


class Layout(NamedTuple):
    blocks: int
    block_size: int
    context: int
    dtype: str


class Seat(NamedTuple):
    """One sequence's part of a pass."""

    table: int  # which of the workers' block tables is its own
    start: int  # the position of its first token
    tokens: list[int]


class PassPlan(NamedTuple):
    """Plain lists: between passes the CPU's caches are cold, and for so few numbers numpy is slower."""

    seats: list[Seat]
    changes: list[tuple[int, int, list[int]]]  # a table, and its new blocks from some place on
    wanted: list[int]  # the rows whose logits are to be given, in that order


class Planner:
    """Keeps a copy of the workers' block tables, so as to send only changes."""

    def __init__(self, tables: int) -> None:
        # By the id of a list of blocks, the longest unused first. An id only makes a match likely.
        self._copies: OrderedDict[int, tuple[int, list[int]]] = OrderedDict(
            (-1 - at, (at, [])) for at in range(tables)
        )

    def forget(self) -> None:
        """After a failure, when it is not known what the workers have."""
        for _, copy in self._copies.values():
            copy.clear()

    def _table(self, blocks: list[int], changes: list[tuple[int, int, list[int]]]) -> int:
        table, copy = self._copies.pop(id(blocks) if id(blocks) in self._copies else next(iter(self._copies)))
        self._copies[id(blocks)] = table, copy
        if copy != blocks:
            old = max(min(len(copy), len(blocks)) - _RECENT_BLOCKS, 0)
            same = old + agreement(copy[old:], blocks[old:]) if copy[:old] == blocks[:old] else 0
            copy[same:] = blocks[same:]
            changes.append((table, same, blocks[same:]))
        return table

    def plan(self, chunks: Sequence[Chunk]) -> PassPlan:
        # Some attention backends want the shortest chunks first, and those with no context last.
        order = sorted(range(len(chunks)), key=lambda at: (not chunks[at].start, len(chunks[at].tokens)))
        ordered = [chunks[at] for at in order]
        changes: list[tuple[int, int, list[int]]] = []
        seats = [Seat(self._table(chunk.blocks, changes), chunk.start, chunk.tokens) for chunk in ordered]
        ends = dict(zip(order, accumulate(len(seat.tokens) for seat in seats), strict=True))
        wanted = [row for at, chunk in enumerate(chunks) for row in range(ends[at] - chunk.outputs, ends[at])]
        return PassPlan(seats, changes, wanted)
