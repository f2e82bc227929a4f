"""What a lane reports about itself: its metrics, `/status`, the live page's timeline and the cost profile."""

import logging
import time
from collections import deque
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, NamedTuple

from msgspec import structs
from prometheus_client import Metric

from deployments.link import HEARTBEAT_S
from deployments.machine_status import Machines
from deployments.stage_info import StageInfo
from monitoring.metrics import STAGES, LaneMetrics, drafter_metrics, machine_metrics
from policies.costs.machines import HelperProfile, measured_parts
from policies.costs.profile import Profile, StageProfile
from policies.scheduler import Scheduler, Work
from policies.scheduler.calls import is_profiling_call
from policies.scheduler.drafter_status import drafter_status
from policies.state.lane import VERIFIER, StageName
from policies.state.sequence import OWN_DRAFTER
from policies.state.stage import DRAFT_DEADLINE_S
from protocol.guests import DrafterStatus
from protocol.messages import DraftCall, DraftSource, Heartbeat, StageReply, VerifyCall

logger = logging.getLogger(__name__)
TIMELINE_S = 4.0
# A profile of stages that take turns has the costs of all cores, so working at once must gain nothing in it.
_IN_TURNS_CONTENTION = 0.99
_SILENT_S = 4 * HEARTBEAT_S  # A silent stage is shown as down well before its link is given up.
_MAX_SPANS = 1000
_PREFILL_TOKENS = 8  # A call that computes more of a history is shown as reading a prompt.
_PLAIN_BATCHES = range(1, 9)  # /status gives the time of a pass with no drafts for these batch sizes.
_NO_HEARTBEAT = Heartbeat(0, 0.0)


class CallTimes(NamedTuple):
    sent_at: float
    due_at: float
    answered_at: float


class _TimelineSpan(NamedTuple):
    """A call, as the timeline shows it. Keeping the messages themselves would take tens of megabytes."""

    stage: StageName | Literal["helper", "part"]
    start: float
    end: float
    sequences: list[int]
    tokens: int
    prefill: bool
    name: str  # The stage's own name tells drafters, helpers and parts apart.


@dataclass
class _StageRecord:
    model: str
    counted_to: float  # Its busy and idle time are counted up to this time.
    info: StageInfo | None = None
    heard_at: float = 0.0
    is_guest: bool = False
    problem: str | None = None  # The reason why it can't start.
    was_lost: bool = False
    machines: Machines = field(default_factory=Machines)  # Only a verifier has any.
    _heartbeat: Heartbeat = _NO_HEARTBEAT

    @property
    def heartbeat(self) -> Heartbeat:
        return self._heartbeat

    @heartbeat.setter
    def heartbeat(self, heartbeat: Heartbeat) -> None:
        """Keeps a heartbeat that came at `heard_at`."""
        self._heartbeat = heartbeat
        self.machines.update(heartbeat.layers, self.heard_at)

    def note_lost(self) -> None:
        self.was_lost = True
        self._heartbeat = _NO_HEARTBEAT
        self.machines.verifier_lost()


def _kind(name: str) -> StageName:
    return "verify" if name == VERIFIER else "draft"


def _sequences(call: DraftCall | VerifyCall) -> list[int]:
    return [scheduled.sequence for scheduled in call.scheduled]


