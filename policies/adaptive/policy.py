"""The default policy. It plans from measured costs, and has no barrier between steps.

The verifier waits only for drafts that the plan counts on. All else that the drafter does
(drafting ahead, catching up on prompts, probing) is fitted into the verifier's passes. Stages that share
a machine may take turns instead: the drafter then has one call between two of the verifier's.
"""

import math
from operator import attrgetter

from policies.adaptive.filling import Filling
from policies.adaptive.fleet import Fleet
from policies.adaptive.lengths import Choice
from policies.adaptive.plan import idle_plan, longest_draft, make_plan
from policies.adaptive.probing import PROBE_LENGTH, SHORTEST_CATCH_UP_S, Prober, end_probes
from policies.adaptive.spare_time import LONGEST_CATCH_UP_S, catch_up, draft_ahead, look_up_prefixes
from policies.adaptive.waiting import gains_in_flight, if_called_now
from policies.policy import DraftOrder, LeaseOrder, Picks, PlanView, Policy
from policies.state.drafter import DrafterState
from policies.state.lane import Sequence, State
from policies.state.sequence import OWN
from policies.state.stage import StageState
from protocol.messages import CONFIDENCE_SCALE

REPLAN_S, REPLAN_ROUNDS = 0.1, 3  # a plan stands for whichever is longer
_MOST_STEADINESS = 4  # and up to this many times as long, while plans keep coming out the same
_LEAST_PATIENCE_S = 0.02  # an operating system's hiccup is no reason to go on without a draft
_ASKING_SHARE = 0.04  # of a round, that may go on asking for copies alone

_served_at = attrgetter("progress.served_at")


def _may_copy(sequence: Sequence, now: float) -> bool:
    """Whether it is decoding with no help from the draft model."""
    unplanned = not (sequence.plan.length or sequence.draft.tokens or sequence.prefilling)
    return unplanned and sequence.progress.drafts_resume_at <= now and sequence.reach + 1 < sequence.limit


def _half(sequences: list[Sequence]) -> int:
    return (len(sequences) + 1) // 2


def _given_to(drafters: list[DrafterState], sequences: list[Sequence]) -> list[Sequence]:
    names = {drafter.name for drafter in drafters}
    return [sequence for sequence in sequences if sequence.progress.drafter in names]


