"""The interface of a policy, which chooses what each stage does next. The scheduler does all the rest."""

import math
from collections import abc
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from policies.state.drafter import DrafterState
from policies.state.lane import LaneState
from policies.state.sequence import Sequence
from protocol.messages import Branching, DraftThresholds, Fork

__all__ = ["DraftOrder", "Job", "LeaseOrder", "Pick", "Picks", "PlanView", "Policy"]

# A drafter's call spends at most this long on prompts that it is behind on, so that it is soon free when a
# draft is wanted. This is a few passes of a verifier on a CPU.
MAX_CATCH_UP_S = 0.3


class Pick(NamedTuple):
    """A sequence that a policy has chosen for a call, with how many tokens to draft or to verify."""

    sequence: Sequence
    length: int
    forks: abc.Sequence[Fork] = ()  # The verifier also tries these alternatives to the draft tokens.


# A pick with no forks may be written as a plain pair.
Picks = abc.Sequence[Pick | tuple[Sequence, int]]
# A job is slow planning, which runs on another thread and changes nothing. It returns a function that puts
# its result in place.
Job = Callable[[], Callable[[], None]]


@dataclass(frozen=True)
class DraftOrder:
    """One call of a drafter. All the picked sequences must be assigned to that drafter."""

    picks: Picks
    catch_up_s: float = MAX_CATCH_UP_S  # The time for sequences that the drafter is far behind on.
    thresholds: DraftThresholds = field(default_factory=DraftThresholds)
    longest_copy: int = 0  # Copied tokens may extend a draft up to this length.
    copy_only: frozenset[Sequence] = frozenset()  # The draft model does not run for these picks.
    branching: Mapping[Sequence, Branching] = field(default_factory=dict)


@dataclass(frozen=True)
class LeaseOrder:
    """The verifier's next pass. Each length counts the draft tokens after those in the current pass."""

    picks: Picks
    awaited: Container[Sequence] = ()  # The verifier stops if the draft of one of these is rejected.


@dataclass(frozen=True)
class PlanView:
    """A policy's current plan, as /status shows it."""

    batches: list[list[int]] = field(default_factory=list)
    speculation_lengths: dict[int, int] = field(default_factory=dict)
    overlap: bool = False  # One batch is drafted while another is verified.
    predicted_round_s: float | None = None
    in_turns: bool = False


class Policy:
    """The base class does continuous batching with no drafts, and calls for each pass."""

    def __init__(self, state: LaneState) -> None:
        self.state = state

    def to_verify(self, now: float) -> Picks:
        """Chooses the verifier's next pass, or nothing to make it wait. It is asked when that is free."""
        return [Pick(sequence, 0) for sequence in self.state.running.values()]

    def to_draft(self, now: float) -> DraftOrder | None:
        """Chooses a free drafter's next call. It is asked until it returns None or all drafters are busy."""
        return None

    def runs_plainly(self, now: float) -> bool:
        """Says whether the verifier may decode every sequence without drafts, until further notice."""
        return False

    def to_lease(self, now: float) -> LeaseOrder | None:
        """Chooses the pass that a busy verifier may go on to. It is asked unless `runs_plainly` holds."""
        return None

    def run_deferred_work(self, now: float) -> None:
        """Does work that can wait. It is called while the verifier is busy, so it delays no pass."""

    def job(self) -> Job | None:
        """Returns planning that is too slow for the scheduler's loop, if there is any."""
        return None

    def gives_up_at(self, drafter: DrafterState) -> float:
        """Returns the time at which the policy stops waiting for this drafter's call in flight."""
        return math.inf

    def view(self) -> PlanView:
        running = self.state.running
        if not running:
            return PlanView()
        round_s = self.state.verify.plain_round_s(len(running), self.state.mean_length)
        return PlanView([list(running)], dict.fromkeys(running, 0), predicted_round_s=round_s)


class Autoregressive(Policy):
    """Plain decoding, in which the verifier runs on under a lease."""

    def runs_plainly(self, now: float) -> bool:
        return True
