"""How an engine keeps the state of recurrent layers, which can't be rolled back by dropping KV blocks.

Each sequence has one *slot*. The slot holds the state after the last *settled* token, which is one that can
no longer be rejected. It also holds a *tape* of the recurrent layers' inputs for the tokens since then. A
pass replays the tape up to the start of its chunk, with the same arithmetic as before, and continues from
there. So to reject a token is just to overwrite a line of the tape.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from protocol.messages import MAX_DRAFT_LENGTH

UNSETTLED = MAX_DRAFT_LENGTH + 8  # the most tokens that a tape holds beyond the state


class Save(NamedTuple):
    """A request to copy the state after `position` tokens into `slot`."""

    position: int
    slot: int


class Recurrence(NamedTuple):
    """How a chunk uses the slots.

    For a chunk from `start` to `end`, held ≤ start, and held ≤ settled ≤ end ≤ settled + UNSETTLED.
    """

    slot: int
    held: int  # how many tokens the slot's state covers before the pass. If 0, its content is ignored
    settled: int  # how many tokens it covers after the pass
    saves: Sequence[Save] = ()  # states to copy into other slots, from positions after `held`


def tape_rows(taps: int) -> int:
    """Returns the length of a tape, which is a ring buffer indexed by position.

    Besides the unsettled tokens, it holds the taps − 1 earlier inputs that the convolution needs.
    """
    return UNSETTLED + taps - 1


@runtime_checkable
class HasSlots(Protocol):
    """An engine that keeps recurrent states."""

    copy_slot: Callable[[int, int], None]  # copy_slot(source, target)
