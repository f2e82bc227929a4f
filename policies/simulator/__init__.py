"""The live scheduler on a simulated clock."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from policies.costs.profile import Profile, StageProfile
from policies.names import PolicyName
from policies.scheduler import AT_ONCE, Scheduler, Work
from policies.simulator.stages import SimulatedStage, Span
from policies.simulator.stand_ins import END, RIGHT, StandIns
from policies.state.drafter import FIRST_PROFILING_CALLS
from policies.state.lane import Options, StageName
from policies.state.sequence import OWN
from policies.tasks.task import Task
from protocol.messages import Lease, Release, Request, RequestOutput, Sampling

__all__ = ["Result", "Span", "simulate"]


@dataclass
class Result:
    arrivals: list[float]
    first_tokens: list[float]
    ends: list[float]
    output_tokens: int = 0
    drafted: int = 0
    accepted: int = 0
    spans: list[Span] = field(default_factory=list)
    drafters: int = 1

    @property
    def inference_s(self) -> float:
        return max(self.ends) - min(self.arrivals)

    def summary(self) -> dict[str, object]:
        def percentiles(times: list[float]) -> dict[str, float]:
            return {f"p{p}": float(np.percentile(np.subtract(times, self.arrivals), p)) for p in (50, 90, 99)}

        busy = {
            name: sum(s.end - s.start for s in self.spans if s.stage == name) for name in ("draft", "verify")
        }
        busy["draft"] /= self.drafters
        return {
            "tasks": len(self.ends),
            "inference_s": self.inference_s,
            "tokens_per_s": self.output_tokens / self.inference_s,
            "latency_s": percentiles(self.ends),
            "first_token_s": percentiles(self.first_tokens),
            "draft_tokens": self.drafted,
            "accepted_tokens": self.accepted,
            "idle_share": {name: max(1 - seconds / self.inference_s, 0) for name, seconds in busy.items()},
        }


class _Cluster:
    """A scheduler with its stages."""

    def __init__(self, profile: Profile, policy: PolicyName, length: int | None, pair: StandIns) -> None:
        options = Options(length, profile.max_length, max_sequences=1024)
        self.scheduler = Scheduler(policy, options, leases=True)
        self.scheduler.state.contention.assume(profile.contention)
        self._contention = profile.contention
        self.spans: list[Span] = []
        self._stages: dict[str, SimulatedStage] = {}
        self._connect(OWN, "draft", profile.draft, pair)
        self._connect("verify", "verify", profile.verify, pair)

    def _connect(self, name: str, kind: StageName, own: StageProfile, stand_ins: StandIns) -> None:
        self.scheduler.connected(name, own.capacity(), own.cost(), own.shape)
        self.scheduler.stages[name].link_s = own.link_s
        self._stages[name] = SimulatedStage(kind, stand_ins, own.link_s)

    def add_drafter(self, stand_ins: StandIns) -> None:
        """It has been there for a while, so its auditions are over."""
        self.scheduler.add_drafter(name := f"draft-{len(self._stages)}")
        self._connect(name, "draft", stand_ins.profile.draft, stand_ins)
        self.scheduler.state.drafters[name].auditions = FIRST_PROFILING_CALLS

    def _began(self, span: Span) -> None:
        """While both stages work, the verifier loses `contention` seconds in each."""
        self.spans.append(span)
        draft, verify = self._stages["draft"].running, self._stages["verify"].running
        if draft and verify:
            start = max(draft.span.start, verify.span.start)
            both_s = min(draft.span.end - start, (verify.span.end - start) / (1 - self._contention))
            verify.span.end += self._contention * max(both_s, 0)

    def take_replies(self, now: float) -> None:
        for stage in self._stages.values():
            if span := stage.run_on(now):
                self._began(span)
            while answered := stage.reply(now):
                self.scheduler.replied(answered.call, answered.reply, now)

    def step(self, now: float) -> Work:
        work = self.scheduler.step(now)
        for name, message in work.messages:
            if isinstance(message, Lease):
                self._stages[name].lease(message, now)
            elif not isinstance(message, Release):
                self._began(self._stages[name].call(message, now))
        if self.scheduler.state.verify.call and work.wake_at != AT_ONCE:
            self.scheduler.reflect(now)
        if work.job:
            work.job()()
            work.wake_at = AT_ONCE
        return work

    @property
    def next_event(self) -> float:
        return min(stage.next_event for stage in self._stages.values())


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
    """The policy sees `max_output` only. With `clients`, each task arrives when another ends."""
    lengths = [task.input_tokens + (task.output_tokens or max_output) for task in tasks]
    cluster = _Cluster(profile, policy, length, StandIns(profile, lengths, seed))
    for number, drafter in enumerate(profile.more_drafters, 1):
        cluster.add_drafter(StandIns(profile.model_copy(update={"draft": drafter}), lengths, seed + number))
    arrivals = [task.arrival_s for task in tasks]
    result = Result(arrivals, [math.nan] * len(tasks), [math.nan] * len(tasks), spans=cluster.spans)
    result.drafters += len(profile.more_drafters)
    queue, now, live = deque(sorted(range(len(tasks)), key=arrivals.__getitem__)), 0.0, 0

    def next_arrival() -> float:
        return arrivals[queue[0]] if queue and live < (clients or math.inf) else math.inf

    while queue or live:
        cluster.take_replies(now)
        while next_arrival() <= now:
            index, live = queue.popleft(), live + 1
            arrivals[index], prompt = now, [RIGHT] * tasks[index].input_tokens
            cluster.scheduler.arrive(Request(index, prompt, max_output, Sampling(), [END]), now)
        work = cluster.step(now)
        for output in work.outputs:
            _record(result, output, now)
            if output.finish:
                live -= 1
                on_finish()
        now = max(now, min(work.wake_at, next_arrival(), cluster.next_event))
        if now == math.inf and live:
            raise RuntimeError("The scheduler has requests, but nothing to do and nothing to wait for.")
    return result
