"""A worker's end of its link: it loads the layers that the verifier names, and runs the calls on them."""

import gc
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from queue import SimpleQueue

import msgspec
import psutil

from deployments.guests.download import Progress, download_all, keep_file, path_of
from deployments.guests.validation import ProtocolViolation
from deployments.layers.connection import Connection
from deployments.tls import Channel
from inference.budget import memory_for_layers
from inference.engine_choice import is_tuned, resolve_device
from inference.layers.layer_runner import LayerRunner
from inference.layers.pieces import open_pieces
from inference.layers.trial import time_trial
from inference.loading import load_engine
from inference.models.architecture import architecture_of
from inference.models.errors import ModelError
from inference.models.network.slices import sliced
from inference.models.resolved_config import read_resolved
from inference.spec import StageSpec
from protocol.guests import MAX_LABEL_LENGTH
from protocol.layers import Copy, Data, Failed, Fetch, FromVerifier, Load, Loaded, Offer, Piece, Unload
from protocol.messages import LayersStatus

logger = logging.getLogger(__name__)

_DECODER = msgspec.msgpack.Decoder(FromVerifier)
_MAX_MESSAGE_BYTES = 2**30
_MAX_REASON_LENGTH = 5 * MAX_LABEL_LENGTH  # The verifier refuses a longer one.


def helper_spec(threads: int) -> StageSpec:
    """Returns the spec of a worker with no copy of the model, which learns the rest from the verifier."""
    return StageSpec("the verify model", device="cpu", threads=threads, node_share=1)


class LayerWorker:
    """Works for one verifier at a time. It holds layers only while it is linked."""

    def __init__(
        self,
        spec: StageSpec,
        host: str,
        node: str = "",
        on_status: Callable[[LayersStatus], None] = lambda _: None,
        downloading: Progress = lambda done, total: nullcontext(lambda _: None),
    ) -> None:
        """`host` is the machine's name. `on_status` and `downloading` report to a guest's user."""
        self._spec = spec
        self._host = host
        self._node = node
        self._on_status = on_status
        self._downloading = downloading
        self._linked = threading.Lock()
        self.called_at = 0.0

    @property
    def is_linked(self) -> bool:
        return self._linked.locked()

    def serve(self, channel: Channel) -> None:
        """Serves a verifier until the link ends. It returns at once if another verifier is still linked."""
        if not self._linked.acquire(blocking=False):
            return
        connection = Connection(channel, _DECODER)
        try:
            # Calls wait in a queue, so that pings are answered during a pass.
            inbox: SimpleQueue[FromVerifier | None] = SimpleQueue()
            threading.Thread(target=self._read_messages, args=(connection, inbox), daemon=True).start()
            connection.send(self._offer())
            self._work(connection, iter(inbox.get, None))
        except ConnectionError:
            logger.info("The link to the verifier closed.")
        except Exception:
            logger.exception("Dropping the link to the verifier.")
        finally:
            connection.close()
            gc.collect()  # An engine refers to itself, so nothing else would free its weights soon.
            self._linked.release()

    def _offer(self) -> Offer:
        memory_bytes = memory_for_layers(self._spec)
        if resolve_device(self._spec) == "cpu":  # Other programs may be using much of this machine.
            memory_bytes = min(memory_bytes, psutil.virtual_memory().available)
        return Offer(self._host[:MAX_LABEL_LENGTH], self._node, os.getpid(), memory_bytes)

    def _read_messages(self, connection: Connection, inbox: "SimpleQueue[FromVerifier | None]") -> None:
        try:
            with suppress(OSError, ProtocolViolation):
                while True:
                    message = connection.receive(lambda: _MAX_MESSAGE_BYTES)
                    if isinstance(message, LayersStatus):
                        self._on_status(message)
                    else:
                        inbox.put(message)
        finally:
            connection.close()
            inbox.put(None)

    def _work(self, connection: Connection, messages: Iterator[FromVerifier]) -> None:
        runner = None
        for message in messages:
            if connection.closed.is_set():
                return
            if isinstance(message, Load | Unload):
                runner = None
                gc.collect()  # The old layers are freed first, so that both are never in memory at once.
                if isinstance(message, Load):
                    runner = self._answer_load(message, connection, messages)
            elif not runner:
                raise ValueError("The verifier sent a call before any layers were loaded.")
            elif isinstance(message, Copy):
                runner.copy(message)
            else:
                self.called_at = time.monotonic()
                connection.send(runner.run(message))  # type: ignore[arg-type]

    def _answer_load(
        self, load: Load, connection: Connection, messages: Iterator[FromVerifier]
    ) -> LayerRunner | None:
        """Loads the layers and says so, or else says why they can't be loaded."""
        spec = replace(self._spec, head=None, kv_memory_mb=load.kv_bytes / 2**20)
        spec = replace(spec, dtype=load.dtype, kv_dtype=load.kv_dtype, context=load.context, width=load.width)
        layers = range(load.first_layer, load.end_layer)
        weights = None
        try:
            if files := load.files:
                pieces = [files.headers, *files.pieces]
                parts = ["headers", *(f"layer {layer}" for layer in layers), "embeddings"]
                for part, piece in zip(parts, pieces, strict=False):  # Only the first worker has embeddings.
                    keep_file(load.model, part, piece)
                download_all(pieces, partial(_fetch, connection, messages), self._downloading)
                shape = architecture_of(spec.model, read_resolved(files.config))
                spec = replace(spec, shape=shape)
                weights = open_pieces(files, {piece.digest: path_of(piece) for piece in pieces}, shape.tied)
            engine = load_engine(spec, weights, layers=layers)
        except (ModelError, MemoryError) as error:
            connection.send(Failed((str(error) or "it is out of memory")[:_MAX_REASON_LENGTH]))
            return None
        assert spec.shape
        network = sliced(spec.shape.network, layers)
        loaded = Loaded(
            engine=engine.description[:MAX_LABEL_LENGTH],
            capacity=engine.capacity,
            pass_s=time_trial(engine, network, spec.width),
            memory_bytes=psutil.Process().memory_info().rss,
            is_tuned=is_tuned(spec),
        )
        connection.send(loaded)
        return LayerRunner(engine, network, spec.width)


def _fetch(
    connection: Connection, messages: Iterator[FromVerifier], piece: Piece, offset: int
) -> Iterator[bytes]:
    """Yields the bytes of a piece, from `offset` on."""
    connection.send(Fetch(piece.digest, offset))
    while offset < piece.size:
        data = next(messages, None)
        if not isinstance(data, Data):
            raise ConnectionResetError("The download was cut off.")
        offset += len(data.content)
        yield data.content
