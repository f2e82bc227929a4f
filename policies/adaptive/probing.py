"""Probes keep the acceptance rate up to date while nothing is speculated, so that speculation can return.

A probe is a short draft for one sequence. Its cost is kept to a share of the time. The shares are judgements
of what nobody would notice.
"""

from operator import attrgetter
from typing import NamedTuple

from policies.adaptive.idle_drafting import MIN_CATCH_UP_S
from policies.adaptive.plan import Plan
from policies.policy import MAX_CATCH_UP_S, DraftOrder, Pick
from policies.state.drafter import DrafterState
from policies.state.lane import LaneState
from policies.state.sequence import Sequence
from protocol.messages import HOLD_S

PROBE_LENGTH = 3  # This many draft tokens outlast the verifier's next step or two.
# Side by side, probes take this share of the drafter's time, and this of the verifier's through contention.
_DRAFTER_SHARE = 0.05
_VERIFIER_SHARE = 0.005
_TURN_SHARE = 0.015  # In turns, they take this share of all the time.
_NEAR_LAG_FACTOR = 4  # Sequences within this many times the plan's `max_lag` are all cheap enough to probe.
# The verifier waits for a sampled probe. That costs the lease's end, the draft's reply and the next call.
_AWAITED_ROUND_TRIPS = 3


class _DueProbe(NamedTuple):
    sequence: Sequence
    seconds: float


class Prober:
    def __init__(self, state: LaneState) -> None:
        self._state = state
        self._next_at = 0.0
        self._budget_s = 0.0  # In turns, the time for a probe is saved up first.
        self._budget_counted_at = 0.0

    def probe_beside(self, drafter: DrafterState, plan: Plan, now: float) -> DraftOrder | None:
        """Drafts beside a plain step, if a probe is due. The verifier's own tokens then test it for free."""
        if now < self._next_at:
            return None
        undrafted = [
            sequence
            for sequence in self._state.sequences_of(drafter)
            if not sequence.plan.length and not sequence.draft.tokens and sequence.may_be_drafted(now)
        ]
        if not undrafted:
            return None

        def priority(sequence: Sequence) -> tuple[int, int]:
            """The nearest sequence comes first. Among near ones, it is that with the oldest draft."""
            tokens_since_drafted = len(sequence.tokens) - sequence.draft.drafted_at
            return max(sequence.draft_lag, _NEAR_LAG_FACTOR * plan.max_lag), -tokens_since_drafted

        sequence, cost = min(undrafted, key=priority), drafter.stage.cost
        catch_up_s = min(sequence.draft_lag * cost.row_seconds(plan.context), MIN_CATCH_UP_S)
        probe_s = catch_up_s + PROBE_LENGTH * cost.one_row_s
        interval_s = probe_s * max(1 / _DRAFTER_SHARE, drafter.contention.rate / _VERIFIER_SHARE)
        # A drafter without a model takes no time, but nothing new is heard from the verifier within HOLD_S.
        self._next_at = now + max(interval_s, HOLD_S)
        if not sequence.request.sampling.deterministic:
            # A token that is drawn at random shows its worth only when it is verified.
            sequence.plan.length = 1
            sequence.plan.probing = True
            plan.speculating.append(sequence)
            self._next_at += _AWAITED_ROUND_TRIPS * drafter.stage.link_s / _DRAFTER_SHARE
        return DraftOrder([Pick(sequence, PROBE_LENGTH)], MIN_CATCH_UP_S)

    def due_in_turn(self, plan: Plan, now: float) -> _DueProbe | None:
        """Adds the time since the last call to the budget. Returns a probe if the budget covers one."""
        state, draft = self._state, self._state.own_drafter.stage
        elapsed_s = max(now - self._budget_counted_at, 0)
        self._budget_counted_at = now
        if plan.drafting_pays:
            return None
        # A longer silence than two rounds, or than a verifier holds its replies for, is an idle spell.
        busy_s = min(elapsed_s, max(2 * plan.estimate.round_s, 1.5 * HOLD_S))
        self._budget_s = min(self._budget_s + _TURN_SHARE * busy_s, MAX_CATCH_UP_S)

        sequence = min(state.running.values(), key=attrgetter("draft_lag"))
        if sequence.prefilling or sequence.draft.tokens or not sequence.may_be_drafted(now):
            return None
        probe_s = (
            sequence.draft_lag * draft.cost.row_seconds(plan.context) + PROBE_LENGTH * draft.cost.one_row_s
        )
        probe_s += draft.link_s + state.verify.call_overhead_s
        return _DueProbe(sequence, probe_s) if probe_s <= self._budget_s else None

    def probe_in_turn(self, plan: Plan, now: float) -> Sequence | None:
        """Returns the sequence to probe in the drafter's turn, if there is one, and charges the budget."""
        due = self.due_in_turn(plan, now)
        if not due:
            return None
        self._budget_s -= due.seconds
        return due.sequence


def end_probes(plan: Plan) -> None:
    """Ends the probes whose draft tokens are about to be verified."""
    for sequence in plan.speculating:
        if sequence.plan.probing and sequence.draft.tokens:
            sequence.plan.length = 0
            sequence.plan.probing = False
