"""The scheduler: events in, work out. It has no I/O and no clock, so the controller and the
simulator drive the very same code."""

import math
from collections import deque
from typing import get_args

from policies.adaptive.policy import Adaptive
from policies.costs.cores import CoreCosts
from policies.costs.pass_cost import PassCost
from policies.names import PolicyName
from policies.paper.models import Shape
from policies.paper.stepwise import Stepwise
from policies.policy import Autoregressive, ForkedPick, forks_of
from policies.scheduler.calls import PROFILING_SEQUENCE, adopt_call, verify_call
from policies.scheduler.drafting import Drafting
from policies.scheduler.fairness import next_to_admit
from policies.scheduler.leases import Leases
from policies.scheduler.replies import continues_history
from policies.scheduler.timing import Timekeeper
from policies.scheduler.work import Outgoing, Work
from policies.state.acceptance import Acceptance
from policies.state.drafter import Backoff, DrafterState
from policies.state.lane import Options, Sequence, StageName, State
from policies.state.sequence import OWN
from policies.state.stage import DRAFT_DEADLINE_S, StageState
from protocol.messages import (
    Capacity,
    DraftCall,
    ModelOutput,
    Request,
    RequestOutput,
    StageReply,
    VerifyCall,
    VerifySequence,
)

__all__ = ["AT_ONCE", "MAX_CRASHES", "Scheduler", "Work"]

MAX_CRASHES = 3
AT_ONCE = 0.0  # as a time to wake at


