"""How an engine keeps the state of recurrent layers, which can't be rolled back by forgetting blocks.

A sequence has one *slot*. It holds the state at the last settled token, and a *tape* of those layers' inputs
for the tokens since. A pass replays the tape up to where its chunk starts, by the same arithmetic as before,
and goes on from there. So a rejected token is just a line of the tape that is written over.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from protocol.messages import MAX_DRAFT_LENGTH

UNSETTLED = MAX_DRAFT_LENGTH + 8  # the most tokens that a tape holds beyond the state


class Save(NamedTuple):
    position: int  # the state after this many tokens
    slot: int  # goes here


class Recurrence(NamedTuple):
    """A chunk's use of the slots. held ≤ its start, and held ≤ settled ≤ its end ≤ settled + UNSETTLED."""

    slot: int
    held: int  # the tokens that the slot's state has taken in. With none, its content does not matter
    settled: int  # the same, after the pass
    saves: Sequence[Save] = ()  # copies for other slots, from beyond `held`


def tape_rows(taps: int) -> int:
    """A tape is a ring, by position. The convolution also needs the taps − 1 inputs before the state."""
    return UNSETTLED + taps - 1


@runtime_checkable
class HasSlots(Protocol):
    copy_slot: Callable[[int, int], None]  # from, to
