"""A lane's account of itself: metrics, `/status`, the timeline and the cost profile."""

from collections import deque
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from prometheus_client import Metric

from deployments.facts import StageFacts
from monitoring.metrics import LaneMetrics
from policies.costs.profile import Profile, StageProfile
from policies.scheduler import Scheduler, Work
from policies.state import DRAFT_DEADLINE_S, StageName
from protocol import Pulse, Reply, VerifyCall

TIMELINE_S = 4.0
_IN_TURNS_CONTENTION = 0.99  # the costs are then those of all cores, so working at once would gain nothing
_MOST_SPANS = 1000
_PREFILL_TOKENS = 8  # a call that computes more of a history is shown as reading a prompt
_PLAIN_BATCHES = range(1, 9)  # the sizes for which /status gives the time of a pass with no drafts


class _Span(NamedTuple):
    """A call, as the timeline shows it. Keeping the messages themselves would take tens of megabytes."""

    stage: StageName
    start: float
    end: float
    sequences: list[int]
    tokens: int
    prefill: bool


@dataclass
class _Watched:
    model: str
    counted_to: float  # busy and idle time are accounted up to here
    facts: StageFacts | None = None
    pulse: Pulse = Pulse(0, 0.0)  # noqa: RUF009


class Telemetry:
    def __init__(self, lane: int, scheduler: Scheduler, models: dict[StageName, str], now: float) -> None:
        self.lane, self.scheduler, self.metrics = lane, scheduler, LaneMetrics(lane)
        self.stages = {name: _Watched(model, now) for name, model in models.items()}
        self._spans: deque[_Span] = deque(maxlen=_MOST_SPANS)

    def _count_idle(self, name: StageName, until: float) -> None:
        watched = self.stages[name]
        if until > watched.counted_to:
            self.metrics.idle[name].inc(until - watched.counted_to)
            watched.counted_to = until

    def replied(
        self, name: StageName, call: Any, reply: Reply, size: int, times: tuple[float, float, float]
    ) -> None:
        """`times` are when the call was sent, was due, and was answered."""
        metrics, (sent_at, due_at, now) = self.metrics, times
        self._count_idle(name, now - reply.seconds)
        self.stages[name].counted_to = now
        metrics.link_bytes[name].inc(size)
        metrics.busy[name].inc(reply.seconds)
        metrics.latency[name].observe(reply.seconds)
        metrics.link[name].observe(link_s := max(now - sent_at - reply.seconds, 0))
        metrics.batch[name].observe(len(call.feeds))
        metrics.prediction[name].observe(abs(now - due_at) / max(now - sent_at, 1e-6))
        if isinstance(call, VerifyCall):
            for feed in call.feeds:
                metrics.length.observe(len(feed.draft))
        else:
            metrics.proposed.inc(sum(len(outcome.tokens) + len(outcome.forks) for outcome in reply.outcomes))
            metrics.fallbacks["draft_late"].inc(now - sent_at > DRAFT_DEADLINE_S)
        if reply.retried_singly:
            metrics.fallbacks["batch_failed"].inc()
        end = now - link_s / 2
        tokens = sum(len(outcome.tokens) for outcome in reply.outcomes)
        prefill = any(outcome.fresh > _PREFILL_TOKENS for outcome in reply.outcomes)
        sequences = [feed.sequence for feed in call.feeds]
        self._spans.append(_Span(name, end - reply.seconds, end, sequences, tokens, prefill))

    def stepped(self, work: Work, seconds: float, sizes: list[tuple[StageName, int]]) -> None:
        metrics = self.metrics
        metrics.planning.observe(seconds)
        for name, size in sizes:
            metrics.link_bytes[name].inc(size)
        if work.preempted:
            metrics.fallbacks["preempted"].inc(work.preempted)
        if outputs := work.outputs:
            metrics.output.inc(sum(len(output.tokens) for output in outputs))
            metrics.accepted.inc(sum(output.accepted for output in outputs))
            metrics.drafted.inc(sum(output.accepted + output.rejected for output in outputs))
            metrics.cached.inc(sum(output.cached for output in outputs))

    def collect(self, now: float) -> list[Metric]:
        metrics, scheduler = self.metrics, self.scheduler
        for name, stage in scheduler.stages.items():
            self._count_idle(name, stage.sent_at if stage.call else now)
            pulse = self.stages[name].pulse
            metrics.up[name].set(stage.up)
            metrics.kv[name].set(pulse.kv_used)
            if pulse.gpu:
                metrics.set_gpu(name, pulse.gpu)
        metrics.acceptance.set(scheduler.state.acceptance.rate)
        metrics.waiting.set(len(scheduler.waiting))
        metrics.running.set(len(scheduler.state.running))
        return metrics.collect()

    def status(self, now: float) -> dict[str, Any]:
        scheduler, state = self.scheduler, self.scheduler.state
        cost = state.verify.cost
        plan = asdict(scheduler.policy.view()) | {
            "lane": self.lane,
            "measured_round_s": scheduler.round_s,
            "acceptance_rate": state.acceptance.rate,
            "running": len(state.running),
            "waiting": len(scheduler.waiting),
            "plain_round_s": [
                float(cost.of(rows, rows, 0, 0)) + state.verify.wait_s for rows in _PLAIN_BATCHES
            ],
            "context_token_s": float(cost.of(1, 1, 1, 1) - cost.of(1, 1, 0, 0)),
        }
        stages = {}
        for name, watched in self.stages.items():
            stage, facts = scheduler.stages[name], watched.facts
            stages[name] = {
                "lane": self.lane,
                "up": state.drafter_answers(now) if name == "draft" else stage.up,
                "node": facts and facts.node,
                "pid": facts and facts.pid,
                "model": watched.model,
                "engine": facts and facts.engine,
                "context": facts and facts.capacity.context,
                "kv_tokens": facts and facts.capacity.blocks * facts.capacity.block_size,
                "recurrent_states": facts and facts.capacity.sequences,
                "memory_bytes": facts and facts.memory_bytes,
                "sequences": watched.pulse.sequences,
                "kv_used": watched.pulse.kv_used,
                "link_s": stage.link_s,
            }
        return {"plan": plan, "stages": stages}

    def timeline(self, now: float) -> list[dict[str, Any]]:
        """Recent calls, with times in seconds from now."""
        return [
            span._asdict() | {"lane": self.lane, "start": span.start - now, "end": span.end - now}
            for span in self._spans
            if span.end > now - TIMELINE_S
        ]

    def profile(self) -> dict[str, Any]:
        state = self.scheduler.state
        draft, verify = (
            StageProfile.of(self.stages[name].model, stage.shape, stage.cost, stage.link_s, stage.capacity)
            for name, stage in self.scheduler.stages.items()
        )
        return Profile(
            draft=draft,
            verify=verify,
            acceptance=state.acceptance.rate,
            chances=[round(chances[0], 3) for chances in state.acceptance.chances],
            forks=[[round(chance, 3) for chance in chances[1:]] for chances in state.acceptance.chances],
            contention=_IN_TURNS_CONTENTION if state.in_turns else state.contention.rate,
            max_length=state.options.max_length,
        ).model_dump()
