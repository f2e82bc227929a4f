"""A lowered network with its packed weights: it lays out each pass, and calls the interpreter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.typed import List

from inference.engines.batch import Batch
from inference.engines.cpu import thread_pool
from inference.engines.cpu.attention import BAND, RESULT_TAIL, SEGMENT
from inference.engines.cpu.forward import interpreter
from inference.engines.cpu.forward.arena import stride_for
from inference.engines.cpu.forward.lowering import Lowering
from inference.engines.cpu.forward.program import RUN, Caches, Layout, Shared
from inference.engines.cpu.packing import Packed, aligned_zeros, padded
from inference.engines.cpu.projections import panel_width, prepared_row_bytes
from inference.engines.cpu.quantised.packing import Quantised
from inference.engines.cpu.tile import PANEL
from inference.engines.interface import BLOCK
from inference.engines.recurrence import tape_rows
from inference.kernels.compiling import Array, f32, kernel
from inference.models.network.network import Network
from inference.models.network.steps import Attend, DeltaShape, Experts, Rope
from protocol.messages import Capacity

_NO_RUNS, _NO_SAVES = np.zeros(0, RUN), np.zeros((0, 2), np.int64)
_NO_RESULTS = np.empty(0, f32)
_LINE_BYTES = 64
_BANDS_EACH = 4  # for a thread


@kernel
def _list_of(first: Any) -> Any:
    """As kernels, these two are cached. From Python, numba would compile a list's methods at each start."""
    return List([first])


@kernel
def _append(items: Any, item: Any) -> None:
    items.append(item)