class Adaptive(Policy):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._plan, self._prober = idle_plan(state), Prober(state)
        self._fleet = Fleet(state)
        self._planned_changes, self._planned_at = -1, -math.inf
        self._steadiness = 1
        self._awaited: dict[str, bool] = {}  # by drafter: whether the verifier waits for its call in flight
        self._turn: DraftOrder | None = None  # the drafter's, decided and not yet sent
        self._turn_is_taken = False  # since the verifier's last pass

    @property
    def choice(self) -> Choice:
        return self._plan.choice

    def reflect(self, now: float) -> None:
        self._replan(now, self._steadiness * max(REPLAN_S, REPLAN_ROUNDS * self.choice.round_s))

    def _replan(self, now: float, max_age_s: float = math.inf) -> None:
        state, age_s = self.state, now - self._planned_at
        if self._planned_changes != state.changes or age_s >= max_age_s:
            for drafter in state.team:
                drafter.acceptance.age(age_s)
            self._planned_changes, self._planned_at = state.changes, now
            earlier, self._plan = self.choice, make_plan(self._fleet.as_one_drafter(now), now)
            same = (earlier.mode, earlier.pass_rows) == (self.choice.mode, self.choice.pass_rows)
            self._steadiness = min(2 * self._steadiness, _MOST_STEADINESS) if same else 1

    def patience(self, drafter: DrafterState) -> float:
        return self._gives_up_at(drafter.stage)

    def _gives_up_at(self, draft: StageState) -> float:
        """A draft may take twice its predicted time, and a round more."""
        return draft.due_at + (draft.due_at - draft.sent_at) + max(self.choice.round_s, _LEAST_PATIENCE_S)

    def _awaiting_drafts(self, now: float) -> list[Sequence]:
        """The sequences that lack the draft planned for them, and could have it."""
        plan = self._plan
        # Below this the drafter would stop at once. A pass's price is shared by all that are in it.
        floor = (plan.floors.token + plan.floors.model / max(len(plan.speculating), 1)) / CONFIDENCE_SCALE
        return [
            sequence
            for sequence in plan.speculating
            if sequence.progress.verifying is None
            and len(sequence.draft.tokens) < sequence.plan.length
            and sequence.draft.requested_at < len(sequence.tokens)
            and sequence.reach + 1 < sequence.limit
            and sequence.progress.drafts_resume_at <= now
            and (sequence.draft_lag <= plan.max_lag or self.state.in_turns)
            and not sequence.prefilling
            and (not sequence.draft.tokens or sequence.draft.survival >= floor)
        ]

    def _is_near(self, draft: StageState, now: float) -> bool:
        """Whether it is free, or due within a round and not overdue."""
        due_soon = not draft.call or draft.due_at - self.choice.round_s < now < self._gives_up_at(draft)
        return due_soon and draft.answers(now)

    def _near_drafters(self, now: float) -> list[DrafterState]:
        return [drafter for drafter in self.state.team if self._is_near(drafter.stage, now)]

    def _ready_half(self, awaiting: list[Sequence]) -> list[Sequence]:
        """The next pass in overlapped mode: the longest-waiting half with drafts, and all that want none."""
        left_out = set(awaiting)
        ready = sorted((s for s in self._plan.speculating if s not in left_out), key=_served_at)
        left_out.update(ready[_half(self._plan.speculating) :])
        return [sequence for sequence in self.state.running.values() if sequence not in left_out]

    def _lengths(self, awaiting: list[Sequence]) -> Picks:
        return [(s, longest_draft(s, self._plan, self.state) - len(s.draft.tokens)) for s in awaiting]

    def _asking_is_cheap(self) -> bool:
        draft, verify = self.state.draft, self.state.verify
        return draft.link_s + verify.link_s - verify.wait_s < _ASKING_SHARE * self.choice.round_s

    def _next_turn(self, now: float) -> DraftOrder | None:
        """The planned drafts. Other sequences get what can be copied, if asking costs little."""
        state, plan = self.state, self._plan
        picks, copy_only = self._lengths(self._awaiting_drafts(now)), []
        if state.options.length is None:
            if probed := self._prober.probe_in_turn(plan, now):
                picks.append((probed, PROBE_LENGTH))
            if picks or self._asking_is_cheap():
                copy_only = [s for s in state.running.values() if s is not probed and _may_copy(s, now)]
        picks += [(sequence, state.options.max_length) for sequence in copy_only]
        order = DraftOrder(picks, LONGEST_CATCH_UP_S, plan.floors, plan.longest_copy, frozenset(copy_only))
        return order if picks else None

    def _is_the_drafters_turn(self, now: float) -> bool:
        if self.state.draft.call:
            return now < self._gives_up_at(self.state.draft) and self.state.drafter_answers(now)
        if self.state.draft.up and not self._turn_is_taken:
            self._turn, self._turn_is_taken = self._next_turn(now), True
        return self._turn is not None

    def to_verify(self, now: float) -> Picks:
        self._replan(now)
        if self.state.in_turns and self._is_the_drafters_turn(now):
            return []
        self._turn, self._turn_is_taken = None, False
        batch, awaiting = list(self.state.running.values()), []
        if not self.state.in_turns and (near := self._near_drafters(now)):
            awaiting = _given_to(near, self._awaiting_drafts(now))
            if self.choice.overlap:
                batch, awaiting = self._ready_half(awaiting), []
        if (fixed := self.state.options.length) is not None:
            return (
                [] if awaiting else [(sequence, min(len(sequence.draft.tokens), fixed)) for sequence in batch]
            )
        filling = Filling(batch, self.state, self.choice.rate, self._plan.context)
        if awaiting and self._worth_waiting(awaiting, filling, now):
            return []
        end_probes(batch)
        return filling.take()

    def runs_plainly(self, now: float) -> bool:
        self._replan(now)
        state, plan = self.state, self._plan
        if plan.speculating:
            return False
        has_turns = state.in_turns and state.draft.up and state.options.length is None
        return not has_turns or not (self._asking_is_cheap() or self._prober.due_in_turn(plan, now))

    def to_lease(self, now: float) -> LeaseOrder | None:
        """The pass that `to_verify` would choose, where that does not hang on a draft that is yet to come."""
        state, speculating = self.state, self._plan.speculating
        if state.in_turns:
            return None
        batch, awaited = list(state.running.values()), []
        if near := self._near_drafters(now):
            if self.choice.overlap:
                in_the_pass = [sequence for sequence in speculating if sequence.in_the_pass]
                batch = self._ready_half(_given_to(near, self._awaiting_drafts(now)) + in_the_pass)
                awaited = [sequence for sequence in batch if sequence.plan.length]
            elif self.choice.mode != "ahead" or any(drafter.stage.call for drafter in near):
                awaited = _given_to(near, speculating)
            else:  # the verifier does not know the branches
                awaited = [sequence for sequence in speculating if sequence.draft.branches]
            ready = all(len(sequence.draft.tokens) > sequence.in_the_pass for sequence in awaited)
            if not ready or (self.choice.overlap and not awaited):
                return None
        if any(sequence.plan.probing for sequence in speculating):
            return None
        if (fixed := state.options.length) is None:
            return LeaseOrder(
                Filling(batch, state, self.choice.rate, self._plan.context).take(), set(awaited)
            )
        return LeaseOrder(
            [(s, min(max(len(s.draft.tokens) - s.in_the_pass, 0), fixed)) for s in batch], set(awaited)
        )

    def _worth_waiting(self, awaiting: list[Sequence], filling: Filling, now: float) -> bool:
        """If not, these sequences take a plain step, during which the drafters work ahead for them."""
        state = self.state
        shares = {drafter: own for drafter in state.team if (own := _given_to([drafter], awaiting))}
        busy = [drafter for drafter in shares if drafter.stage.call]
        if any(self._awaited.get(each.name) for each in busy) or any(s.plan.probing for s in awaiting):
            return True
        for drafter in busy:
            coming = gains_in_flight(drafter, shares[drafter])
            if coming and filling.worth_of(coming) > drafter.stage.due_at - now:
                return True
        if self.choice.mode == "ahead":
            return False
        if not filling:  # the pass would have no draft at all, which the plan found to be worse
            return True
        offers = [if_called_now(drafter, own, self._plan, now) for drafter, own in shares.items()]
        gains = [gain for own, _ in offers for gain in own]
        return filling.worth_of(gains) > max(seconds for _, seconds in offers)

    def order_for(self, drafter: DrafterState, now: float) -> DraftOrder | None:
        self._replan(now)
        if self.state.in_turns:
            order, self._turn = self._turn, None
            return order if drafter.name == OWN else None
        state, plan = self.state.seen_by(drafter), self._plan
        awaiting = _given_to([drafter], self._awaiting_drafts(now))
        self._awaited[drafter.name] = bool(awaiting)
        if awaiting:
            if self.choice.overlap:
                awaiting = sorted(awaiting, key=_served_at)[: _half(_given_to([drafter], plan.speculating))]
            return DraftOrder(self._lengths(awaiting), math.inf, plan.floors, plan.longest_copy)
        if not state.verify.call or state.options.length == 0:
            return None
        spare_s = state.verify.due_at - now - state.draft.link_s
        if not plan.speculating:  # nobody will be waiting for the drafter when the pass ends
            spare_s = min(max(spare_s, SHORTEST_CATCH_UP_S), LONGEST_CATCH_UP_S)
        return (
            look_up_prefixes(state, plan, now)
            or catch_up(state, plan, now, spare_s)
            or draft_ahead(state, plan, now, spare_s)
            or self._prober.probe(state, plan, now)
        )

    def view(self) -> PlanView:
        running = self.state.running
        if not running:
            return PlanView()
        batches = [list(running)]
        if self.choice.overlap:
            in_the_pass = [
                id_ for id_, sequence in running.items() if sequence.progress.verifying is not None
            ]
            the_others = [id_ for id_, sequence in running.items() if sequence.progress.verifying is None]
            batches = [half for half in (in_the_pass, the_others) if half]
        lengths = {id_: sequence.plan.length for id_, sequence in running.items()}
        return PlanView(batches, lengths, self.choice.overlap, self.choice.round_s, self.state.in_turns)
