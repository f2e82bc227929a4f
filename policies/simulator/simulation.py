"""Drives the live scheduler with simulated stages, from one event to the next."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from policies.costs.pass_cost import PassCost
from policies.costs.profile import Profile, StageProfile
from policies.names import PolicyName
from policies.scheduler import AT_ONCE, Scheduler, Work
from policies.simulator.helpers import SimulatedHelpers
from policies.simulator.machines import Machines
from policies.simulator.parts import SimulatedParts
from policies.simulator.result import Result
from policies.simulator.simulated_models import END, RIGHT, SimulatedDrafter, SimulatedVerifier
from policies.simulator.stages import SimulatedStage, Span
from policies.state.drafter import FIRST_PROFILING_CALLS
from policies.state.lane import VERIFIER, Options
from policies.state.sequence import OWN_DRAFTER
from policies.tasks.task import Task
from protocol.messages import MAX_SEQUENCES, Lease, Release, Request, RequestOutput, Sampling


def _machines_of(profile: Profile) -> tuple[Machines | None, PassCost]:
    """Returns the verifier's parts or helpers, and the cost that its scheduler would measure at start-up."""
    if profile.parts:
        parts = SimulatedParts(profile.parts, profile.verify)
        return parts, parts.cost
    helpers = SimulatedHelpers(profile.helpers, profile.verify) if profile.helpers else None
    return helpers, profile.verify.cost()


class _Lane:
    """A scheduler with its simulated stages."""

    def __init__(self, scheduler: Scheduler, profile: Profile, final_lengths: list[int], seed: int) -> None:
        self.scheduler = scheduler
        self.spans: list[Span] = []
        self._stages: dict[str, SimulatedStage] = {}
        self._contention = profile.contention
        scheduler.state.own_drafter.contention.assume(profile.contention)

        tasks = len(final_lengths)
        self.machines, verify_cost = _machines_of(profile)
        self._connect_drafter(
            OWN_DRAFTER, profile.draft, SimulatedDrafter(profile.draft, profile, tasks, seed)
        )
        verifier = SimulatedVerifier(profile.verify, final_lengths)
        self._stages[VERIFIER] = SimulatedStage(verifier, profile.verify.link_s, self.machines)
        self._connect(VERIFIER, profile.verify, verify_cost)
        for number, stage in enumerate(profile.more_drafters, 1):
            name = f"draft-{number + 1}"
            scheduler.add_drafter(name)
            self._connect_drafter(name, stage, SimulatedDrafter(stage, profile, tasks, seed + number))
            # The drafter is taken to have been there for a while.
            scheduler.state.drafters[name].profiling_calls = FIRST_PROFILING_CALLS

    def _connect(self, name: str, stage: StageProfile, cost: PassCost) -> None:
        self.scheduler.connected(name, stage.capacity(), cost, stage.shape)
        self.scheduler.state.stage(name).link_s = stage.link_s

    def _connect_drafter(self, name: str, stage: StageProfile, model: SimulatedDrafter) -> None:
        self._stages[name] = SimulatedStage(model, stage.link_s)
        self._connect(name, stage, stage.cost())

    def _began(self, span: Span) -> None:
        """Records a call that has begun, and delays the verifier's pass by the contention.

        While both stages work, the verifier runs at 1 − contention of its speed. So the r seconds left of its
        pass would last r / (1 − contention), unless the drafter is done sooner.
        """
        self.spans.append(span)
        draft, verify = self._stages[OWN_DRAFTER].running, self._stages[VERIFIER].running
        if draft and verify:
            start = max(draft.span.start, verify.span.start)
            both_s = min(draft.span.end - start, (verify.span.end - start) / (1 - self._contention))
            verify.span.end += self._contention * max(both_s, 0)

    def take_replies(self, now: float) -> None:
        for stage in self._stages.values():
            if span := stage.advance(now):
                self._began(span)
            while exchange := stage.receive(now):
                self.scheduler.replied(exchange.call, exchange.reply, now)

    def step(self, now: float) -> Work:
        work = self.scheduler.step(now)
        for name, message in work.messages:
            if isinstance(message, Lease):
                self._stages[name].send_lease(message, now)
            elif not isinstance(message, Release):
                self._began(self._stages[name].send_call(message, now))
        if self.scheduler.state.verify.call and work.wake_at != AT_ONCE:
            self.scheduler.run_deferred_work(now)
        if work.job:
            apply_result = work.job()
            apply_result()
            work.wake_at = AT_ONCE
        return work

    @property
    def next_event_at(self) -> float:
        return min(stage.next_event_at for stage in self._stages.values())


def _record(result: Result, output: RequestOutput, now: float) -> None:
    if output.error:
        raise ValueError(f"Task {output.sequence} can't run: {output.error}")
    if math.isnan(result.first_tokens[output.sequence]):
        result.first_tokens[output.sequence] = now
    result.output_tokens += len(output.tokens)
    result.drafted += output.accepted + output.rejected
    result.accepted += output.accepted
    if output.finish:
        result.ends[output.sequence] = now


def simulate(
    tasks: Sequence[Task],
    profile: Profile,
    policy: PolicyName,
    max_output: int,
    *,
    length: int | None = None,
    clients: int | None = None,
    seed: int = 0,
    on_finish: Callable[[], None] = lambda: None,
) -> Result:
    """Serves the tasks, and returns when each was answered.

    The policy knows `max_output`, but not a task's true length. With `clients`, no more than that many tasks
    are open at once, and the next one arrives when another ends.
    """
    scheduler = Scheduler(
        policy, Options(length, profile.max_length, max_sequences=MAX_SEQUENCES), leases=True
    )
    final_lengths = [task.input_tokens + (task.output_tokens or max_output) for task in tasks]
    lane = _Lane(scheduler, profile, final_lengths, seed)
    arrivals = [task.arrival_s for task in tasks]
    result = Result(
        arrivals,
        first_tokens=[math.nan] * len(tasks),
        ends=[math.nan] * len(tasks),
        spans=lane.spans,
        drafters=1 + len(profile.more_drafters),
        machines=lane.machines.runs if lane.machines else [],
    )
    queue = deque(sorted(range(len(tasks)), key=arrivals.__getitem__))
    now = 0.0
    open_tasks = 0

    def next_arrival_at() -> float:
        has_room = open_tasks < (clients or math.inf)
        return arrivals[queue[0]] if queue and has_room else math.inf

    while queue or open_tasks:
        lane.take_replies(now)
        while next_arrival_at() <= now:
            index = queue.popleft()
            open_tasks += 1
            arrivals[index] = now
            prompt = [RIGHT] * tasks[index].input_tokens
            scheduler.arrive(Request(index, prompt, max_output, Sampling(), [END]), now)
        work = lane.step(now)
        for output in work.outputs:
            _record(result, output, now)
            if output.finish:
                open_tasks -= 1
                on_finish()
        now = max(now, min(work.wake_at, next_arrival_at(), lane.next_event_at))
        if now == math.inf and open_tasks:
            raise RuntimeError("The scheduler has requests, but nothing to do and nothing to wait for.")
    return result