class Telemetry:
    def __init__(self, lane: int, scheduler: Scheduler, models: dict[Any, str], now: float) -> None:
        self.lane = lane
        self.scheduler = scheduler
        self.metrics = LaneMetrics(lane)
        self.stages = {name: _StageRecord(model, now) for name, model in models.items()}
        self._spans: deque[_TimelineSpan] = deque(maxlen=_MAX_SPANS)

    # Events.

    def linked(self, name: str, info: StageInfo, now: float, guest_model: str = "") -> None:
        if name not in self.stages or self.stages[name].is_guest:
            self.stages[name] = _StageRecord(
                guest_model or self.stages[OWN_DRAFTER].model, now, is_guest=True
            )
        record = self.stages[name]
        if record.was_lost:
            logger.warning("The %s stage of lane %d is back.", name, self.lane)
        record.info = info
        record.heard_at = now
        record.problem = None
        record.was_lost = False

    def unavailable(self, name: str, problem: str) -> None:
        if problem != self.stages[name].problem:
            logger.warning("The %s stage of lane %d can't start: %s", name, self.lane, problem)
        self.stages[name].problem = problem

    def lost(self, name: str) -> None:
        self.stages[name].note_lost()
        self.metrics.fallbacks[f"{_kind(name)}_lost"].inc()

    def _count_idle(self, name: str, until: float) -> None:
        record = self.stages[name]
        if until > record.counted_to:
            self.metrics.idle[name].inc(until - record.counted_to)
            record.counted_to = until

    def replied(
        self, name: str, call: DraftCall | VerifyCall, reply: StageReply, size: int, times: CallTimes
    ) -> None:
        if is_profiling_call(call):
            return
        metrics, kind, now = self.metrics, _kind(name), times.answered_at
        round_trip_s = now - times.sent_at
        link_s = max(round_trip_s - reply.seconds, 0)
        # Further drafters are left out here, so that a stage's busy and idle time add up to the clock.
        if name in STAGES:
            self._count_idle(name, now - reply.seconds)
            self.stages[name].counted_to = now
            metrics.busy[name].inc(reply.seconds)
        metrics.link_bytes[kind].inc(size)
        metrics.latency[kind].observe(reply.seconds)
        metrics.link[kind].observe(link_s)
        metrics.batch[kind].observe(len(call.scheduled))
        metrics.prediction[kind].observe(abs(now - times.due_at) / max(round_trip_s, 1e-6))
        if isinstance(call, VerifyCall):
            for scheduled in call.scheduled:
                metrics.length.observe(len(scheduled.draft))
        else:
            metrics.proposed.inc(sum(len(output.tokens) + len(output.forks) for output in reply.outputs))
            if round_trip_s > DRAFT_DEADLINE_S:
                metrics.fallbacks["draft_late"].inc()
        if reply.retried_singly:
            metrics.fallbacks["batch_failed"].inc()

        end = now - link_s / 2
        tokens = sum(len(output.tokens) for output in reply.outputs)
        prefill = any(output.fresh > _PREFILL_TOKENS for output in reply.outputs)
        self._spans.append(
            _TimelineSpan(kind, end - reply.seconds, end, _sequences(call), tokens, prefill, name)
        )

    def stepped(self, work: Work, seconds: float, sent_bytes: list[tuple[str, int]]) -> None:
        metrics = self.metrics
        metrics.planning.observe(seconds)
        for name, size in sent_bytes:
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

    # Reports.

    def collect(self, now: float) -> list[Metric]:
        metrics, state = self.metrics, self.scheduler.state
        for name in STAGES:
            stage, heartbeat = state.stage(name), self.stages[name].heartbeat
            self._count_idle(name, stage.sent_at if stage.call else now)
            metrics.up[name].set(stage.up)
            metrics.kv[name].set(heartbeat.kv_used)
            if heartbeat.gpu:
                metrics.set_gpu(name, heartbeat.gpu)
        metrics.acceptance.set(state.active_drafters[0].acceptance.rate)
        metrics.waiting.set(len(self.scheduler.waiting))
        metrics.running.set(len(state.running))
        drafters = {name: self._stage_status(name, now) for name in self._shown_stages() if name != VERIFIER}
        machines = {entry["name"]: entry for entry in self._helper_statuses() + self._part_statuses(now)}
        return metrics.collect() + drafter_metrics(self.lane, drafters) + machine_metrics(self.lane, machines)

    def _shown_stages(self) -> list[str]:
        """Returns the names of all stages, except the guests that have left."""
        state = self.scheduler.state
        return [name for name, record in self.stages.items() if not record.is_guest or state.stage(name).up]

    def drafter_status(self, name: str) -> DrafterStatus:
        now = time.monotonic()
        drafter = self.scheduler.state.drafters[name]
        status = drafter_status(self.scheduler, drafter, now)
        silent_s = now - self.stages[name].heard_at
        if drafter.stage.up and silent_s > _SILENT_S:
            return structs.replace(status, idle_because=f"it has been silent for {silent_s:.0f} s")
        if drafter.stage.up and self._verifier_silence(now):
            return structs.replace(status, idle_because="the verifier is down")
        return status

    def _verifier_silence(self, now: float) -> str | None:
        """Says so if the verifier is still linked, but has stopped sending heartbeats."""
        silent_s = now - self.stages[VERIFIER].heard_at
        is_silent = self.scheduler.state.verify.up and silent_s > _SILENT_S
        return f"It has been silent for {silent_s:.0f} s." if is_silent else None

    def _stage_status(self, name: str, now: float) -> dict[str, Any]:
        record, stage = self.stages[name], self.scheduler.state.stage(name)
        info = record.info
        status = {
            "lane": self.lane,
            "up": stage.up,
            "down_because": record.problem,
            "node": info and info.node,
            "host": info and info.host,
            "pid": (info and info.pid) or None,
            "model": record.model,
            "engine": info and info.engine,
            "context": info and info.capacity.context,
            "kv_tokens": info and info.capacity.blocks * info.capacity.block_size,
            "recurrent_states": info and info.capacity.sequences,
            "memory_bytes": info and info.memory_bytes,
            "sequences": record.heartbeat.sequences,
            "kv_used": record.heartbeat.kv_used,
            "link_s": stage.link_s,
        }
        if name == VERIFIER:
            silence = self._verifier_silence(now)
            return status | {"up": False, "down_because": silence} if silence else status
        drafter = self.scheduler.state.drafters[name]
        status |= {"planned_gain": drafter.planned_gain}
        status |= structs.asdict(self.drafter_status(name))
        is_up = stage.is_responsive(now) and now - record.heard_at <= _SILENT_S
        if not is_up:  # These figures would be out of date.
            status |= dict.fromkeys(
                ("tokens_per_s", "acceptance_rate", "gain", "expected_gain", "planned_gain")
            )
        status |= {"checked_tokens": drafter.stats.checked_tokens, "kept_tokens": drafter.stats.kept_tokens}
        counts = drafter.stats.accepted
        accepted = {source.name.lower(): counts[source] for source in DraftSource}
        return status | {"up": is_up, "name": name, "guest": record.is_guest, "accepted_tokens": accepted}

    def _helper_statuses(self) -> list[dict[str, Any]]:
        record = self.stages[VERIFIER]
        common = {"lane": self.lane, "model": record.model}
        return [common | record.machines.status(helper) for helper in record.machines.helpers]

    def _part_statuses(self, now: float) -> list[dict[str, Any]]:
        """Returns an entry for each part. What the parts share, such as the context, is the verifier's."""
        machines, verifier = self.stages[VERIFIER].machines, self._stage_status(VERIFIER, now)
        return [verifier | machines.status(part) for part in machines.parts]

    def status(self, now: float) -> dict[str, Any]:
        scheduler, state = self.scheduler, self.scheduler.state
        cost = state.verify.cost
        plan = asdict(scheduler.policy.view()) | {
            "lane": self.lane,
            "measured_round_s": scheduler.round_s,
            "acceptance_rate": state.active_drafters[0].acceptance.rate,
            "running": len(state.running),
            "waiting": len(scheduler.waiting),
            "plain_round_s": [state.verify.plain_round_s(sequences, 0) for sequences in _PLAIN_BATCHES],
            "context_token_s": cost.decode_s(1, 1) - cost.decode_s(1, 0),
        }
        shown = {name: self._stage_status(name, now) for name in self._shown_stages()}
        stages = {name: shown.pop(name) for name in STAGES}
        return {
            "plan": plan,
            "stages": stages,
            "more_drafters": list(shown.values()),
            "helpers": self._helper_statuses(),
            "parts": self._part_statuses(now),
        }

    def _machine_spans(self) -> list[_TimelineSpan]:
        """Returns the recent passes of the helpers and the parts. Each heartbeat repeats them all."""
        machines = self.stages[VERIFIER].machines
        return [
            _TimelineSpan(
                "part" if machine.is_part else "helper",
                machines.reported_at - since_start_s,
                machines.reported_at - since_end_s,
                sequences=[],
                tokens=tokens,
                prefill=not machine.is_part,
                name=machine.name,
            )
            for machine in machines.helpers + machines.parts
            for since_start_s, since_end_s, tokens in machine.spans
        ]

    def timeline(self, now: float) -> list[dict[str, Any]]:
        """Returns the recent calls and those in flight, with their times in seconds from now."""
        in_flight = [
            _TimelineSpan(_kind(name), stage.sent_at, now, _sequences(stage.call), 0, False, name)
            for name, stage in self.scheduler.stages.items()
            if stage.call and stage.call.scheduled and not is_profiling_call(stage.call)
        ]
        return [
            span._asdict() | {"lane": self.lane, "start": span.start - now, "end": span.end - now}
            for span in (*self._spans, *in_flight, *self._machine_spans())
            if span.end > now - TIMELINE_S
        ]

    def _stage_profile(self, name: str) -> StageProfile:
        stage = self.scheduler.state.stage(name)
        return StageProfile.of(self.stages[name].model, stage.shape, stage.cost, stage.link_s, stage.capacity)

    def profile(self) -> dict[str, Any]:
        state = self.scheduler.state
        more_drafters = [
            self._stage_profile(name)
            for name, drafter in state.drafters.items()
            if drafter.stage.up and not drafter.is_own
        ]
        machines, verify = self.stages[VERIFIER].machines, self._stage_profile(VERIFIER)
        helpers = [
            HelperProfile.measured(helper.costs, helper.end_layer)
            for helper in machines.helpers
            if helper.costs  # A helper that is still being timed has none.
        ]
        parts = measured_parts(machines.parts)
        if reported := machines.helpers + machines.parts:  # The scheduler may not have been told the shape.
            verify.shape = replace(verify.shape, layers=reported[0].layers)
        acceptance = state.active_drafters[0].acceptance
        recent = acceptance.recent_confidences
        return Profile(
            version=3 if helpers or parts else 2 if more_drafters else 1,
            draft=self._stage_profile(OWN_DRAFTER),
            verify=verify.unsplit(parts) if parts else verify,
            more_drafters=more_drafters,
            helpers=helpers,
            parts=parts,
            acceptance=acceptance.rate,
            chances=[round(of_token, 3) for of_token, *_ in recent],
            forks=[[round(confidence, 3) for confidence in of_forks] for _, *of_forks in recent],
            contention=_IN_TURNS_CONTENTION if state.verify.alone else state.own_drafter.contention.rate,
            max_length=state.options.max_length,
        ).model_dump()