def empty_caches(network: Network, lowered: Lowering, capacity: Capacity, kv_dtype: type) -> Caches:
    shape = network.recurrent[0] if network.recurrent else DeltaShape(0, 0, 0, 0, 0)
    slots = (capacity.sequences, len(network.recurrent))
    state = (shape.value_heads, padded(shape.value_dim) // PANEL, shape.key_dim, PANEL)
    return Caches(
        keys=aligned_zeros((capacity.blocks, lowered.key_rows, BLOCK), kv_dtype),
        values=aligned_zeros((capacity.blocks, lowered.value_panels, BLOCK, PANEL), kv_dtype),
        scales=aligned_zeros((capacity.blocks, lowered.scale_rows * (kv_dtype == np.int8), 2, BLOCK), f32),
        states=aligned_zeros((*slots, *state), f32),
        tapes=aligned_zeros((*slots, tape_rows(shape.taps), shape.inputs), f32),
    )


@kernel
def _bands(steps: Array, groups: Array, height: int) -> tuple[Array, Array]:
    """Attention's bands for each size of group, and where each size's begin."""
    bands = np.empty((steps["count"].sum() * groups.sum() // height + len(steps) * len(groups), 3), np.int64)
    bounds, count = np.zeros(len(groups) + 1, np.int64), 0
    for at, group in enumerate(groups):
        end = 0
        for step in steps:
            begin, end = end, end + step.count * group
            for first in range(begin, end, height):
                bands[count, 0], bands[count, 1], bands[count, 2] = step.row, first, min(height, end - first)
                count += 1
        bounds[at + 1] = count
    return bands, bounds


@kernel
def _start_arena(width: int, rows: int) -> Array:
    # A row more, since the view of a value that starts within its buffer ends beyond that.
    memory = np.empty((rows + 1) * width + _LINE_BYTES, f32)
    return memory[-np.int64(memory.ctypes.data) % _LINE_BYTES // memory.itemsize :]


@kernel
def _place(arena: Array, values: Array, index: int, given: Array) -> None:
    value, (rows, width) = values[index], given.shape
    for row in range(rows):
        target = arena[rows * value.offset + row * value.stride :]
        for column in range(value.stride):
            target[column] = given[row, column] if column < width else 0


def _runs(batch: Batch) -> tuple[Array, Array]:
    runs, row = [], 0
    saves: list[tuple[int, int]] = []
    for (start, count), use in zip(batch.steps[["start", "count"]].tolist(), batch.recurrences, strict=True):
        first_save = len(saves)
        saves += (*use.saves, (use.settled, use.slot))
        runs.append((row, start, start + count, use.slot, use.held, first_save, len(saves)))
        row += count
    return np.array(runs, RUN), np.array(saves, np.int64)


class _Rotations:
    """The cosines and sines of all the network's RoPEs, kept for the positions reached so far."""

    def __init__(self, ropes: Sequence[Rope]) -> None:
        self._ropes, self._table = ropes, np.empty((2, 0, 0), f32)

    def at(self, positions: Array) -> Array:
        try:
            return self._table.take(positions, axis=1)
        except IndexError:
            reached = np.arange(2 * (positions.max() + 1))
            self._table = np.concatenate([rope.rotation(reached) for rope in self._ropes], axis=2)
            return self.at(positions)


class Executable:
    def __init__(
        self, network: Network, lowered: Lowering, stacks: Sequence[Packed | Quantised], caches: Caches
    ) -> None:
        """`stacks` are the lowering's, and then the head."""
        self._lowered, self.caches, self._stacks = lowered, caches, _list_of(stacks[0])
        for stack in stacks[1:]:
            _append(self._stacks, stack)
        self.panel, self._row_bytes = panel_width(stacks[0]), max(map(prepared_row_bytes, stacks))
        self._panels = np.arange(max(stack.bias.shape[1] for stack in stacks) // self.panel)
        self._whole_head = self._panels[: stacks[-1].bias.shape[1] // self.panel]
        self._experts = max((step.count for step in network.each(Experts)), default=0)
        attends = list(network.each(Attend))
        self._heads = min(step.query.width // step.cache.head_dim for step in attends)
        self._kv_heads = min(step.cache.heads for step in attends)
        self._result_floats = max(  # of a row, in one segment
            step.query.width // step.cache.head_dim * (padded(step.cache.head_dim) + RESULT_TAIL)
            for step in attends
        )
        self._groups, self._rotations = np.array(lowered.groups), _Rotations(list(lowered.ropes))

    def layout(self, batch: Batch, threads: int) -> Layout:
        tokens, places, slots, wanted = batch.rows
        # Attention's bands are as high as they can be, while each thread still gets some.
        has_segments = threads == 1 or places[0].max() >= SEGMENT
        height = BAND if has_segments else min(BAND, -(-len(tokens) * self._heads // threads))
        bands, bounds = _bands(batch.steps, self._groups, height)
        cos, sin = self._rotations.at(places[0])
        runs, saves = _runs(batch) if len(self.caches.states) else (_NO_RUNS, _NO_SAVES)
        return Layout(places, slots, wanted, cos, sin, batch.tables, bands, bounds, runs, saves)

    def _room_for_results(self, batch: Layout, threads: int) -> Array:
        """None, unless there are too few bands to keep the threads evenly busy."""
        is_short = threads > 1 and batch.band_bounds[1] * self._kv_heads < _BANDS_EACH * threads
        segments = batch.places[0].max() // SEGMENT + 1 if is_short else 1
        return (
            np.empty(len(batch.slots) * segments * self._result_floats, f32) if segments > 1 else _NO_RESULTS
        )

    def __call__(
        self, batch: Layout, embedded: Sequence[Array], threads: int, head_panels: Array | None = None
    ) -> Array:
        return self.run(batch, embedded, threads, head_panels).logits

    def hidden_states(self, finished: Shared, rows: int) -> Array:
        offset, stride, start, width = self._lowered.program.values[self._lowered.hidden_out].tolist()
        buffer = finished.arena[finished.rows * offset :][: rows * stride].reshape(rows, stride)
        return buffer[:, start : start + width]

    def run(
        self, batch: Layout, embedded: Sequence[Array], threads: int, head_panels: Array | None
    ) -> Shared:
        """`embedded` has the rows of each of the network's inputs."""
        lowered, rows = self._lowered, len(batch.slots)
        head_panels = self._whole_head if head_panels is None else head_panels
        arena = _start_arena(lowered.arena.width, rows)
        for index, given in zip(lowered.inputs, embedded, strict=True):
            _place(arena, lowered.program.values, index, given)
        shared = Shared(
            arena=arena,
            rows=rows,
            logits=np.empty((len(batch.wanted), stride_for(len(head_panels) * self.panel)), f32),
            prepared=np.empty(rows * self._row_bytes, np.uint8),
            attended=self._room_for_results(batch, threads),
            panels=self._panels,
            head_panels=head_panels,
            members=np.empty((self._experts, rows), np.int64),
            loads=np.empty((lowered.expert_layers, self._experts), np.int64),
        )
        thread_pool.run(interpreter.run, threads, lowered.program, self._stacks, self.caches, batch, shared)
        return shared
