"""The live scheduler on a simulated clock, with stages that only keep time and roll dice."""

import heapq
import math
import random
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from policies import PolicyName
from policies.costs import passes_of
from policies.profile import Profile
from policies.scheduler import Scheduler
from policies.state import Options, StageName
from policies.tasks import Task
from protocol import DraftCall, Outcome, Release, Reply, Request, Sampling, VerifyCall

_END, _RIGHT, _WRONG = 0, 1, 2  # every true token is _RIGHT, until the task's last


@dataclass(frozen=True)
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


class _Stages:
    def __init__(self, profile: Profile, lengths: list[int], seed: int) -> None:
        self.profile, self.lengths, self.random = profile, lengths, random.Random(seed)
        self.costs = {True: profile.draft.cost(), False: profile.verify.cost()}
        self.computed: dict[tuple[bool, int], int] = {}

    def _draft(self, most: int, floor: float) -> tuple[list[int], bytes]:
        tokens: list[int] = []
        chances, holds = bytearray(), 1.0
        while len(tokens) < most and holds >= floor:
            chance = self.profile.acceptance
            if self.profile.chances:
                chance = self.random.choice(self.profile.chances)
                chances.append(round(255 * chance))
                holds *= chance
            tokens.append(_RIGHT if self.random.random() < chance else _WRONG)
        return tokens, bytes(chances)

    def answer(self, call: DraftCall | VerifyCall) -> Reply:
        drafting, outcomes, work = isinstance(call, DraftCall), [], []
        for index, feed in enumerate(call.feeds):
            key, length = (drafting, feed.sequence), feed.base + len(feed.tokens)
            start = min(self.computed.get(key, 0), feed.base, length - 1)
            end, tokens, chances, drafted = min(start + feed.quota, length), list[int](), b"", 0
            if end == length and isinstance(call, DraftCall):
                tokens, chances = self._draft(call.feeds[index].length, call.floor / 255)
                drafted = len(tokens)
            elif end == length and isinstance(call, VerifyCall):
                draft = call.feeds[index].draft
                tokens, drafted = [_RIGHT] * ([*draft, _WRONG].index(_WRONG) + 1), len(draft)
                if (left := self.lengths[feed.sequence] - length) <= len(tokens):
                    tokens[left - 1] = _END
            self.computed[key] = end + max(len(tokens) - 1, 0)
            outcomes.append(Outcome(feed.sequence, end, end - start, tokens, chances))
            work.append((end - start, end, drafted))
        return Reply(self.costs[drafting].seconds(passes_of(work, drafting)), outcomes)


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
    stages = _Stages(profile, [t.input_tokens + (t.output_tokens or max_output) for t in tasks], seed)
    result = Result([task.arrival_s for task in tasks], [math.nan] * len(tasks), [math.nan] * len(tasks))

    queue = deque(sorted(range(len(tasks)), key=result.arrivals.__getitem__))
    replies: list[tuple[float, int, DraftCall | VerifyCall, Reply]] = []
    now, ties, live = 0.0, count(), 0
    while queue or live:
        while replies and replies[0][0] <= now:
            scheduler.replied(*heapq.heappop(replies)[2:], now)
        while queue and live < (clients or math.inf) and result.arrivals[queue[0]] <= now:
            index, live = queue.popleft(), live + 1
            result.arrivals[index] = now
            prompt = [_RIGHT] * tasks[index].input_tokens
            scheduler.arrive(Request(index, prompt, max_output, Sampling(), [_END]), now)

        work = scheduler.step(now)
        for name, call in work.messages:
            if not isinstance(call, Release):
                reply, link_s = stages.answer(call), profiles[name].link_s
                heapq.heappush(replies, (now + reply.seconds + link_s, next(ties), call, reply))
                start, prefill = now + link_s / 2, any(o.fresh > 2 for o in reply.outcomes)
                result.spans.append(Span(name, start, start + reply.seconds, len(call.feeds), prefill))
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
        now = max(now, min(work.wake_at, replies[0][0] if replies else math.inf, arrival))
        if now == math.inf and live:
            raise RuntimeError("The scheduler has requests, but nothing to do and nothing to wait for.")
    return result
