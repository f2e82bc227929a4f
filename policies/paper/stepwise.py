"""Runs the paper's policy or one of its baselines live: fixed batches that advance one step at a time."""

from collections.abc import Callable

import numpy as np

from policies.names import PolicyName
from policies.paper.models import MAX_OUTPUT, System
from policies.paper.plan import plan
from policies.policy import DraftOrder, Job, Pick, Picks, PlanView, Policy
from policies.state.lane import LaneState

_PLANNED_STEPS = 32  # This many evenly spaced decoding steps stand for all, so that planning stays quick.


def _needs_draft(pick: Pick, now: float) -> bool:
    sequence = pick.sequence
    has_room = sequence.length_with_draft + 1 < sequence.limit
    return has_room and len(sequence.draft.tokens) < pick.length and sequence.may_be_drafted(now)


class Stepwise(Policy):
    """In each step, every batch is drafted and then verified, in order.

    The next step begins when the last batch is verified. A sequence joins between two steps, once a plan
    includes it.
    """

    def __init__(self, state: LaneState, name: PolicyName) -> None:
        super().__init__(state)
        self._name = name
        self._is_pipelined = name != "no-pipeline"
        self._plan = PlanView()
        self._is_planning = False
        # The current step has these batches. So many of them have been sent to each stage.
        self._batches: list[list[Pick]] = []
        self._drafted = 0
        self._verified = 0

    def job(self) -> Job | None:
        state = self.state
        if self._is_planning or state.running.keys() <= self._plan.speculation_lengths.keys():
            return None
        self._is_planning = True
        # The job runs on another thread, so all that it needs is copied here.
        ids = list(state.running)
        options = state.options
        acceptance_rate = state.own_drafter.acceptance.rate
        inputs = np.array([len(sequence.tokens) for sequence in state.running.values()])
        output = min(
            max(sequence.limit - len(sequence.tokens) for sequence in state.running.values()), MAX_OUTPUT
        )
        draft, verify = state.own_drafter.stage, state.verify
        runtimes = [stage.cost.runtime(stage.shape, int(inputs.mean())) for stage in (draft, verify)]
        # A sequence too long for the drafter is still served, so it must not make planning fail.
        kv_tokens = max(draft.capacity.blocks * draft.capacity.block_size, inputs.max() + output)
        system = System(draft.shape, verify.shape, runtimes[0], runtimes[1], kv_tokens)

        def solve() -> Callable[[], None]:
            best = plan(
                system,
                inputs,
                acceptance_rate,
                self._name,
                max_output=output,
                length=options.length,
                max_length=options.max_length,
                resolution=_PLANNED_STEPS,
            )
            view = PlanView(
                batches=[[ids[row] for row in batch] for batch in best.batches],
                speculation_lengths=dict.fromkeys(ids, best.speculation_length),
                overlap=self._is_pipelined and len(best.batches) > 1,
                predicted_round_s=best.inference_s() / best.steps.needed(output),
            )
            return lambda: self._adopt(view)

        return solve

    def _adopt(self, view: PlanView) -> None:
        self._plan = view
        self._is_planning = False

    def _still_running(self, index: int) -> list[Pick]:
        return [pick for pick in self._batches[index] if pick.sequence.id in self.state.running]

    def _is_step_over(self) -> bool:
        return self._verified == len(self._batches)

    def _begin_step(self) -> None:
        view, running = self.view(), self.state.running
        self._batches = [
            [Pick(running[id_], view.speculation_lengths[id_]) for id_ in batch] for batch in view.batches
        ]
        self._drafted = self._verified = 0

    def _awaits_drafts(self, batch: list[Pick], now: float) -> bool:
        draft = self.state.own_drafter.stage
        batches_back = self._drafted - 1 if draft.call else self._drafted
        if batches_back > self._verified or not draft.is_responsive(now):
            return False
        return any(_needs_draft(pick, now) for pick in batch)

    def to_verify(self, now: float) -> Picks:
        if self._is_step_over():
            self._begin_step()
        while not self._is_step_over():
            batch = self._still_running(self._verified)
            if self._awaits_drafts(batch, now):
                break
            self._verified += 1
            self._drafted = max(self._drafted, self._verified)
            if batch:
                return [
                    Pick(sequence, min(length, len(sequence.draft.tokens))) for sequence, length, _ in batch
                ]
            if self._is_step_over():
                self._begin_step()
        return []

    def to_draft(self, now: float) -> DraftOrder | None:
        while self._drafted < len(self._batches):
            if not self._is_pipelined and (self.state.verify.call or self._drafted > self._verified):
                break
            batch = self._still_running(self._drafted)
            self._drafted += 1
            picks = [
                Pick(pick.sequence, pick.length - len(pick.sequence.draft.tokens))
                for pick in batch
                if _needs_draft(pick, now)
            ]
            if picks:
                return DraftOrder(picks)
        return None

    def view(self) -> PlanView:
        """Returns the plan, less the sequences that have ended."""
        running, planned = self.state.running, self._plan
        batches = [[id_ for id_ in batch if id_ in running] for batch in planned.batches]
        if not any(batches):
            return PlanView()
        lengths = {id_: length for id_, length in planned.speculation_lengths.items() if id_ in running}
        return PlanView(list(filter(None, batches)), lengths, planned.overlap, planned.predicted_round_s)
