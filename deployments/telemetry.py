"""A lane's account of itself: metrics, `/status`, the timeline and the cost profile."""

import logging
import time
from collections import deque
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from msgspec import structs
from prometheus_client import Metric

from deployments.link import HEARTBEAT_S
from deployments.stage_info import StageInfo
from monitoring.metrics import STAGES, LaneMetrics, drafter_metrics
from policies.costs.profile import Profile, StageProfile
from policies.scheduler import Scheduler, Work
from policies.scheduler.calls import PROFILING_SEQUENCE
from policies.scheduler.drafter_status import drafter_status
from policies.state.lane import StageName
from policies.state.sequence import OWN
from policies.state.stage import DRAFT_DEADLINE_S
from protocol.guests import DrafterStatus
from protocol.messages import DraftSource, Heartbeat, StageReply, VerifyCall

logger = logging.getLogger(__name__)
TIMELINE_S = 4.0
_IN_TURNS_CONTENTION = 0.99  # the costs are then those of all cores, so working at once would gain nothing
_SILENT_S = 4 * HEARTBEAT_S  # a stage is shown as down well before its link is given up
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
    name: str  # its stage's own, which tells drafters apart


@dataclass
class _Watched:
    model: str
    counted_to: float  # busy and idle time are accounted up to here
    facts: StageInfo | None = None
    heartbeat: Heartbeat = Heartbeat(0, 0.0)  # noqa: RUF009
    heard_at: float = 0.0
    is_guest: bool = False
    problem: str | None = None  # why it can't start
    was_lost: bool = False


def _kind(name: str) -> StageName:
    return "verify" if name == "verify" else "draft"


