"""The scheduler takes events, and returns work for its driver to do.

It has no I/O and no clock, so the controller and the simulator drive the very same code. A driver reports
each event, and then calls `step`.
"""

import math
from collections import deque

from policies.adaptive.policy import Adaptive
from policies.costs.cores import CoreCosts
from policies.costs.pass_cost import PassCost
from policies.names import PolicyName
from policies.paper.models import Shape
from policies.paper.stepwise import Stepwise
from policies.policy import Autoregressive, Pick, Policy
from policies.scheduler.admission import Admission
from policies.scheduler.calls import adopt_leased_call, is_profiling_call, verify_call
from policies.scheduler.chunking import PromptChunker
from policies.scheduler.drafting import Drafting
from policies.scheduler.leases import Leases
from policies.scheduler.timing import Timing
from policies.scheduler.updates import continues_history
from policies.scheduler.work import AT_ONCE, Work, WorkBuilder
from policies.state.acceptance import Acceptance
from policies.state.drafter import Backoff, DrafterState
from policies.state.lane import VERIFIER, LaneState, Options, StageName
from policies.state.sequence import OWN_DRAFTER, Sequence
from policies.state.stage import DRAFT_DEADLINE_S, StageState
from protocol.messages import (
    Capacity,
    DraftCall,
    ModelOutput,
    Request,
    StageReply,
    VerifyCall,
    VerifySequence,
)

# A request fails once the verifier has died this often on it. One or two deaths may be another's fault.
MAX_CRASHES = 3


