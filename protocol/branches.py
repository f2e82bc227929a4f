"""Drafting from corrections (Saguaro, arXiv 2603.03251). The real drafter and the simulator both use this.

A drafter that works ahead during the verifier's pass loses that work if a draft token is rejected. So it also
drafts branches: continuations of the tokens that the verifier is likeliest to write instead.

A call is answered in two parts. The first gives each draft one token, and with it the alternatives to that
token. Then each of the likeliest corrections gets a copy of its sequence, and all go on in the same passes.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from protocol.messages import (
    CONFIDENCE_SCALE,
    Branching,
    Correction,
    DraftCall,
    DraftSequence,
    DraftSource,
    Fork,
    ModelOutput,
)


class Branchable(Protocol):
    def history_since(self, sequence: int, position: int) -> list[int] | None:
        """Returns the sequence's tokens from this position on."""

    def branch_off(self, sequence: int, position: int) -> int | None:
        """Copies the sequence up to this position. Returns the copy's id, or None if that is costly."""


class _Branch(NamedTuple):
    parent: int
    path: list[int]  # The tokens from the first unverified position up to and including the correction.
    scheduled: DraftSequence


def _likeliest_corrections(branching: Branching, position: int, first: ModelOutput) -> list[Correction]:
    """Chooses among the controller's corrections and the alternatives to the first new token."""
    of_first_token = [
        Correction(position, fork.token, branching.bonus_reached * fork.confidence // CONFIDENCE_SCALE)
        for fork in first.forks
    ]
    likely = [
        correction
        for correction in (*branching.corrections, *of_first_token)
        if correction.probability >= branching.threshold
    ]
    return sorted(likely, key=attrgetter("probability"), reverse=True)[: branching.max_branches]


def _start_branches(stage: Branchable, parent: DraftSequence, first: ModelOutput) -> list[_Branch]:
    if not parent.branching:
        return []
    length = parent.base + len(parent.tokens)
    verified = length - parent.unsettled
    pending = stage.history_since(parent.sequence, verified) or []
    branches = []
    for correction in _likeliest_corrections(parent.branching, length, first):
        copy = stage.branch_off(parent.sequence, correction.position)
        if copy is not None:
            path = [*pending[: correction.position - verified], correction.token]
            scheduled = DraftSequence(
                copy, correction.position, [correction.token], 1, parent.branching.length, len(path)
            )
            branches.append(_Branch(parent.sequence, path, scheduled))
    return branches


def _after_first_token(scheduled: DraftSequence) -> DraftSequence:
    base = scheduled.base + len(scheduled.tokens) + 1
    return DraftSequence(scheduled.sequence, base, [], 1, scheduled.length - 1, scheduled.unsettled + 1)


def _concatenated(start: ModelOutput, rest: ModelOutput, max_length: int | None = None) -> ModelOutput:
    depth = len(start.tokens)
    tokens = (start.tokens + rest.tokens)[:max_length]
    forks = [Fork(depth + fork.depth, fork.token, fork.confidence) for fork in rest.forks]
    return replace(
        start,
        tokens=tokens,
        confidences=(start.confidences + rest.confidences)[:max_length],
        forks=start.forks + [fork for fork in forks if fork.depth < len(tokens)],
        sources=(start.sources.ljust(depth, bytes([DraftSource.MODEL])) + rest.sources)[:max_length],
    )


def _branch_output(branch: _Branch, rest: ModelOutput) -> ModelOutput:
    """Joins a branch's path to its draft.

    Copied tokens past the asked length are cut, as the drafter must compute all of a branch again if the
    branch is taken.
    """
    certain = bytes([CONFIDENCE_SCALE]) * len(branch.path)
    path = ModelOutput(branch.parent, 0, 0, branch.path, certain)
    return _concatenated(path, rest, len(branch.path) + branch.scheduled.length)


def answer_with_branches(
    call: DraftCall, stage: Branchable, draft: Callable[[DraftCall], list[ModelOutput]]
) -> tuple[list[ModelOutput], list[ModelOutput]]:
    """Returns the sequences' drafts, and the branches. Every sequence must be greedy or seeded."""
    one_token_each = [replace(scheduled, length=1) for scheduled in call.scheduled]
    firsts = draft(replace(call, scheduled=one_token_each, longest_copy=0))

    continued, branches = [], []
    for scheduled, first in zip(call.scheduled, firsts, strict=True):
        if first.tokens:
            continued.append(_after_first_token(scheduled))
            branches += _start_branches(stage, scheduled, first)
    if not continued:
        return firsts, []

    continued += [branch.scheduled for branch in branches]
    rests = {rest.sequence: rest for rest in draft(replace(call, scheduled=continued))}
    drafts = [_concatenated(first, rests[first.sequence]) if first.tokens else first for first in firsts]
    return drafts, [_branch_output(branch, rests[branch.scheduled.sequence]) for branch in branches]
