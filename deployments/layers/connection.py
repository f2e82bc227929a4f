"""Either end of a link between a verifier and a worker. It also measures the link."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from statistics import median_low
from typing import Any

import msgspec

from deployments.framing import frame, read_header
from deployments.guests.validation import ProtocolViolation, parse
from deployments.link import HEARTBEAT_S
from deployments.tls import Channel
from protocol.layers import Ping

_TIMED_BYTES = 2**16  # A smaller message arrives all at once, and so says nothing of the bandwidth.
_TIMED_MESSAGES = 5
_TIMED_PINGS = 8
_ASSUMED_BYTES_PER_S = 1e8  # This is about 1 Gbit/s. It holds until a large message has been timed.


class Connection:
    """Sends from a thread of its own, so that no caller ever waits for the peer. One thread may receive.

    Both ends send heartbeats. So a read that reaches the channel's timeout means that the peer has gone.
    """

    def __init__(self, channel: Channel, decoder: "msgspec.msgpack.Decoder[Any]") -> None:
        self.closed = threading.Event()
        self._channel = channel
        self._decoder = decoder
        self._outbox: SimpleQueue[tuple[msgspec.Struct, Future[None]] | None] = SimpleQueue()
        self._pinged_at: deque[float] = deque()  # The peer has yet to answer these pings.
        self._round_trips_s: deque[float] = deque(maxlen=_TIMED_PINGS)
        self._bandwidths: deque[float] = deque(maxlen=_TIMED_MESSAGES)
        self.round_trip_s = 0.0
        self.bytes_per_s = _ASSUMED_BYTES_PER_S
        threading.Thread(target=self._write_messages, daemon=True).start()
        threading.Thread(target=self._send_heartbeats, daemon=True).start()

    def send(self, message: msgspec.Struct) -> "Future[None]":
        """Queues a message. The future is done once it is written, which may be never if the link ends."""
        written: Future[None] = Future()
        self._outbox.put((message, written))
        return written

    def receive(self, max_bytes: Callable[[], int]) -> Any:
        """Returns the next message other than a ping. Raises OSError or ProtocolViolation if the link ends.

        `max_bytes` is called once a message has begun to arrive, as the limit may change during the wait.
        """
        while True:
            size = read_header(self._channel)
            if size > max_bytes():
                raise ProtocolViolation("it sent too large a message")
            began = time.monotonic()
            body = self._channel.read(size)
            if not body:
                raise ConnectionResetError("The peer has closed the link.")
            if size >= _TIMED_BYTES:
                self._bandwidths.append(size / max(time.monotonic() - began, 1e-6))
                self.bytes_per_s = median_low(self._bandwidths)
            message = parse(self._decoder, body)
            if not isinstance(message, Ping):
                return message
            if not message.is_answer:
                self.send(Ping(is_answer=True))
            elif self._pinged_at:
                self._round_trips_s.append(time.monotonic() - self._pinged_at.popleft())
                self.round_trip_s = min(self._round_trips_s)  # The others waited behind large messages.

    def close(self) -> None:
        self.closed.set()
        self._channel.hang_up()
        self._outbox.put(None)

    def _write_messages(self) -> None:
        try:
            while item := self._outbox.get():
                message, written = item
                self._channel.write(frame(message))
                written.set_result(None)
        except OSError:
            self.close()

    def _send_heartbeats(self) -> None:
        while not self.closed.is_set():
            self._pinged_at.append(time.monotonic())
            self.send(Ping())
            self.closed.wait(HEARTBEAT_S)
