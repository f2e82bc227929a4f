"""The paper's policy and its baselines, live: fixed batches that advance one step at a time."""

from collections.abc import Callable

import numpy as np

from policies.paper.models import MAX_OUTPUT, System
from policies.paper.plan import plan
from policies.policy import DraftOrder, Job, Picks, PlanView, Policy
from policies.state.lane import Sequence, State

_RESOLUTION = 32


class Stepwise(Policy):
    """In each step, every batch is drafted and then verified, in order. The next step begins
    when the last is verified. Sequences join between steps, once a plan includes them."""

    def __init__(self, state: State, name: str) -> None:
        super().__init__(state)
        self.name, self.pipelined = name, name != "no-pipeline"
        self._plan = PlanView()
        self._planning = False
        self._batches: list[Picks] = []  # of this step
        self._drafted = self._verified = 0  # batches of this step sent to each stage

    def job(self) -> Job | None:
        state = self.state
        if self._planning or state.running.keys() <= self._plan.speculation_lengths.keys():
            return None
        self._planning = True
        ids, options, acceptance = list(state.running), state.options, state.acceptance.rate
        inputs = np.array([len(sequence.tokens) for sequence in state.running.values()])
        output = min(max(s.limit - len(s.tokens) for s in state.running.values()), MAX_OUTPUT)
        draft, verify = state.draft, state.verify
        runtimes = [stage.cost.runtime(stage.shape, int(inputs.mean())) for stage in (draft, verify)]
        # A sequence too long for the drafter is still served, so it must not make planning fail.
        room = max(draft.capacity.blocks * draft.capacity.block_size, inputs.max() + output)
        system = System(draft.shape, verify.shape, runtimes[0], runtimes[1], room)

        def solve() -> Callable[[], None]:
            best = plan(
                system,
                inputs,
                acceptance,
                self.name,
                max_output=output,
                length=options.length,
                max_length=options.max_length,
                resolution=_RESOLUTION,
            )
            view = PlanView(
                [[ids[row] for row in batch] for batch in best.batches],
                dict.fromkeys(ids, best.speculation_length),
                self.pipelined and len(best.batches) > 1,
                best.inference_s() / best.steps.needed(output),
            )
            return lambda: self._adopt(view)

        return solve

    def _adopt(self, view: PlanView) -> None:
        self._plan, self._planning = view, False

    def _still_running(self, picks: Picks) -> Picks:
        return [pick for pick in picks if pick[0].request.sequence in self.state.running]

    def _step_over(self) -> bool:
        return self._verified == len(self._batches)

    def _begin_step(self) -> None:
        view, running = self.view(), self.state.running
        self._batches = [[(running[i], view.speculation_lengths[i]) for i in b] for b in view.batches]
        self._drafted = self._verified = 0

    def _needs_draft(self, sequence: Sequence, length: int, now: float) -> bool:
        room = sequence.limit - sequence.reach > 1
        return room and len(sequence.draft.tokens) < length and sequence.progress.drafts_resume_at <= now

    def to_verify(self, now: float) -> Picks:
        if self._step_over():
            self._begin_step()
        while not self._step_over():
            batch = self._still_running(self._batches[self._verified])
            waiting = any(self._needs_draft(*pick, now) for pick in batch)
            returned = self._drafted - bool(self.state.draft.call) > self._verified
            if waiting and not returned and self.state.drafter_answers(now):
                break
            self._verified += 1
            self._drafted = max(self._drafted, self._verified)
            if batch:
                return [(sequence, min(length, len(sequence.draft.tokens))) for sequence, length in batch]
            if self._step_over():
                self._begin_step()
        return []

    def to_draft(self, now: float) -> DraftOrder | None:
        while self._drafted < len(self._batches):
            if not self.pipelined and (self.state.verify.call or self._drafted > self._verified):
                break
            batch = self._still_running(self._batches[self._drafted])
            self._drafted += 1
            if picks := [(s, n - len(s.draft.tokens)) for s, n in batch if self._needs_draft(s, n, now)]:
                return DraftOrder(picks)
        return None

    def view(self) -> PlanView:
        running, full = self.state.running, self._plan
        batches = [live for batch in full.batches if (live := [i for i in batch if i in running])]
        lengths = {i: length for i, length in full.speculation_lengths.items() if i in running}
        return PlanView(batches, lengths, full.overlap, full.predicted_round_s) if batches else PlanView()