class Scheduler:
    """Every request is in `waiting` or in `state.running`, until its one final output or until `cancel`."""

    def __init__(self, policy: PolicyName, options: Options, leases: bool = False) -> None:
        """With `leases`, the driver must pass leases on, and report each reply with its `next_call`."""
        self.state = state = LaneState(options)
        state.verify.takes_leases = leases
        self.policy_name = policy
        self.policy: Policy
        match policy:
            case "adaptive":
                self.policy = Adaptive(state)
            case "autoregressive":
                self.policy = Autoregressive(state)
            case _:
                self.policy = Stepwise(state, policy)
        self._out = WorkBuilder(state)
        self._admission = Admission(state, self._out)
        self._drafting = Drafting(state, self._out)
        self._chunker = PromptChunker(state.verify)
        self._leases = Leases(state)
        self._timing = Timing(state)

    @property
    def waiting(self) -> deque[Sequence]:
        return self._admission.waiting

    @property
    def stages(self) -> dict[str, StageState]:
        drafters = {name: drafter.stage for name, drafter in self.state.drafters.items()}
        return drafters | {VERIFIER: self.state.verify}

    @property
    def round_s(self) -> float | None:
        """The measured time between two of the verifier's outputs for one sequence."""
        return self._timing.round_s

    # Scheduling.

    def step(self, now: float) -> Work:
        """Admits requests, and gives each stage its next work. Call it after any events."""
        verify = self.state.verify
        self._admission.admit(now)
        if self.state.running:
            self._out.work.job = self.policy.job()
            was_busy = verify.call is not None
            if was_busy:
                # Its lease depends on which drafts are on their way, so the drafters go first.
                self._schedule_drafters(now)
            self._schedule_verifier(now)
            if not verify.call:
                self._schedule_drafters(now)
            elif not was_busy:
                # The verifier's call is sent at once. The next step decides the drafters' work.
                self._out.work.wake_at = AT_ONCE
        self._drafting.profile_idle_drafters(now)
        return self._out.take()

    def _schedule_verifier(self, now: float) -> None:
        """Calls a free verifier, and keeps a busy one's lease up to date."""
        state, verify = self.state, self.state.verify
        was_busy = verify.call is not None
        while state.running and not verify.call and (chosen := self.policy.to_verify(now)):
            reserved = [self._admission.reserve(*pick) for pick in chosen]
            # Making room for one pick may have preempted another.
            picks = [pick for pick in reserved if pick.sequence.verify_kv.blocks]
            if picks:
                self._call_verifier(picks, now)
        if not (verify.call and verify.takes_leases):
            return
        lease = None
        if self.policy.runs_plainly(now):
            # This lease is sent with the call, or a quick pass would be over before it came.
            lease = self._leases.grant_plain()
        elif was_busy:
            lease = self._leases.grant(self.policy.to_lease(now))
        if lease:
            self._out.send(VERIFIER, lease)

    def _call_verifier(self, picks: list[Pick], now: float) -> None:
        chunks = self._chunker.next_chunks([pick.sequence for pick in picks], now)
        self._leases.lapse()
        self._out.send(VERIFIER, verify_call(self.state.verify, picks, chunks, now))

    def _schedule_drafters(self, now: float) -> None:
        drafters = self.state.active_drafters
        while any(drafter.stage.up and not drafter.stage.call for drafter in drafters):
            order = self.policy.to_draft(now)
            if not (order and order.picks):
                break
            if not self._drafting.call(order, now):
                # The verifier may be waiting for these drafts, which now won't come.
                self._out.work.wake_at = AT_ONCE
        if not self.state.verify.call:
            for drafter in drafters:
                if drafter.stage.call:
                    self._out.wake(now, drafter.stage.sent_at + DRAFT_DEADLINE_S)
                    self._out.wake(now, self.policy.gives_up_at(drafter))

    def run_deferred_work(self, now: float) -> None:
        """Refits the costs and renews the plan. Call it after a step that leaves the verifier busy."""
        self._timing.learn()
        if self.state.running:
            self.policy.run_deferred_work(now)

    # Events of requests.

    def arrive(self, request: Request, now: float) -> None:
        self._admission.add(request, now)

    def cancel(self, sequence_id: int) -> None:
        self._admission.cancel(sequence_id)

    # Events of stages.

    def add_drafter(self, name: str, backoff: Backoff | None = None) -> None:
        """Adds a drafter, or replaces a lost one. A guest that comes back brings its earlier back-off."""
        drafters = self.state.drafters
        acceptance = Acceptance(max(drafter.acceptance.rate for drafter in drafters.values()))
        drafters[name] = DrafterState(name, acceptance=acceptance, backoff=backoff or Backoff())

    def connected(self, name: str, capacity: Capacity, cost: PassCost, shape: Shape | None = None) -> None:
        """Reports that a stage is up, and holds no sequences."""
        if name in (OWN_DRAFTER, VERIFIER):
            self.share_cores(None)  # It may have come up on another node.
        stage = self.state.stage(name)
        stage.up = True
        stage.capacity = capacity
        stage.cost = cost
        stage.shape = shape or stage.shape
        self.state.changes += 1

    def share_cores(self, ratios: dict[StageName, float] | None) -> None:
        """Reports that the verifier and the lane's own drafter share a machine, or with None that they don't.

        Each ratio is a stage's number of cores while the other stage is idle, over its own number.
        """
        self.state.take_turns(False)
        for name in (OWN_DRAFTER, VERIFIER):
            stage = self.state.stage(name)
            stage.cores = CoreCosts.expected(stage.cost, ratios[name]) if ratios else None
        self.state.changes += 1

    def lost(self, name: str, now: float = 0.0) -> None:
        """Reports that a stage has gone, with all of its KV."""
        state, stage = self.state, self.state.stage(name)
        stage.up = False
        stage.call = None
        stage.released = []
        state.changes += 1
        if name != VERIFIER:
            self._drafting.lose(state.drafters[name], now)
            return
        for sequence in reversed(list(state.running.values())):
            if sequence.progress.verifying is not None:
                sequence.progress.crashes += 1
            if sequence.progress.crashes >= MAX_CRASHES:
                self._admission.fail(sequence, f"The verifier died {MAX_CRASHES} times on this request.")
            else:
                self._admission.requeue(sequence)

    def replied(self, call: DraftCall | VerifyCall, reply: StageReply, now: float) -> None:
        """Reports a stage's reply. It is ignored if the stage has been lost since the call."""
        if isinstance(call, DraftCall):
            self._drafter_replied(call, reply, now)
        elif call is self.state.verify.call:
            self._verifier_replied(call, reply, now)

    def _drafter_replied(self, call: DraftCall, reply: StageReply, now: float) -> None:
        for drafter in self.state.drafters.values():
            if call is not drafter.stage.call:
                continue
            if is_profiling_call(call):
                self._timing.profiled(drafter, reply, now)
            else:
                self._timing.replied(drafter.stage, call, reply, now)
                if not self.state.verify.call:  # The verifier has been waiting for this call.
                    self._timing.count_waiting(reply, now)
                self._drafting.take_drafts(drafter, call, reply, now)
            drafter.stage.call = None

    def _verifier_replied(self, call: VerifyCall, reply: StageReply, now: float) -> None:
        verify = self.state.verify
        self._timing.replied(verify, call, reply, now)
        self._timing.count_waiting(reply, now)
        self._chunker.pass_ended(reply.seconds, now)
        verify.call = None
        self._process_outputs(call, reply, now)
        if reply.next_call:
            adopt_leased_call(verify, reply.next_call, self.state.running, now)
            self._leases.used()

    def _process_outputs(self, call: VerifyCall, reply: StageReply, now: float) -> None:
        outputs = {output.sequence: output for output in reply.outputs}
        plain_round_s = self._timing.plain_round_s(call)
        round_began_at = math.inf
        for scheduled in call.scheduled:
            sequence = self.state.running.get(scheduled.sequence)
            if sequence is None:
                continue
            progress, output = sequence.progress, outputs.get(sequence.id)
            progress.verifying = None
            if sequence.id in reply.failed:
                self._admission.fail(sequence, reply.failed[sequence.id])
            elif output is None:
                # The verifier lacks the prefix, so its next call has the whole history.
                sequence.verify_kv.roll_back(0)
            elif continues_history(sequence, output):
                if output.fresh == 1:  # The sequence is decoding.
                    round_began_at = min(round_began_at, progress.served_at)
                    self._count_round(sequence, len(output.tokens), now - progress.served_at, plain_round_s)
                progress.served_at = now
                self._commit(sequence, scheduled, output)
            elif output.admission == progress.admission:
                # The verifier's history differs from ours, so the sequence starts again.
                self._admission.requeue(sequence)
            # Any other output was on its way when the sequence was preempted, and is dropped.
        if round_began_at < math.inf:
            self._timing.round_took(now - round_began_at)

    def _count_round(self, sequence: Sequence, tokens: int, seconds: float, plain_round_s: float) -> None:
        self.state.drafter_of(sequence).stats.add(tokens, seconds, plain_round_s, self.state.planned_gains)
        self._out.work.decoding_s += seconds
        self._out.work.plain_s += tokens * plain_round_s

    def _commit(self, sequence: Sequence, scheduled: VerifySequence, output: ModelOutput) -> None:
        result = self._drafting.take_verified(sequence, scheduled, output)
        if result.tokens:
            # A chunk of the prompt does not reset this count, as the next chunk may be the fatal one.
            sequence.progress.crashes = 0
            if output.fresh > 1 and self.state.in_turns:
                self.state.changes += 1  # The stages may have taken turns only for its prompt.
        if result.cached:
            sequence.progress.cached = True
        if result.tokens or result.scores or result.cached:
            self._out.work.outputs.append(result)
        if result.finish:
            self.state.remove(sequence)
