"""The default policy. It plans from measured costs, and has no barrier between steps.

`make_plan` gives each sequence a speculation length, and says whether the verifier waits for drafts. Between
two plans, `_next_pass` decides each of the verifier's passes, and `_order_for` each of a drafter's calls.
docs/design/planner.md explains the whole.
"""

import math

from policies.adaptive.drafter_selection import DrafterSelection
from policies.adaptive.idle_drafting import catch_up, draft_ahead, look_up_prefixes, time_to_spare
from policies.adaptive.lengths import FEW_SEQUENCES, Mode
from policies.adaptive.plan import idle_plan, make_plan
from policies.adaptive.probing import Prober, end_probes
from policies.adaptive.row_selection import select_rows
from policies.adaptive.turns import DrafterTurns
from policies.policy import DraftOrder, LeaseOrder, Picks, PlanView, Policy
from policies.state.drafter import DrafterState
from policies.state.lane import LaneState
from policies.state.sequence import Sequence
from protocol.messages import DraftCall

# A plan takes a few tenths of a millisecond, so one every 0.1 s costs under 1% of a core. A slow model's plan
# stands for three rounds, as fewer bring too little new evidence.
_REPLAN_S = 0.1
_REPLAN_ROUNDS = 3
_MAX_REPLAN_FACTOR = 4  # While plans come out the same, that interval is doubled up to twice.
_MIN_GRACE_S = 0.02  # A draft that is late by a few of the operating system's time slices is still awaited.


