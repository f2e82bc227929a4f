"""The verifier's end of a link to a worker. Nothing that a worker sends is used before it is checked here."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from queue import Queue
from typing import Any, NamedTuple

import msgspec
from msgspec import structs

from deployments.guests.validation import SMALL_MESSAGE_BYTES, ProtocolViolation, printable
from deployments.layers.connection import Connection
from deployments.link import HEARTBEAT_S
from deployments.tls import Channel
from inference.engines.interface import BLOCK
from inference.layers.model_layers import ModelLayers
from inference.layers.worker import WorkerLost, WorkRecord
from inference.models.network.slices import sliced
from protocol.layers import Call, Copy, Data, Failed, Fetch, FromWorker, Load, Loaded, Offer, Result, Unload
from protocol.messages import MAX_SEQUENCES, Capacity, LayersStatus

logger = logging.getLogger(__name__)

_DECODER = msgspec.msgpack.Decoder(FromWorker)
# A worker that takes this long over one call is dropped. That is before its verifier counts as hung.
_CALL_TIMEOUT_S = 45.0
_MAX_BLOCKS = 2**22  # The verifier keeps a record of each of a worker's blocks.
_MIN_SECONDS = 1e-6
_LoadReply = Fetch | Loaded | Failed | None  # None says that the link has ended.


class Refused(Exception):
    """A worker will be given no layers on this link. The message says why."""


class _PendingCall(NamedTuple):
    result: "Future[Result]"
    sizes: tuple[int, int]  # The bytes of activations and of KV that the result must have.
    tokens: int
    sent_at: float


class RemoteWorker:
    """Implements inference.layers.worker.Worker over a link."""

    capacity: Capacity  # This is set once it has loaded some layers.

    def __init__(
        self, channel: Channel, model: ModelLayers, guest_address: str | None, needs_files: bool
    ) -> None:
        """Waits for the worker's offer. With `needs_files`, the worker is sent the weights of its layers."""
        self._model = model
        self._needs_files = needs_files
        self._connection = Connection(channel, _DECODER)
        try:
            offer = self._connection.receive(lambda: SMALL_MESSAGE_BYTES)
            if not isinstance(offer, Offer):
                raise ProtocolViolation("it made no offer")
        except (OSError, ProtocolViolation) as error:
            self._connection.close()
            raise WorkerLost(str(error)) from None
        self.memory_bytes = offer.memory_bytes
        self.record = WorkRecord(
            name="",
            is_guest=guest_address is not None,
            node=guest_address or offer.node,
            host=printable(offer.host),
            pid=0 if guest_address else offer.pid,
            model_layers=model.count,
        )
        self.status: Callable[[], LayersStatus]  # Whoever gives the worker its work sets this.
        self.set_idle("it has just joined")
        self.lost: Future[str] = Future()  # Its result is the reason.
        self._lock = threading.Lock()  # It keeps the calls in the order of `_pending`.
        self._pending: deque[_PendingCall] = deque()
        self._answered_at = 0.0
        self._load_replies: Queue[_LoadReply] | None = None
        threading.Thread(target=self._read_messages, daemon=True).start()
        threading.Thread(target=self._watch, daemon=True).start()

    @property
    def is_lost(self) -> bool:
        return self.lost.done()

    @property
    def bytes_per_s(self) -> float:
        return self._connection.bytes_per_s

    @property
    def round_trip_s(self) -> float:
        return self._connection.round_trip_s

    def set_idle(self, reason: str) -> None:
        """Shows the worker as idle for this reason, until `status` is replaced."""
        self.status = lambda: self.record.status(self.round_trip_s, reason)

    def drop(self, reason: str) -> None:
        """Ends the link, and fails the calls that are still out. Only the first reason counts."""
        with self._lock:
            if self.is_lost:
                return
            self.lost.set_result(reason)
            pending, self._pending = self._pending, deque()
        self._connection.close()
        for call in pending:
            call.result.set_exception(self.lost_error())
        if replies := self._load_replies:
            replies.put(None)

    def lost_error(self) -> WorkerLost:
        return WorkerLost(f"{self.record.name} on {self.record.host} is gone, as {self.lost.result()}")

    # Loading.

    def load(self, layers: range, kv_bytes: int) -> Loaded:
        """Has the worker load these layers, and waits for that. Raises WorkerLost, or Refused if it can't."""
        self.record.layers = range(0)
        message = self._model.load_message(layers, kv_bytes, self._needs_files)
        replies: Queue[_LoadReply] = Queue()
        self._load_replies = replies
        self._connection.send(message)
        try:
            while not self.is_lost and isinstance(reply := replies.get(), Fetch):
                self._upload(message, reply)
        finally:
            self._load_replies = None
        if self.is_lost or not reply:
            raise self.lost_error()
        if isinstance(reply, Failed):
            raise Refused(f"it can't load its layers: {printable(reply.reason).rstrip('.')}")
        assert isinstance(reply, Loaded)
        self._check_capacity(reply.capacity, layers)
        self.capacity = reply.capacity
        self.record.layers = layers
        self.record.engine = printable(reply.engine)
        self.record.memory_bytes = reply.memory_bytes
        return reply

    def unload(self, idle_because: str) -> None:
        """Has the worker free its layers. It stays linked, so that it and `/status` can show the reason."""
        self._connection.send(Unload())
        self.record.layers = range(0)
        self.set_idle(idle_because)

    def _check_capacity(self, capacity: Capacity, layers: range) -> None:
        is_recurrent = bool(sliced(self._model.network, layers).recurrent)
        is_possible = (
            capacity.block_size == BLOCK
            and 0 < capacity.blocks <= _MAX_BLOCKS
            and 0 < capacity.context <= capacity.blocks * BLOCK
            and (0 < capacity.sequences <= MAX_SEQUENCES if is_recurrent else capacity.sequences == 0)
        )
        if not is_possible:
            raise Refused("it reported an impossible capacity")

    def _upload(self, load: Load, fetch: Fetch) -> None:
        offered = (load.files.headers, *load.files.pieces) if load.files else ()
        piece = next((piece for piece in offered if piece.digest == fetch.digest), None)
        if not piece:
            raise Refused("it asked for weights that are not its own")
        for content in self._model.pieces.read(piece.extents, fetch.offset):
            written: Future[Any] = self._connection.send(Data(content))
            wait([written, self.lost], return_when=FIRST_COMPLETED)
            if self.is_lost:
                return

    # Calls.

    def send(self, copy: Copy) -> None:
        self._connection.send(copy)

    def call(self, call: Call, hidden_bytes: int = 0, kv_bytes: int = 0) -> "Future[Result]":
        result: Future[Result] = Future()
        with self._lock:
            if self.is_lost:
                result.set_exception(self.lost_error())
            else:
                self._pending.append(
                    _PendingCall(result, (hidden_bytes, kv_bytes), call.tokens, time.monotonic())
                )
                self._connection.send(call)
        return result

    def _max_message_bytes(self) -> int:
        with self._lock:
            return SMALL_MESSAGE_BYTES + (sum(self._pending[0].sizes) if self._pending else 0)

    def _take_result(self, result: Result) -> None:
        with self._lock:
            if not self._pending or self._pending[0].sizes != (len(result.hidden), len(result.kv)):
                raise ProtocolViolation("it sent a result of the wrong size")
            call = self._pending.popleft()
        self._answered_at = now = time.monotonic()
        seconds = max(min(result.seconds, now - call.sent_at), _MIN_SECONDS)
        self.record.add_pass(seconds, now, call.tokens)
        call.result.set_result(structs.replace(result, seconds=seconds))

    def _read_messages(self) -> None:
        try:
            while True:
                message = self._connection.receive(self._max_message_bytes)
                if isinstance(message, Result):
                    self._take_result(message)
                elif (replies := self._load_replies) and not (isinstance(message, Offer) or replies.qsize()):
                    replies.put(message)
                else:
                    raise ProtocolViolation("it sent a message out of turn")
        except ProtocolViolation as violation:
            logger.warning("Dropped %s on %s: %s.", self.record.name, self.record.host, violation)
            self.drop(str(violation))
        except TimeoutError:
            self.drop("it has fallen silent")
        except OSError:
            self.drop("its link has closed")

    def _watch(self) -> None:
        """Keeps telling a guest what it adds, and drops a worker that is alive but does not answer."""
        while not self._connection.closed.wait(HEARTBEAT_S):
            if self.record.is_guest:
                self._connection.send(structs.replace(self.status(), spans=[]))
            with self._lock:
                waiting_since = max(self._pending[0].sent_at, self._answered_at) if self._pending else None
            if waiting_since and time.monotonic() > waiting_since + _CALL_TIMEOUT_S:
                self.drop(f"it left a call unanswered for {_CALL_TIMEOUT_S:g} s")
