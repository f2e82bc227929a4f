"""Drafting from corrections, so that a rejection need not waste the drafter's work ahead (Saguaro, arXiv
2603.03251). The drafter and the simulator both go by this.

A call is answered in two parts. The first gives each draft one token, and with it the alternatives to that
token. Then the likeliest corrections each get a copy of their sequence, and all go on in the same passes.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from protocol.messages import (
    CONFIDENCE_SCALE,
    Correction,
    DraftCall,
    DraftSequence,
    DraftSource,
    Fork,
    ModelOutput,
)


class Branchable(Protocol):
    def history_since(self, sequence: int, position: int) -> list[int] | None: ...

    def branch_off(self, sequence: int, position: int) -> int | None:
        """The id of a new sequence with this one's tokens up to there. None if that would not come cheap."""


class _Branch(NamedTuple):
    parent: int
    path: list[int]  # from the first unsettled position, to the correction
    feed: DraftSequence


def _corrections(feed: DraftSequence, first: ModelOutput) -> list[Correction]:
    if not (asked := feed.branching):
        return []
    position = feed.base + len(feed.tokens)
    found = [
        Correction(position, fork.token, asked.reached * fork.chance // CONFIDENCE_SCALE)
        for fork in first.forks
    ]
    likely = [each for each in (*asked.corrections, *found) if each.chance >= asked.floor]
    return sorted(likely, key=attrgetter("chance"), reverse=True)[: asked.most]


def _branches(stage: Branchable, feed: DraftSequence, first: ModelOutput) -> list[_Branch]:
    settled, branches = feed.base + len(feed.tokens) - feed.unsettled, []
    pending = stage.history_since(feed.sequence, settled) or []
    for position, token in map(attrgetter("position", "token"), _corrections(feed, first)):
        if feed.branching and (copy := stage.branch_off(feed.sequence, position)) is not None:
            path = [*pending[: position - settled], token]
            own = DraftSequence(copy, position, [token], 1, feed.branching.length, len(path))
            branches.append(_Branch(feed.sequence, path, own))
    return branches


def _joined(start: ModelOutput, rest: ModelOutput, most: int | None = None) -> ModelOutput:
    depth, tokens = len(start.tokens), (start.tokens + rest.tokens)[:most]
    forks = [Fork(depth + fork.depth, fork.token, fork.chance) for fork in rest.forks]
    return replace(
        start,
        tokens=tokens,
        chances=(start.chances + rest.chances)[:most],
        forks=start.forks + [fork for fork in forks if fork.depth < len(tokens)],
        sources=(start.sources.ljust(depth, bytes([DraftSource.MODEL])) + rest.sources)[:most],
    )


def answer_with_branches(
    call: DraftCall, stage: Branchable, answer: Callable[[DraftCall], list[ModelOutput]]
) -> tuple[list[ModelOutput], list[ModelOutput]]:
    """The feeds' outcomes, and the branches. No feed's tokens may be drawn at random."""
    firsts = answer(
        replace(call, scheduled=[replace(feed, length=1) for feed in call.scheduled], longest_copy=0)
    )
    begun = [(feed, first) for feed, first in zip(call.scheduled, firsts, strict=True) if first.tokens]
    branches = [branch for feed, first in begun for branch in _branches(stage, feed, first)]
    going_on = [
        DraftSequence(
            feed.sequence, feed.base + len(feed.tokens) + 1, [], 1, feed.length - 1, feed.unsettled + 1
        )
        for feed, _ in begun
    ]
    feeds = going_on + [branch.feed for branch in branches]
    rests = {rest.sequence: rest for rest in answer(replace(call, scheduled=feeds))} if feeds else {}
    outcomes = [_joined(first, rests[first.sequence]) if first.tokens else first for first in firsts]
    # Copies could run on, but the drafter would have to read them all again if the branch is taken.
    return outcomes, [
        _joined(
            ModelOutput(parent, 0, 0, path, bytes([CONFIDENCE_SCALE]) * len(path)),
            rests[feed.sequence],
            len(path) + feed.length,
        )
        for parent, path, feed in branches
    ]
