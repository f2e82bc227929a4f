"""Pipeline parallelism. The verifier has the last layers of a split model, and workers have the others.

All parts use the same block tables, so the one model runner manages the KV of them all. Each part gets the
passes and the copies in the same order. A pass is cut into microbatches, even within one draft, so that the
parts work at once. The chunk of a prompt needs no logits, so it is still in the pipeline when `forward`
returns, and the first part goes on with the next chunk while the last part finishes it.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, cast

import numpy as np
from msgspec import structs

from inference.engines.batch import Batch
from inference.engines.interface import Chunk, Engine, EngineLost, Tuned, split_chunk
from inference.engines.recurrence import HasSlots
from inference.layers.worker import Worker, WorkerLost, WorkRecord
from inference.verifier.verifier import Verifier
from protocol.layer_plan import microbatch_count
from protocol.layers import ChunkFields, Copy, Result, RunLayers
from protocol.messages import Capacity, LayersStatus, StageReply, VerifyCall

_TIMED_ROWS = (1, 2, 3, 4, 6, 8, 16, 32)
_FLOAT_BYTES = 4

# The outer future is done once a part has been sent a microbatch, and the inner one once it has answered.
_Sent = Future["Future[Result]"]


def apply_copy(engine: Engine, copy: Copy) -> None:
    """Makes a copy within an engine's caches."""
    if copy.unit == "state" and not engine.capacity.sequences:
        return  # The recurrent layers are all in other parts.
    copiers = {"block": engine.copy, "token": engine.move, "state": cast(HasSlots, engine).copy_slot}
    cast(Callable[[int, int], None], copiers[copy.unit])(copy.source, copy.target)


def _rows(chunks: Sequence[Chunk]) -> int:
    return sum(len(chunk.tokens) for chunk in chunks)


