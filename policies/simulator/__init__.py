"""The live scheduler on a simulated clock."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from policies import PolicyName
from policies.costs import Contention
from policies.costs.profile import Profile
from policies.scheduler import AT_ONCE, Scheduler
from policies.simulator.stand_ins import END, RIGHT, StandIns
from policies.state import Options, StageName
from policies.tasks import Task
from protocol import DraftCall, Release, Reply, Request, Sampling, VerifyCall


@dataclass
class Span:
    stage: StageName
    start: float
    end: float
    sequences: int
    prefill: bool


@dataclass
class Result:
    arrivals: list[float]
    first_tokens: list[float]
    ends: list[float]
    output_tokens: int = 0
    drafted: int = 0
    accepted: int = 0
    spans: list[Span] = field(default_factory=list)

    @property
    def inference_s(self) -> float:
        return max(self.ends) - min(self.arrivals)

    def summary(self) -> dict[str, object]:
        def percentiles(times: list[float]) -> dict[str, float]:
            return {f"p{p}": float(np.percentile(np.subtract(times, self.arrivals), p)) for p in (50, 90, 99)}

        busy = {
            name: sum(s.end - s.start for s in self.spans if s.stage == name) for name in ("draft", "verify")
        }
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


def _contend(draft: Span, verify: Span, rate: float) -> None:
    start = max(draft.start, verify.start)
    verify.end += rate * max(min(draft.end - start, (verify.end - start) / (1 - rate)), 0)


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
    scheduler = Scheduler(policy, Options(length, profile.max_length, max_sequences=1024))
    profiles = {"draft": profile.draft, "verify": profile.verify}
    for name, stage in scheduler.stages.items():
        scheduler.connected(name, profiles[name].capacity(), profiles[name].cost(), profiles[name].shape)
        stage.link_s = profiles[name].link_s
    scheduler.state.contention = Contention(profile.contention)
    stages = StandIns(profile, [t.input_tokens + (t.output_tokens or max_output) for t in tasks], seed)
    result = Result([task.arrival_s for task in tasks], [math.nan] * len(tasks), [math.nan] * len(tasks))

    queue = deque(sorted(range(len(tasks)), key=result.arrivals.__getitem__))
    flying: dict[StageName, tuple[Span, DraftCall | VerifyCall, Reply]] = {}
    now, live = 0.0, 0

    def due(name: StageName) -> float:
        return flying[name][0].end + profiles[name].link_s / 2

    while queue or live:
        for name in [name for name in flying if due(name) <= now]:
            span, sent, reply = flying.pop(name)
            scheduler.replied(sent, replace(reply, seconds=span.end - span.start), now)
        while queue and live < (clients or math.inf) and result.arrivals[queue[0]] <= now:
            index, live = queue.popleft(), live + 1
            result.arrivals[index] = now
            prompt = [RIGHT] * tasks[index].input_tokens
            scheduler.arrive(Request(index, prompt, max_output, Sampling(), [END]), now)

        work = scheduler.step(now)
        for name, call in work.messages:
            if not isinstance(call, Release):
                reply, start = stages.answer(call), now + profiles[name].link_s / 2
                prefill = any(outcome.fresh > 2 for outcome in reply.outcomes)
                result.spans.append(
                    span := Span(name, start, start + reply.seconds, len(call.feeds), prefill)
                )
                flying[name] = (span, call, reply)
                if len(flying) == 2:
                    _contend(flying["draft"][0], flying["verify"][0], profile.contention)
        if "verify" in flying and work.wake_at != AT_ONCE:
            scheduler.reflect(now)
        for output in work.outputs:
            if output.error:
                raise ValueError(f"Task {output.sequence} can't run: {output.error}")
            if math.isnan(result.first_tokens[output.sequence]):
                result.first_tokens[output.sequence] = now
            result.output_tokens += len(output.tokens)
            result.drafted += output.accepted + output.rejected
            result.accepted += output.accepted
            if output.finish:
                result.ends[output.sequence], live = now, live - 1
                on_finish()
        if work.job:
            work.job()()
            continue
        arrival = result.arrivals[queue[0]] if queue and live < (clients or math.inf) else math.inf
        now = max(now, min(work.wake_at, arrival, *map(due, flying)))
        if now == math.inf and live:
            raise RuntimeError("The scheduler has requests, but nothing to do and nothing to wait for.")
    return result
