"""A stage and its link on the simulated clock."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from policies.simulator.stand_ins import StandIns
from policies.state.lane import StageName
from protocol.lease import NO_LEASE, next_call
from protocol.messages import DraftCall, Lease, StageReply, VerifyCall

_PREFILL_TOKENS = 2


@dataclass
class Span:
    stage: StageName
    start: float
    end: float
    sequences: int
    prefill: bool


class Running(NamedTuple):
    span: Span
    call: DraftCall | VerifyCall
    reply: StageReply


class SimulatedStage:
    def __init__(self, name: StageName, stand_ins: StandIns, link_s: float) -> None:
        self._name, self._stand_ins, self._one_way_s = name, stand_ins, link_s / 2
        self.running: Running | None = None
        self._lease = NO_LEASE
        self._leases: deque[tuple[float, Lease]] = deque()  # on their way, each with the time that it arrives
        self._answered: deque[Running] = deque()  # on their way back

    def _start(self, call: DraftCall | VerifyCall, at: float) -> Span:
        reply = self._stand_ins.answer(call)
        prefill = any(outcome.fresh > _PREFILL_TOKENS for outcome in reply.outputs)
        self.running = Running(
            Span(self._name, at, at + reply.seconds, len(call.scheduled), prefill), call, reply
        )
        return self.running.span

    def call(self, call: DraftCall | VerifyCall, now: float) -> Span:
        self._lease = NO_LEASE
        self._leases.clear()
        return self._start(call, now + self._one_way_s)

    def lease(self, lease: Lease, now: float) -> None:
        self._leases.append((now + self._one_way_s, lease))

    def run_on(self, now: float) -> Span | None:
        """Ends its call if that is due. Returns the next, if a lease has one."""
        if not self.running or self.running.span.end > now:
            return None
        (span, call, reply), self.running = self.running, None
        while self._leases and self._leases[0][0] <= span.end:
            _, self._lease = self._leases.popleft()
        following = next_call(self._lease, reply, self._stand_ins.history_since)
        self._answered.append(
            Running(span, call, replace(reply, seconds=span.end - span.start, next_call=following))
        )
        return self._start(following, span.end) if following else None

    @property
    def _reply_at(self) -> float:
        return self._answered[0].span.end + self._one_way_s if self._answered else math.inf

    def reply(self, now: float) -> Running | None:
        return self._answered.popleft() if self._reply_at <= now else None

    @property
    def next_event(self) -> float:
        return min(self._reply_at, self.running.span.end if self.running else math.inf)