def microbatches(chunks: Sequence[Chunk], count: int) -> Iterator[list[Chunk]]:
    """Cuts chunks into about `count` microbatches of equal size, in order. A chunk's forks stay together."""
    size = -(-_rows(chunks) // count)
    filling: list[Chunk] = []
    for chunk in chunks:
        while (room := size - _rows(filling)) <= len(chunk.tokens) - max(len(chunk.forks), 1):
            start, chunk = split_chunk(chunk, room)
            yield [*filling, start]
            filling = []
        filling.append(chunk)
        if _rows(filling) >= size:
            yield filling
            filling = []
    if filling:
        yield filling


class RemotePart:
    """Feeds one worker, in order. A microbatch is sent on once the part before has answered."""

    def __init__(self, worker: Worker, hidden_width: int) -> None:
        """`hidden_width` is the number of floats that the part returns for each token."""
        self.worker = worker
        self.hidden_width = hidden_width
        self._feeder = ThreadPoolExecutor(1, "part")

    def run(self, chunks: list[Chunk], previous: _Sent | None) -> _Sent:
        def send() -> "Future[Result]":
            hidden = previous.result().result().hidden if previous else b""
            call = RunLayers(cast(list[ChunkFields], chunks), hidden)
            return self.worker.call(call, _rows(chunks) * self.hidden_width * _FLOAT_BYTES)

        return self._feeder.submit(send)

    def copy(self, copy: Copy) -> None:
        self._feeder.submit(self.worker.send, copy)

    def close(self) -> None:
        """Returns once nothing more will be sent, so that another pipeline can take the worker over."""
        self._feeder.shutdown()


class _Microbatch(NamedTuple):
    chunks: list[Chunk]
    sent: _Sent  # This is for the part before the last.
    # Its pass would take this share of the time of its microbatches if it ran whole.
    whole_share: float


def _joint_capacity(capacities: Sequence[Capacity]) -> Capacity:
    """Returns what all the parts can hold."""
    return Capacity(
        blocks=min(capacity.blocks for capacity in capacities),
        block_size=capacities[0].block_size,
        context=min(capacity.context for capacity in capacities),
        forks=all(capacity.forks for capacity in capacities),
        sequences=min((capacity.sequences for capacity in capacities if capacity.sequences), default=0),
    )


class PipelineEngine:
    """An engine whose passes go through the remote parts, and then through `last_part`."""

    def __init__(
        self, parts: Sequence[RemotePart], last_part: Engine, record: WorkRecord, weight_share: float
    ) -> None:
        """`record` is the last part's, and `weight_share` is its share of the model's weights."""
        self.last_part = last_part
        self.capacity = _joint_capacity([last_part.capacity, *(part.worker.capacity for part in parts)])
        self.description = f"{last_part.description}, in {len(parts) + 1} parts"
        # Its times at start-up are cached by this, so that it is soon back after the loss of a part.
        others = [(part.worker.record.host, part.worker.record.layers) for part in parts]
        self.identity = f"{last_part.identity} {others}" if isinstance(last_part, Tuned) else None
        self.has_overlapped = False  # Whether work has been left in the pipeline, or was found there.
        self._parts = parts
        self._record = record
        self._weight_share = weight_share
        self._queue: deque[_Microbatch | Copy] = deque()  # What the last part has yet to do, in order.
        self._alone_s = self._taken_s = 0.0
        timed_rows = [rows for rows in _TIMED_ROWS if rows <= self.capacity.context]
        self._times = {rows: min(self._time_last_part(rows) for _ in range(2)) for rows in timed_rows}

    def _time_last_part(self, rows: int) -> float:
        received = np.ones((rows, self._parts[-1].hidden_width), np.float32)
        batch = replace(Batch.of([Chunk([0] * rows, 0, [0], 1)]), received=received)
        began = time.perf_counter()
        self.last_part.forward(batch)
        return time.perf_counter() - began

    def _part_s(self, rows: float) -> float:
        """Returns the last part's time for a pass. The layers were shared so that the others match it."""
        most = max(self._times)
        return float(np.interp(rows, list(self._times), list(self._times.values()))) * max(rows / most, 1)

    def _copy(self, unit: Literal["block", "token", "state"], source: int, target: int) -> None:
        copy = Copy(unit, int(source), int(target))
        for part in self._parts:
            part.copy(copy)
        if self._queue:
            self._queue.append(copy)
        else:
            apply_copy(self.last_part, copy)

    @property
    def copy(self) -> Callable[[int, int], None]:
        return partial(self._copy, "block")

    @property
    def move(self) -> Callable[[int, int], None]:
        return partial(self._copy, "token")

    def copy_slot(self, source: int, target: int) -> None:
        self._copy("state", source, target)

    def _plan(self, chunks: list[Chunk]) -> list[list[Chunk]]:
        """Returns a pass's microbatches. The chunks with no outputs come last, as one."""
        with_outputs = [chunk for chunk in chunks if chunk.outputs]
        without_outputs = [chunk for chunk in chunks if not chunk.outputs]
        planned: list[list[Chunk]] = []
        if rows := _rows(with_outputs):
            planned += microbatches(with_outputs, microbatch_count(rows, len(self._parts) + 1, self._part_s))
        return [*planned, without_outputs] if without_outputs else planned

    def _start(self, chunks: list[Chunk], whole_share: float) -> None:
        sent = None
        without_logits = [chunk._replace(outputs=0) for chunk in chunks]
        for part in self._parts:
            sent = part.run(without_logits, sent)
        assert sent
        self._queue.append(_Microbatch(chunks, sent, whole_share))

    def _finish_oldest(self) -> np.ndarray:
        """Runs the oldest microbatch through the last part, and then the copies that waited for it."""
        chunks, sent, whole_share = cast(_Microbatch, self._queue.popleft())
        hidden = np.frombuffer(bytearray(sent.result().result().hidden), np.float32)
        began = time.monotonic()
        logits = self.last_part.forward(replace(Batch.of(chunks), received=hidden.reshape(_rows(chunks), -1)))
        ended = time.monotonic()
        self._record.add_pass(ended - began, ended, _rows(chunks))
        self._alone_s += (ended - began) * whole_share / self._weight_share
        while self._queue and isinstance(self._queue[0], Copy):
            apply_copy(self.last_part, cast(Copy, self._queue.popleft()))
        return logits

    def _in_flight(self) -> list[_Microbatch]:
        return [item for item in self._queue if isinstance(item, _Microbatch)]

    def _must_wait(self) -> bool:
        """Returns whether logits are still to come, or more microbatches are out than remote parts."""
        in_flight = self._in_flight()
        has_outputs = any(chunk.outputs for microbatch in in_flight for chunk in microbatch.chunks)
        return has_outputs or len(in_flight) > len(self._parts)

    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        """Raises EngineLost after any failure, as the runner counts the earlier chunks as computed."""
        began = time.monotonic()
        self.has_overlapped |= bool(self._queue)
        planned = self._plan(list(Batch.of(chunks)))
        sizes = list(map(_rows, planned))
        whole_share = self._part_s(sum(sizes)) / sum(map(self._part_s, sizes))
        logits = []
        try:
            for microbatch in planned:
                self._start(microbatch, whole_share)
            while self._must_wait():
                logits.append(self._finish_oldest())
        except WorkerLost as error:
            raise EngineLost(f"A part of the model is lost: {error}.") from None
        except Exception as error:
            raise EngineLost(f"The last part of the model failed: {error!r}.") from error
        self.has_overlapped |= bool(self._queue)
        self._taken_s += time.monotonic() - began
        return np.concatenate(logits) if logits else np.empty((0, 1), np.float32)

    def close(self) -> None:
        for part in self._parts:
            part.close()

    def statuses(self) -> list[LayersStatus]:
        """Returns every part's status, in the order of their layers. Any thread may call this."""
        gain = self._alone_s / self._taken_s if self._alone_s and self._taken_s else None
        workers = [part.worker for part in self._parts]
        remote = [worker.record.status(worker.round_trip_s, None, gain) for worker in workers]
        return [*remote, self._record.status(0.0, None, gain)]


class SplitVerifier(Verifier):
    """A verifier whose engine is a PipelineEngine."""

    def handle(self, call: VerifyCall) -> StageReply:
        pipeline = cast(PipelineEngine, self.runner.engine)
        pipeline.has_overlapped = False
        reply = super().handle(call)
        return structs.replace(reply, overlapped=True) if pipeline.has_overlapped else reply