class Scheduler:
    """Every request is in `waiting` or `state.running` until its one final output, or `cancel`."""

    def __init__(self, policy: PolicyName, options: Options, leases: bool = False) -> None:
        """With `leases`, its driver must pass them on, and give it each reply with its `next_call`."""
        self.state = state = State(options)
        self.policy_name = policy
        state.verify.runs_on, self._leases = leases, Leases(state)
        self.policy = {"adaptive": Adaptive, "autoregressive": Autoregressive}.get(
            policy, lambda state: Stepwise(state, policy)
        )(state)
        self.stages: dict[str, StageState] = {OWN: state.draft, "verify": state.verify}
        self.waiting: deque[Sequence] = deque()
        self._out = Outgoing(self.stages)
        self._timekeeper, self._drafting = Timekeeper(state), Drafting(state, self._out)
        self._window_ends, self._has_several_clients = 0.0, False
        self._stalled_since: float | None = None

    @property
    def round_s(self) -> float | None:
        """Measured, between two verdicts on one sequence."""
        return self._timekeeper.round_s

    def arrive(self, request: Request, now: float) -> None:
        if not self.waiting:
            self._window_ends = now + self.state.options.window_s
        limit = len(request.tokens) + request.max_tokens
        self.waiting.append(sequence := Sequence(request, list(request.tokens), limit))
        sequence.progress.arrived_at = now
        self._has_several_clients |= request.client != 0

    def cancel(self, sequence_id: int) -> None:
        if sequence := self.state.running.get(sequence_id):
            self._remove(sequence)
        else:
            self.waiting = deque(s for s in self.waiting if s.request.sequence != sequence_id)

    def add_drafter(self, name: str, rest: Backoff | None = None) -> None:
        """One more, or another in the place of one that was lost. `rest` is what it has earned before."""
        acceptance = Acceptance(max(drafter.acceptance.rate for drafter in self.state.drafters.values()))
        drafter = self.state.drafters[name] = DrafterState(
            name, acceptance=acceptance, rest=rest or Backoff()
        )
        self.stages[name] = drafter.stage

    def connected(self, name: str, capacity: Capacity, cost: PassCost, shape: Shape | None = None) -> None:
        """The stage is up, and holds nothing."""
        stage = self.stages[name]
        if name in (OWN, "verify"):
            self.share_cores(None)
        stage.up, stage.capacity, stage.cost, stage.shape = (True, capacity, cost, shape or stage.shape)
        self.state.changes += 1

    def share_cores(self, ratios: dict[StageName, float] | None) -> None:
        """If the stages share a machine: how many times its own cores each has while the other is idle."""
        self.state.take_turns(False)
        for name in get_args(StageName):
            stage = self.stages[name]
            stage.cores = CoreCosts.expected(stage.cost, ratios[name]) if ratios else None
        self.state.changes += 1

    def lost(self, name: str, now: float = 0.0) -> None:
        stage, running = self.stages[name], list(self.state.running.values())
        stage.up, stage.call, stage.released = False, None, []
        self.state.changes += 1
        if drafter := self.state.drafters.get(name):
            return self._drafting.lose(drafter, now)
        for sequence in reversed(running):
            if sequence.progress.verifying is not None:
                sequence.progress.crashes += 1
            if sequence.progress.crashes >= MAX_CRASHES:
                self._fail(sequence, f"The verifier died {MAX_CRASHES} times on this request.")
            else:
                self._requeue(sequence)

    def replied(self, call: DraftCall | VerifyCall, reply: StageReply, now: float) -> None:
        """A reply from a stage that was given up for lost after this call is passed over."""
        if isinstance(call, DraftCall):
            return self._drafted(call, reply, now)
        if call is not (stage := self.state.verify).call:
            return
        self._timekeeper.replied(stage, call, reply, now)
        stage.call = None
        self._verified(call, reply, now)
        if reply.next_call:
            adopt_call(stage, reply.next_call, self.state.running, now)
            self._leases.used()

    def reflect(self, now: float) -> None:
        """Call after a step that leaves the verifier at work. Does what it should not be kept waiting for."""
        self._timekeeper.learn()
        if self.state.running:
            self.policy.reflect(now)

    def _drafted(self, call: DraftCall, reply: StageReply, now: float) -> None:
        for drafter in self.state.drafters.values():
            if call is not drafter.stage.call:
                continue
            if any(feed.sequence == PROFILING_SEQUENCE for feed in call.scheduled[:1]):
                self._timekeeper.auditioned(drafter, reply, now)
            else:
                self._timekeeper.replied(drafter.stage, call, reply, now)
                self._drafting.take(drafter, call, reply, now)
            drafter.stage.call = None

    def _verified(self, call: VerifyCall, reply: StageReply, now: float) -> None:
        running, outcomes = self.state.running, {outcome.sequence: outcome for outcome in reply.outputs}
        last_served = math.inf  # of those that were decoding
        plain_s = self._timekeeper.plain_pass_s(call)
        for feed in call.scheduled:
            if (sequence := running.get(feed.sequence)) is None:
                continue
            progress = sequence.progress
            progress.verifying = None
            outcome = outcomes.get(feed.sequence)
            if feed.sequence in reply.failed:
                self._fail(sequence, reply.failed[feed.sequence])
            elif outcome is None:  # the verifier lacks the prefix, so it is sent the whole history
                sequence.at_verify.cut(0)
            elif continues_history(sequence, outcome):
                if outcome.fresh == 1:
                    last_served = min(last_served, progress.served_at)
                    tally = self.state.drafter_of(sequence).tally
                    tally.add(len(outcome.tokens), now - progress.served_at, plain_s)
                    self._out.work.decoded(now - progress.served_at, len(outcome.tokens) * plain_s)
                progress.served_at = now
                self._commit(sequence, feed, outcome)
            elif outcome.admission == progress.admission:  # the two histories differ, so it starts again
                self._requeue(sequence)
            # Any other verdict was on its way when the sequence was preempted, and is dropped.
        if last_served < math.inf:
            self._timekeeper.round_took(now - last_served)

    def _commit(self, sequence: Sequence, feed: VerifySequence, outcome: ModelOutput) -> None:
        output = self._drafting.take_verdict(sequence, feed, outcome)
        if output.tokens:  # not for a mere chunk of its prompt, as the next may be the fatal one
            sequence.progress.crashes = 0
            if outcome.fresh > 1 and self.state.in_turns:  # its prompt had all the cores
                self.state.changes += 1
        if output.cached:
            sequence.progress.cached = True
        if output.tokens or output.scores or output.cached:
            self._out.work.outputs.append(output)
        if output.finish:
            self._remove(sequence)

    def step(self, now: float) -> Work:
        """Call after any events. Gives a free stage its next call."""
        state, verify = self.state, self.state.verify
        self._admit(now)
        if state.running:
            self._out.work.job, idle = self.policy.job(), not verify.call
            self._feed_verifier(now)
            just_called = idle and verify.call is not None
            if just_called:
                self._out.work.wake_at = AT_ONCE  # the verifier need not wait for the drafter's orders
            else:
                self._order_drafts(now)
            if verify.runs_on and verify.call:
                self._renew_lease(now, just_called)
        self._drafting.audition(now)
        return self._out.take()

    def _renew_lease(self, now: float, just_called: bool) -> None:
        """A plain lease goes with its call, or a quick pass would be over before it came."""
        if self.policy.runs_plainly(now):
            lease = self._leases.grant_plain()
        else:
            lease = None if just_called else self._leases.grant(self.policy.to_lease(now))
        if lease:
            self._out.send("verify", lease)

    def _order_drafts(self, now: float) -> None:
        state, policy = self.state, self.policy
        for drafter in state.team:
            stage = drafter.stage
            while state.running and stage.up and not stage.call and (order := policy.order_for(drafter, now)):
                if not self._drafting.feed(drafter, order, now):
                    self._feed_verifier(now)  # it may have been waiting for drafts that won't come
        if not all([drafter.stage.call for drafter in state.team]):  # noqa: C419
            self._feed_verifier(now)
        for drafter in () if state.verify.call else state.team:
            if drafter.stage.call:
                self._out.wake(now, drafter.stage.sent_at + DRAFT_DEADLINE_S, policy.patience(drafter))

    def _admit(self, now: float) -> None:
        state, verify = self.state, self.state.verify
        if verify.up or not self.waiting:
            self._stalled_since = None
        else:
            self._stalled_since = now if self._stalled_since is None else self._stalled_since
            self._out.wake(now, deadline := self._stalled_since + state.options.recovery_s)
            while self.waiting and now >= deadline:
                reason = f"The verifier was unavailable for {state.options.recovery_s:g} s."
                self._fail(self.waiting.popleft(), reason)
            return
        if self.waiting and state.running and now < self._window_ends:
            self._out.wake(now, self._window_ends)
            return
        while self.waiting:
            sequence, giving_way = self.waiting[0], None
            if self._has_several_clients:
                sequence, giving_way = next_to_admit(self.waiting, state.running.values())
            has_place = len(state.running) < state.options.max_sequences
            if len(sequence.tokens) > verify.capacity.context:
                self.waiting.remove(sequence)
                self._fail(sequence, "The prompt is longer than the verifier's context.")
            # Each running sequence is left a block to grow into.
            elif has_place and verify.reserve(
                sequence.at_verify, len(sequence.tokens), spare=len(state.running)
            ):
                self._start(sequence, now)
            elif giving_way:
                self._out.work.preempted += 1
                self._requeue(giving_way)
            else:
                break

    def _start(self, sequence: Sequence, now: float) -> None:
        self.waiting.remove(sequence)
        sequence.limit = min(sequence.limit, max(self.state.verify.capacity.context, len(sequence.tokens)))
        sequence.progress.admitted(now)
        self.state.running[sequence.request.sequence] = sequence
        self.state.changes += 1

    def _feed_verifier(self, now: float) -> None:
        state, verify = self.state, self.state.verify
        while state.running and not verify.call and (chosen := self.policy.to_verify(now)):
            fitted = [self._fit(pick) for pick in chosen]
            # Making room for one may have preempted another.
            if picks := [pick for pick in fitted if pick[0].at_verify.blocks]:
                self._leases.lapse()
                self._out.send("verify", verify_call(verify, picks, now))

    def _fit(self, pick: tuple[Sequence, int]) -> tuple[Sequence, int]:
        """Reserves KV for a pick. Its draft goes first if room is short, and then the youngest sequences."""
        (sequence, length), forks = pick, forks_of(pick)
        settled, mirror = len(sequence.tokens), sequence.at_verify
        room = sequence.limit - settled - 1
        if length + len(forks) > room:
            length, forks = max(min(length, room), 0), []
        while mirror.blocks and not self.state.verify.reserve(mirror, settled + length + len(forks)):
            if length or forks:
                length, forks = 0, []
            else:
                self._out.work.preempted += 1
                self._requeue(next(reversed(self.state.running.values())))
        return ForkedPick(sequence, length, forks) if forks else (sequence, length)

    def _remove(self, sequence: Sequence) -> None:
        self.state.drafter_of(sequence).stage.release(sequence.request.sequence, sequence.at_draft)
        self.state.verify.release(sequence.request.sequence, sequence.at_verify)
        self.state.running.pop(sequence.request.sequence, None)
        self.state.changes += 1

    def _requeue(self, sequence: Sequence) -> None:
        """Frees its KV. It keeps its history and its place, and is recomputed when admitted."""
        self._remove(sequence)
        sequence.progress.verifying = None
        self.state.assign(sequence, self.state.drafters[OWN])
        self.waiting.appendleft(sequence)

    def _fail(self, sequence: Sequence, reason: str) -> None:
        self._remove(sequence)
        self._out.work.outputs.append(
            RequestOutput(sequence.request.sequence, [], finish="error", error=reason)
        )
