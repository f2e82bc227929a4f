"""A worker as its verifier sees it, and the record of a machine's work."""

import time
from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Protocol

from protocol.layers import Call, Copy, Result
from protocol.messages import Capacity, LayersStatus

_SHOWN_S = 4.0  # A status lists the passes of this many seconds, which the live page's timeline covers.
_MAX_SPANS = 100


class WorkerLost(ConnectionError):
    """The worker has gone, or has been dropped. The message says why."""


@dataclass
class WorkRecord:
    """Which machine runs which layers, and how long it has worked on them."""

    name: str
    is_guest: bool
    node: str
    host: str
    pid: int
    model_layers: int
    is_part: bool = False
    layers: range = range(0)
    engine: str = ""
    memory_bytes: int = 0
    busy_s: float = 0.0
    joined_at: float = field(default_factory=time.monotonic)
    _spans: deque[tuple[float, float, int]] = field(default_factory=lambda: deque(maxlen=_MAX_SPANS))

    def add_pass(self, seconds: float, ended_at: float, tokens: int) -> None:
        self.busy_s += seconds
        self._spans.append((ended_at - seconds, ended_at, tokens))

    def status(self, link_s: float, idle_because: str | None, gain: float | None = None) -> LayersStatus:
        """Returns the machine's status. Any thread may call this."""
        now = time.monotonic()
        spans = [(now - began, now - ended, tokens) for began, ended, tokens in list(self._spans)]
        return LayersStatus(
            name=self.name,
            is_part=self.is_part,
            is_guest=self.is_guest,
            node=self.node,
            host=self.host,
            pid=self.pid,
            engine=self.engine,
            memory_bytes=self.memory_bytes,
            first_layer=self.layers.start,
            end_layer=self.layers.stop,
            layers=self.model_layers,
            busy_s=self.busy_s,
            idle_s=max(now - self.joined_at - self.busy_s, 0.0),
            idle_because=idle_because,
            gain=gain,
            expected_gain=None,
            link_s=link_s,
            spans=[span for span in spans if span[1] < _SHOWN_S],
        )


class Worker(Protocol):
    """A machine that has loaded some layers, and runs calls on them in the order in which they were sent."""

    record: WorkRecord
    capacity: Capacity

    @property
    def is_lost(self) -> bool: ...

    @property
    def bytes_per_s(self) -> float:
        """The bandwidth of its link, as measured lately."""

    @property
    def round_trip_s(self) -> float: ...

    def send(self, copy: Copy, /) -> None:
        """Sends a copy without waiting. It is ignored if the worker is lost."""

    def call(self, call: Call, hidden_bytes: int = 0, kv_bytes: int = 0) -> "Future[Result]":
        """Sends a call without waiting. The future has a result of exactly these sizes, or WorkerLost."""
