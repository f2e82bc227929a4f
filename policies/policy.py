"""A policy chooses who goes to each stage next. The scheduler does all the rest."""

import math
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from typing import Self

from policies.state.drafter import DrafterState
from policies.state.lane import Sequence, State
from protocol.messages import Branching, DraftThresholds, Fork

__all__ = ["DraftOrder", "Job", "LeaseOrder", "Picks", "PlanView", "Policy"]

Picks = list[tuple[Sequence, int]]
Job = Callable[[], Callable[[], None]]  # slow and pure; what it returns puts its result in place


class ForkedPick(tuple[Sequence, int]):
    """A pick for the verifier that brings forks. It unpacks like any other, to a sequence and a length."""

    forks: list[Fork]

    def __new__(cls, sequence: Sequence, length: int, forks: list[Fork]) -> Self:
        pick = super().__new__(cls, (sequence, length))
        pick.forks = forks
        return pick


def forks_of(pick: tuple[Sequence, int]) -> list[Fork]:
    return pick.forks if isinstance(pick, ForkedPick) else []


@dataclass(frozen=True)
class DraftOrder:
    picks: Picks  # each with the most tokens to draft
    catch_up_s: float = 0.3  # time for sequences that the drafter is far behind on
    floors: DraftThresholds = field(default_factory=DraftThresholds)
    longest_copy: int = 0  # as in DraftCall
    copy_only: frozenset[Sequence] = frozenset()  # picks that the model is to leave alone
    branching: Mapping[Sequence, Branching] = field(default_factory=dict)


@dataclass(frozen=True)
class LeaseOrder:
    picks: Picks  # each with how many draft tokens to verify, beyond those that the current pass can settle
    awaited: Container[Sequence] = ()  # the verifier is to stop, if the draft of one of these fails


@dataclass(frozen=True)
class PlanView:
    batches: list[list[int]] = field(default_factory=list)
    speculation_lengths: dict[int, int] = field(default_factory=dict)
    overlap: bool = False
    predicted_round_s: float | None = None
    in_turns: bool = False


class Policy:
    """On its own: continuous batching, no drafts, and a call for each pass."""

    def __init__(self, state: State) -> None:
        self.state = state

    def to_verify(self, now: float) -> Picks:
        """Asked when the verifier is free. Each pick comes with how many draft tokens to verify."""
        return [(sequence, 0) for sequence in self.state.running.values()]

    def to_draft(self, now: float) -> DraftOrder | None:
        """Asked when the drafter is free."""
        return None

    def order_for(self, drafter: DrafterState, now: float) -> DraftOrder | None:
        """The same for each of `state.team`. That is the lane's own drafter, unless the policy changes it."""
        return self.to_draft(now)

    def runs_plainly(self, now: float) -> bool:
        """Whether the verifier may give every sequence plain steps, until further notice."""
        return False

    def to_lease(self, now: float) -> LeaseOrder | None:
        """Failing that, asked while the verifier works: the pass that it may go on to."""
        return None

    def reflect(self, now: float) -> None:
        """A moment in which the verifier does not wait for the policy."""

    def job(self) -> Job | None:
        """Planning that must run outside the scheduler's loop."""
        return None

    def patience(self, drafter: DrafterState) -> float:
        """When the policy gives up on this drafter's call in flight, if that is before the deadline."""
        return math.inf

    def view(self) -> PlanView:
        running = self.state.running
        if not running:
            return PlanView()
        rows, context = len(running), sum(len(sequence.tokens) for sequence in running.values())
        seconds = self.state.verify.cost.of(rows, rows, context, context) + self.state.verify.wait_s
        return PlanView([list(running)], dict.fromkeys(running, 0), False, float(seconds))


class Autoregressive(Policy):
    def runs_plainly(self, now: float) -> bool:
        return True
