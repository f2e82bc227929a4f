"""A worker's side of the calls. It runs them on its layers, once it has checked that they stay in bounds."""

import time
from dataclasses import replace
from functools import cache, partial
from typing import cast

import numpy as np

from inference.engines.batch import Batch
from inference.engines.cpu.engine import CpuEngine
from inference.engines.interface import BLOCK, Chunk, Engine
from inference.engines.recurrence import UNSETTLED, Recurrence, Save
from inference.layers.partial_passes import Cut
from inference.layers.pipeline import apply_copy
from inference.models.network.network import Network
from inference.models.network.slices import total_width
from protocol.layers import Call, ChunkFields, Copy, ReadAhead, RecurrenceFields, Result, RunLayers
from protocol.messages import MAX_ROWS


def _require(condition: object, problem: str) -> None:
    """The kernels check no index, so whatever comes over a link is checked before it reaches them."""
    if not condition:
        raise ValueError(f"The verifier sent {problem}.")


class LayerRunner:
    """Runs a verifier's calls on an engine that has some of the layers."""

    def __init__(self, engine: Engine, network: Network, width: int) -> None:
        """`network` has the engine's layers, and `width` is the size of the vocabulary."""
        self.engine = engine
        self._network = network
        self._width = width
        self._cut_at = cache(partial(Cut, cast(CpuEngine, engine)))

    def copy(self, copy: Copy) -> None:
        capacity = self.engine.capacity
        limit = {"block": capacity.blocks, "token": capacity.blocks * BLOCK, "state": capacity.sequences}
        if limit[copy.unit]:  # A part with no recurrent layers is still sent the copies of states.
            _require(max(copy.source, copy.target) < limit[copy.unit], "a copy beyond the cache")
            apply_copy(self.engine, copy)

    def run(self, call: Call) -> Result:
        began = time.perf_counter()
        _require(0 < call.tokens <= MAX_ROWS, "a pass of an impossible size")
        hidden = kv = b""
        if isinstance(call, RunLayers):
            batch = self._batch(call.chunks)
            shape = call.tokens, total_width(self._network.received)
            received = np.frombuffer(bytearray(call.hidden), np.float32).reshape(shape)
            hidden = self.engine.forward(replace(batch, received=received)).tobytes()
            return Result(time.perf_counter() - began, hidden)

        layers = self._network.layers
        _require(layers.start == 0 and 0 < call.cut <= layers.stop, "a cut beyond these layers")
        batch, cut = self._batch([call.chunk]), self._cut_at(call.cut)
        if isinstance(call, ReadAhead):
            early = cut.run_before(batch)
            if call.wants_result:
                hidden, kv = early.hidden.tobytes(), early.kv.tobytes()
        else:
            _require(len(call.kv) == call.tokens * cut.kv_bytes, "KV of the wrong size")
            cut.write_kv(batch, np.frombuffer(call.kv, cut.kv_dtype).reshape(call.tokens, -1))
        return Result(time.perf_counter() - began, hidden, kv)

    def _batch(self, chunks: list[ChunkFields]) -> Batch:
        return Batch.of([self._chunk(fields) for fields in chunks])

    def _chunk(self, fields: ChunkFields) -> Chunk:
        tokens, start, blocks, _, forks, recurrence = fields
        end = start + len(tokens)
        capacity = self.engine.capacity
        _require(tokens and max(tokens) < self._width, "an unknown token")
        _require(end <= len(blocks) * BLOCK and max(blocks) < capacity.blocks, "a block beyond the cache")
        _require(len(forks) <= len(tokens) and max(forks, default=0) < end, "a fork beyond its chunk")
        state = (
            self._recurrence(recurrence or (0, start, end, []), start, end) if capacity.sequences else None
        )
        return Chunk(tokens, start, blocks, 0, forks, state)

    def _recurrence(self, fields: RecurrenceFields, start: int, end: int) -> Recurrence:
        slot, held, settled, saves = fields
        slots = [slot, *(target for _, target in saves)]
        _require(max(slots) < self.engine.capacity.sequences, "a state beyond the cache")
        is_in_order = start - UNSETTLED <= held <= start and held <= settled <= end <= settled + UNSETTLED
        _require(is_in_order, "a state that does not fit its chunk")
        return Recurrence(slot, held, settled, [Save(*save) for save in saves])