class Adaptive(Policy):
    def __init__(self, state: LaneState) -> None:
        super().__init__(state)
        self._plan = idle_plan(state)
        self._planned_at = -math.inf
        self._planned_at_changes = -1
        self._replan_factor = 1
        self._selection = DrafterSelection(state)
        self._prober = Prober(state)
        self._turns = DrafterTurns(state, self._prober)

    # Planning.

    def run_deferred_work(self, now: float) -> None:
        interval_s = max(_REPLAN_S, _REPLAN_ROUNDS * self._plan.estimate.round_s)
        self._replan(now, max_age_s=self._replan_factor * interval_s)

    def _replan(self, now: float, max_age_s: float = math.inf) -> None:
        """Makes a new plan if the lane has changed, or if the plan is too old."""
        state, age_s = self.state, now - self._planned_at
        if self._planned_at_changes == state.changes and age_s < max_age_s:
            return
        self._planned_at = now
        self._planned_at_changes = state.changes
        for drafter in state.active_drafters:
            drafter.acceptance.age(age_s)
        old = self._plan.estimate
        self._plan = make_plan(state, self._selection.update(now), now)
        new = self._plan.estimate
        is_unchanged = old.mode is new.mode and old.pass_rows == new.pass_rows
        self._replan_factor = min(2 * self._replan_factor, _MAX_REPLAN_FACTOR) if is_unchanged else 1

    # The verifier.

    def _next_pass(self, now: float) -> LeaseOrder | None:
        """Decides the verifier's next pass. Returns None if a draft that the plan counts on has yet to come.

        Every running sequence is in the pass, with those of its draft tokens that pay for their rows. While
        the verifier is busy, this is the pass that follows if the drafts in flight are accepted.
        """
        awaited = self._awaited(now)
        for sequence in awaited:
            if self._lacks_next_draft(sequence, now):
                return None
        return LeaseOrder(select_rows(self.state, self._plan), set(awaited))

    def _awaited(self, now: float) -> list[Sequence]:
        """Returns the sequences whose drafts the verifier waits for."""
        if self.state.in_turns:
            return []  # The verifier has waited for the drafter's whole turn.
        on_time = {drafter.name for drafter in self.state.active_drafters if self._is_on_time(drafter, now)}
        awaited = [sequence for sequence in self._plan.speculating if sequence.progress.drafter in on_time]
        if self._plan.estimate.mode is not Mode.AHEAD:
            return awaited
        # A probe must be verified, and only the controller knows which branch a correction leads to. With few
        # sequences, a draft that is already on its way also brings more than a plain step would.
        are_few = len(self._plan.speculating) <= FEW_SEQUENCES
        return [
            sequence
            for sequence in awaited
            if sequence.plan.probing
            or sequence.draft.branches
            or (are_few and self._is_being_drafted(sequence))
        ]

    def _is_being_drafted(self, sequence: Sequence) -> bool:
        """Says whether a drafter's call in flight continues the sequence from tokens that still stand."""
        call = self.state.drafter_of(sequence).stage.call
        if not isinstance(call, DraftCall):
            return False
        for scheduled in call.scheduled:
            if scheduled.sequence == sequence.id and scheduled.length:
                return sequence.draft_kv.known >= scheduled.base + len(scheduled.tokens)
        return False

    def _lacks_next_draft(self, sequence: Sequence, now: float) -> bool:
        if in_flight := sequence.tokens_in_flight:
            return len(sequence.draft.tokens) <= in_flight
        return self._plan.needs_draft(sequence, now)

    def _is_on_time(self, drafter: DrafterState, now: float) -> bool:
        """Says whether a drafter is free, or is due within a round and not overdue."""
        stage = drafter.stage
        if not stage.is_responsive(now):
            return False
        return not stage.call or stage.due_at - self._plan.estimate.round_s < now < self.gives_up_at(drafter)

    def gives_up_at(self, drafter: DrafterState) -> float:
        """A draft may take twice its predicted time, and a round more."""
        predicted_s = drafter.stage.due_at - drafter.stage.sent_at
        return drafter.stage.due_at + predicted_s + max(self._plan.estimate.round_s, _MIN_GRACE_S)

    def _is_drafters_turn(self, now: float) -> bool:
        drafter = self.state.own_drafter
        if drafter.stage.call:
            return drafter.stage.is_responsive(now) and now < self.gives_up_at(drafter)
        return self._turns.begin(self._plan, now)

    def to_verify(self, now: float) -> Picks:
        self._replan(now)
        if self.state.in_turns and self._is_drafters_turn(now):
            return []
        self._turns.end()
        next_pass = self._next_pass(now)
        if not next_pass:
            return []
        end_probes(self._plan)
        return next_pass.picks

    def to_lease(self, now: float) -> LeaseOrder | None:
        # The drafter's turn comes next, or a probe does, and only a call can end either.
        if self.state.in_turns or any(sequence.plan.probing for sequence in self._plan.speculating):
            return None
        return self._next_pass(now)

    def runs_plainly(self, now: float) -> bool:
        self._replan(now)
        if self._plan.speculating:
            return False
        return not (self.state.in_turns and self._turns.is_wanted_unplanned(self._plan, now))

    # The drafters.

    def to_draft(self, now: float) -> DraftOrder | None:
        self._replan(now)
        if self.state.in_turns:
            return self._turns.take_order()
        for drafter in self.state.active_drafters:
            if drafter.stage.up and not drafter.stage.call and (order := self._order_for(drafter, now)):
                return order
        return None

    def _order_for(self, drafter: DrafterState, now: float) -> DraftOrder | None:
        """Decides a free drafter's next call: the planned drafts, or else work for its idle time."""
        state, plan = self.state, self._plan
        if picks := plan.missing_drafts(drafter, now):
            return DraftOrder(picks, math.inf, plan.thresholds, plan.longest_copy)
        if not state.verify.call or state.options.length == 0 or state.is_needed_for_prompts(drafter):
            return None
        spare_s = time_to_spare(state, drafter, plan, now)
        return (
            look_up_prefixes(state, drafter, plan, now)
            or catch_up(state, drafter, plan, now, spare_s)
            or draft_ahead(state, drafter, plan, now, spare_s)
            or self._prober.probe_beside(drafter, plan, now)
        )

    def view(self) -> PlanView:
        running = self.state.running
        if not running:
            return PlanView()
        return PlanView(
            batches=[list(running)],
            speculation_lengths={sequence.id: sequence.plan.length for sequence in running.values()},
            predicted_round_s=self._plan.estimate.round_s,
            in_turns=self.state.in_turns,
        )
