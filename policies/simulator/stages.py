"""A stage and its link on the simulated clock."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

from msgspec.structs import replace

from policies.simulator.machines import Machines
from policies.simulator.simulated_models import SimulatedDrafter, SimulatedVerifier
from policies.state.lane import StageName
from protocol.lease import NO_LEASE, next_call
from protocol.messages import DraftCall, Lease, StageReply, VerifyCall

_MAX_DECODED_TOKENS = 2  # A decoding stage computes at most this much of a history. More is a prefill.


@dataclass
class Span:
    """The time that a stage spent on one call."""

    stage: StageName
    start: float
    end: float
    sequences: int
    prefill: bool


class Exchange(NamedTuple):
    span: Span
    call: DraftCall | VerifyCall
    reply: StageReply


class SimulatedStage:
    def __init__(
        self, model: SimulatedDrafter | SimulatedVerifier, link_s: float, machines: Machines | None = None
    ) -> None:
        self._model = model
        self._machines = machines
        self._kind: StageName = "verify" if isinstance(model, SimulatedVerifier) else "draft"
        self._one_way_s = link_s / 2
        self.running: Exchange | None = None
        self._lease = NO_LEASE
        self._incoming_leases: deque[tuple[float, Lease]] = deque()  # Each comes with its time of arrival.
        self._outgoing: deque[Exchange] = deque()

    def _start(self, call: Any, start: float) -> Span:
        reply = self._model.handle(call)
        if self._machines:
            reply = self._machines.run_pass(call, reply, start)
        prefill = any(output.fresh > _MAX_DECODED_TOKENS for output in reply.outputs)
        span = Span(self._kind, start, start + reply.seconds, len(call.scheduled), prefill)
        self.running = Exchange(span, call, reply)
        return span

    def send_call(self, call: DraftCall | VerifyCall, now: float) -> Span:
        self._lease = NO_LEASE
        self._incoming_leases.clear()
        return self._start(call, now + self._one_way_s)

    def send_lease(self, lease: Lease, now: float) -> None:
        self._incoming_leases.append((now + self._one_way_s, lease))

    def advance(self, now: float) -> Span | None:
        """Ends the running call if that is due. Returns the next pass, if a lease starts one."""
        if not self.running or self.running.span.end > now:
            return None
        span, call, reply = self.running
        self.running = None
        while self._incoming_leases and self._incoming_leases[0][0] <= span.end:
            _, self._lease = self._incoming_leases.popleft()
        leased_call = next_call(self._lease, reply, self._model.history_since)
        reply = replace(reply, seconds=span.end - span.start, next_call=leased_call)
        self._outgoing.append(Exchange(span, call, reply))
        return self._start(leased_call, span.end) if leased_call else None

    @property
    def _next_reply_at(self) -> float:
        return self._outgoing[0].span.end + self._one_way_s if self._outgoing else math.inf

    def receive(self, now: float) -> Exchange | None:
        """Returns a reply that has reached the controller by now, if there is one."""
        return self._outgoing.popleft() if self._next_reply_at <= now else None

    @property
    def next_event_at(self) -> float:
        return min(self._next_reply_at, self.running.span.end if self.running else math.inf)