class Telemetry:
    def __init__(self, lane: int, scheduler: Scheduler, models: dict[Any, str], now: float) -> None:
        self.lane, self.scheduler, self.metrics = lane, scheduler, LaneMetrics(lane)
        self.stages = {name: _Watched(model, now) for name, model in models.items()}
        self._spans: deque[_Span] = deque(maxlen=_MOST_SPANS)

    def linked(self, name: str, facts: StageInfo, now: float, guest_model: str = "") -> None:
        if name not in self.stages or self.stages[name].is_guest:
            self.stages[name] = _Watched(guest_model or self.stages[OWN].model, now, is_guest=True)
        watched = self.stages[name]
        if watched.was_lost:
            logger.warning("The %s stage of lane %d is back.", name, self.lane)
        watched.facts, watched.heard_at, watched.problem, watched.was_lost = facts, now, None, False

    def unavailable(self, name: str, problem: str) -> None:
        if problem != self.stages[name].problem:
            logger.warning("The %s stage of lane %d can't start: %s", name, self.lane, problem)
        self.stages[name].problem = problem

    def lost(self, name: str) -> None:
        self.stages[name].was_lost = True
        self.metrics.fallbacks[f"{_kind(name)}_lost"].inc()
        self.stages[name].heartbeat = Heartbeat(0, 0.0)

    def _count_idle(self, name: str, until: float) -> None:
        watched = self.stages[name]
        if until > watched.counted_to:
            self.metrics.idle[name].inc(until - watched.counted_to)
            watched.counted_to = until

    def replied(
        self, name: str, call: Any, reply: StageReply, size: int, times: tuple[float, float, float]
    ) -> None:
        """`times` are when the call was sent, was due, and was answered."""
        if call.scheduled and call.scheduled[0].sequence == PROFILING_SEQUENCE:
            return
        metrics, (sent_at, due_at, now), kind = self.metrics, times, _kind(name)
        if name in STAGES:  # or busy and idle time would not add up to the clock
            self._count_idle(name, now - reply.seconds)
            self.stages[name].counted_to = now
            metrics.busy[name].inc(reply.seconds)
        metrics.link_bytes[kind].inc(size)
        metrics.latency[kind].observe(reply.seconds)
        metrics.link[kind].observe(link_s := max(now - sent_at - reply.seconds, 0))
        metrics.batch[kind].observe(len(call.scheduled))
        metrics.prediction[kind].observe(abs(now - due_at) / max(now - sent_at, 1e-6))
        if isinstance(call, VerifyCall):
            for feed in call.scheduled:
                metrics.length.observe(len(feed.draft))
        else:
            metrics.proposed.inc(sum(len(outcome.tokens) + len(outcome.forks) for outcome in reply.outputs))
            metrics.fallbacks["draft_late"].inc(now - sent_at > DRAFT_DEADLINE_S)
        if reply.retried_singly:
            metrics.fallbacks["batch_failed"].inc()
        end = now - link_s / 2
        tokens = sum(len(outcome.tokens) for outcome in reply.outputs)
        prefill = any(outcome.fresh > _PREFILL_TOKENS for outcome in reply.outputs)
        sequences = [feed.sequence for feed in call.scheduled]
        self._spans.append(_Span(kind, end - reply.seconds, end, sequences, tokens, prefill, name))

    def stepped(self, work: Work, seconds: float, sizes: list[tuple[str, int]]) -> None:
        metrics = self.metrics
        metrics.planning.observe(seconds)
        for name, size in sizes:
            metrics.link_bytes[_kind(name)].inc(size)
        if work.decoding_s:
            metrics.decoding.inc(work.decoding_s)
            metrics.plain_decoding.inc(work.plain_s)
        if work.preempted:
            metrics.fallbacks["preempted"].inc(work.preempted)
        if outputs := work.outputs:
            metrics.output.inc(sum(len(output.tokens) for output in outputs))
            metrics.accepted.inc(sum(output.accepted for output in outputs))
            metrics.drafted.inc(sum(output.accepted + output.rejected for output in outputs))
            metrics.cached.inc(sum(output.cached for output in outputs))

    def collect(self, now: float) -> list[Metric]:
        metrics, scheduler = self.metrics, self.scheduler
        for name in STAGES:
            stage = scheduler.stages[name]
            self._count_idle(name, stage.sent_at if stage.call else now)
            heartbeat = self.stages[name].heartbeat
            metrics.up[name].set(stage.up)
            metrics.kv[name].set(heartbeat.kv_used)
            if heartbeat.gpu:
                metrics.set_gpu(name, heartbeat.gpu)
        metrics.acceptance.set(scheduler.state.team[0].acceptance.rate)
        metrics.waiting.set(len(scheduler.waiting))
        metrics.running.set(len(scheduler.state.running))
        drafters = {name: self._stage_status(name, now) for name in self._shown() if name != "verify"}
        return metrics.collect() + drafter_metrics(self.lane, drafters)

    def _shown(self) -> list[str]:
        """A guest that has left is not."""
        return [
            name for name, own in self.stages.items() if not own.is_guest or self.scheduler.stages[name].up
        ]

    def standing(self, name: str) -> DrafterStatus:
        now = time.monotonic()
        standing = drafter_status(self.scheduler, self.scheduler.state.drafters[name], now)
        if self.scheduler.stages[name].up and (silent_s := now - self.stages[name].heard_at) > _SILENT_S:
            return structs.replace(standing, idle_because=f"it has been silent for {silent_s:.0f} s")
        return standing

    def _stage_status(self, name: str, now: float) -> dict[str, Any]:
        watched, stage = self.stages[name], self.scheduler.stages[name]
        facts = watched.facts
        status = {
            "lane": self.lane,
            "up": stage.up,
            "down_because": watched.problem,
            "node": facts and facts.node,
            "host": facts and facts.host,
            "pid": (facts and facts.pid) or None,
            "model": watched.model,
            "engine": facts and facts.engine,
            "context": facts and facts.capacity.context,
            "kv_tokens": facts and facts.capacity.blocks * facts.capacity.block_size,
            "recurrent_states": facts and facts.capacity.sequences,
            "memory_bytes": facts and facts.memory_bytes,
            "sequences": watched.heartbeat.sequences,
            "kv_used": watched.heartbeat.kv_used,
            "link_s": stage.link_s,
        }
        if not (drafter := self.scheduler.state.drafters.get(name)):
            return status
        is_up = stage.answers(now) and now - watched.heard_at <= _SILENT_S
        figures = structs.asdict(self.standing(name))
        if not is_up:  # they would be of the past
            figures |= dict.fromkeys(("tokens_per_s", "acceptance_rate", "gain", "expected_gain"))
        accepted = {source.name.lower(): drafter.tally.accepted[source] for source in DraftSource}
        return (
            status
            | figures
            | {"up": is_up, "name": name, "guest": watched.is_guest, "accepted_tokens": accepted}
        )

    def status(self, now: float) -> dict[str, Any]:
        scheduler, state = self.scheduler, self.scheduler.state
        cost = state.verify.cost
        plan = asdict(scheduler.policy.view()) | {
            "lane": self.lane,
            "measured_round_s": scheduler.round_s,
            "acceptance_rate": state.team[0].acceptance.rate,
            "running": len(state.running),
            "waiting": len(scheduler.waiting),
            "plain_round_s": [
                float(cost.of(rows, rows, 0, 0)) + state.verify.wait_s for rows in _PLAIN_BATCHES
            ],
            "context_token_s": float(cost.of(1, 1, 1, 1) - cost.of(1, 1, 0, 0)),
        }
        shown = {name: self._stage_status(name, now) for name in self._shown()}
        stages = {name: shown.pop(name) for name in STAGES}
        return {"plan": plan, "stages": stages, "more_drafters": list(shown.values())}

    def timeline(self, now: float) -> list[dict[str, Any]]:
        """Recent calls and those under way, with times in seconds from now."""
        running = (
            _Span(
                _kind(name),
                stage.sent_at,
                now,
                [feed.sequence for feed in stage.call.scheduled],
                0,
                False,
                name,
            )
            for name, stage in self.scheduler.stages.items()
            if stage.call and stage.call.scheduled and stage.call.scheduled[0].sequence != PROFILING_SEQUENCE
        )
        return [
            span._asdict() | {"lane": self.lane, "start": span.start - now, "end": span.end - now}
            for span in (*self._spans, *running)
            if span.end > now - TIMELINE_S
        ]

    def profile(self) -> dict[str, Any]:
        state = self.scheduler.state
        draft, verify, *others = (
            StageProfile.of(self.stages[name].model, stage.shape, stage.cost, stage.link_s, stage.capacity)
            for name, stage in self.scheduler.stages.items()
            if name in STAGES or stage.up
        )
        acceptance = state.team[0].acceptance
        return Profile(
            version=2 if others else 1,
            draft=draft,
            verify=verify,
            more_drafters=others,
            acceptance=acceptance.rate,
            chances=[round(chances[0], 3) for chances in acceptance.chances],
            forks=[[round(chance, 3) for chance in chances[1:]] for chances in acceptance.chances],
            contention=_IN_TURNS_CONTENTION if state.verify.alone else state.contention.rate,
            max_length=state.options.max_length,
        ).model_dump()
