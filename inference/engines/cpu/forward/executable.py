"""A lowered network with its packed weights. It lays out each pass and calls the interpreter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.typed import List

from inference.engines.batch import Batch
from inference.engines.cpu import thread_pool
from inference.engines.cpu.attention import BAND, RESULT_TAIL, SEGMENT
from inference.engines.cpu.forward import interpreter
from inference.engines.cpu.forward.arena import Arena, stride_for
from inference.engines.cpu.forward.lowering import Lowering
from inference.engines.cpu.forward.program import RUN, BatchLayout, Caches, Workspace
from inference.engines.cpu.packing import Packed, aligned_zeros, padded
from inference.engines.cpu.projections import panel_width, prepared_row_bytes
from inference.engines.cpu.quantised.packing import Quantised
from inference.engines.cpu.tile import PANEL
from inference.engines.interface import BLOCK
from inference.engines.recurrence import tape_rows
from inference.kernels.compiling import Array, f32, kernel
from inference.models.network.network import Network
from inference.models.network.steps import Attend, DeltaShape, Experts, Rope, Value
from protocol.messages import Capacity

_NO_RUNS = np.zeros(0, RUN)
_NO_SAVES = np.zeros((0, 2), np.int64)
_NO_RESULTS = np.empty(0, f32)
_LINE_BYTES = 64
_BANDS_PER_THREAD = 4  # with fewer bands than this for each thread, the threads share out segments


@kernel
def _list_of(first: Any) -> Any:
    """Returns a typed list of one item.

    This and `_append` are kernels so that they are cached. Called from Python, a typed list's methods would
    be compiled at each start.
    """
    return List([first])


@kernel
def _append(items: Any, item: Any) -> None:
    items.append(item)


def empty_caches(network: Network, lowered: Lowering, capacity: Capacity, kv_dtype: type) -> Caches:
    """Allocates the KV cache and the slots of recurrent state."""
    shape = network.recurrent[0] if network.recurrent else DeltaShape(0, 0, 0, 0, 0)
    slots = (capacity.sequences, len(network.recurrent))
    state = (shape.value_heads, padded(shape.value_dim) // PANEL, shape.key_dim, PANEL)
    scale_rows = lowered.scale_rows if kv_dtype == np.int8 else 0
    return Caches(
        keys=aligned_zeros((capacity.blocks, lowered.key_rows, BLOCK), kv_dtype),
        values=aligned_zeros((capacity.blocks, lowered.value_panels, BLOCK, PANEL), kv_dtype),
        scales=aligned_zeros((capacity.blocks, scale_rows, 2, BLOCK), f32),
        states=aligned_zeros((*slots, *state), f32),
        tapes=aligned_zeros((*slots, tape_rows(shape.taps), shape.inputs), f32),
    )


@kernel
def _bands(steps: Array, groups: Array, height: int) -> tuple[Array, Array]:
    """Cuts each sequence's queries into bands of up to `height`, once for each size of GQA group.

    Returns `BatchLayout.bands` and `BatchLayout.band_bounds`.
    """
    bands = np.empty((steps["count"].sum() * groups.sum() // height + len(steps) * len(groups), 3), np.int64)
    bounds = np.zeros(len(groups) + 1, np.int64)
    count = 0
    for index, group in enumerate(groups):
        end = 0
        for step in steps:
            begin, end = end, end + step.count * group
            for first in range(begin, end, height):
                bands[count, 0], bands[count, 1], bands[count, 2] = step.row, first, min(height, end - first)
                count += 1
        bounds[index + 1] = count
    return bands, bounds


@kernel
def _allocate_arena(width: int, rows: int) -> Array:
    """Allocates the arena of a pass, starting on a cache line."""
    # The arena has one row to spare, because the view of a value that starts inside its buffer ends beyond
    # the buffer.
    memory = np.empty((rows + 1) * width + _LINE_BYTES, f32)
    return memory[-np.int64(memory.ctypes.data) % _LINE_BYTES // memory.itemsize :]


@kernel
def _copy_rows(source: Array, buffer: Array) -> None:
    """Copies rows to the start of a buffer's rows, and pads those with zeros."""
    rows, width = source.shape
    for row in range(rows):
        for column in range(buffer.shape[1]):
            buffer[row, column] = source[row, column] if column < width else 0


def _runs(batch: Batch) -> tuple[Array, Array]:
    """Returns `BatchLayout.runs` and `BatchLayout.saves`, for the recurrent layers."""
    runs = []
    row = 0
    saves: list[tuple[int, int]] = []
    for (start, count), recurrence in zip(
        batch.steps[["start", "count"]].tolist(), batch.recurrences, strict=True
    ):
        first_save = len(saves)
        saves += (*recurrence.saves, (recurrence.settled, recurrence.slot))
        runs.append((row, start, start + count, recurrence.slot, recurrence.held, first_save, len(saves)))
        row += count
    return np.array(runs, RUN), np.array(saves, np.int64)


class _RopeCache:
    """The cosines and sines of all the network's RoPEs. The table grows as later positions are reached."""

    def __init__(self, ropes: Sequence[Rope]) -> None:
        self._ropes = ropes
        self._table = np.empty((2, 0, 0), f32)

    def at(self, positions: Array) -> Array:
        try:
            return self._table.take(positions, axis=1)
        except IndexError:
            reached = np.arange(2 * (positions.max() + 1))
            no_angles = np.empty((2, len(reached), 0), f32)  # Recurrent layers alone have no RoPE.
            self._table = np.concatenate([no_angles, *(rope.rotation(reached) for rope in self._ropes)], 2)
            return self.at(positions)


class Executable:
    """Runs forward passes of one network on the thread pool."""

    def __init__(
        self, network: Network, lowered: Lowering, stacks: Sequence[Packed | Quantised], caches: Caches
    ) -> None:
        """`stacks` has the packed matrices of `lowered.stacks`, followed by any output layer."""
        self._lowered = lowered
        self.caches = caches
        self._stacks = _list_of(stacks[0])
        for stack in stacks[1:]:
            _append(self._stacks, stack)
        self.panel = panel_width(stacks[0])
        self._row_bytes = max(map(prepared_row_bytes, stacks))
        self._panels = np.arange(max(stack.bias.shape[1] for stack in stacks) // self.panel)
        self._whole_head = self._panels[: stacks[-1].bias.shape[1] // self.panel]
        self._experts = max((step.count for step in network.each(Experts)), default=0)
        self._has_rare_steps = network.has_rare_steps or None
        attends = list(network.each(Attend))
        self._heads = min((step.query.width // step.cache.head_dim for step in attends), default=1)
        self._kv_heads = min((step.cache.heads for step in attends), default=1)
        # The size of one row's attention results over one segment.
        result_floats = [
            step.query.width // step.cache.head_dim * (padded(step.cache.head_dim) + RESULT_TAIL)
            for step in attends
        ]
        self._result_floats = max(result_floats, default=0)
        self._groups = np.array(lowered.groups or [1])
        self._rope_cache = _RopeCache(list(lowered.ropes))

    def _layout(self, batch: Batch, threads: int) -> BatchLayout:
        """Returns the batch in the form that the kernels read."""
        tokens, places, slots, logits_indices = batch.rows
        # Attention's bands are as large as they can be while each thread still gets some work. In a long
        # context the threads can share out segments instead.
        has_segments = threads == 1 or places[0].max() >= SEGMENT
        height = BAND if has_segments else min(BAND, -(-len(tokens) * self._heads // threads))
        bands, bounds = _bands(batch.steps, self._groups, height)
        cos, sin = self._rope_cache.at(places[0])
        runs, saves = _runs(batch) if len(self.caches.states) else (_NO_RUNS, _NO_SAVES)
        return BatchLayout(places, slots, logits_indices, cos, sin, batch.tables, bands, bounds, runs, saves)

    def _segment_results(self, batch: BatchLayout, threads: int) -> Array:
        """Allocates attention's results by segment, if there are too few bands to keep the threads busy.

        Otherwise returns an empty array, and each thread takes whole bands.
        """
        has_few_bands = threads > 1 and batch.band_bounds[1] * self._kv_heads < _BANDS_PER_THREAD * threads
        if not has_few_bands:
            return _NO_RESULTS
        segments = batch.places[0].max() // SEGMENT + 1
        if segments == 1:
            return _NO_RESULTS
        return np.empty(len(batch.slots) * segments * self._result_floats, f32)

    def begin(self, batch: Batch, threads: int, head_panels: Array | None) -> "Activations":
        """Lays out a pass and allocates its memory. No step is run yet."""
        layout = self._layout(batch, threads)
        rows = len(layout.slots)
        head_panels = self._whole_head if head_panels is None else head_panels
        workspace = Workspace(
            arena=_allocate_arena(self._lowered.arena.width, rows),
            rows=rows,
            logits=np.empty((len(layout.logits_indices), stride_for(len(head_panels) * self.panel)), f32),
            prepared=np.empty(rows * self._row_bytes, np.uint8),
            segment_results=self._segment_results(layout, threads),
            panels=self._panels,
            head_panels=head_panels,
            members=np.empty((self._experts, rows), np.int64),
            loads=np.empty((self._lowered.expert_layers, self._experts), np.int64),
        )
        return Activations(self._lowered.arena, layout, workspace, threads)

    def run(self, activations: "Activations", first: int, end: int, with_logits: bool = False) -> None:
        """Runs a range of the network's steps, and then the output layer if `with_logits`."""
        _, layout, workspace, threads = activations
        records = self._lowered.first_records
        arguments = (self._lowered.program, self._stacks, self.caches, layout, workspace)
        steps = (records[first], records[end], with_logits)
        thread_pool.run(interpreter.run, threads, *arguments, *steps, self._has_rare_steps)


class Activations(NamedTuple):
    """The memory of one pass, whose values may be read and written between two ranges of steps."""

    arena: Arena
    layout: BatchLayout
    workspace: Workspace
    threads: int

    def _buffer(self, index: int) -> Array:
        offset, stride = self.arena.location(index)
        rows = self.workspace.rows
        return self.workspace.arena[rows * offset : rows * (offset + stride)].reshape(rows, stride)

    def view(self, value: Value) -> Array:
        """Returns a value's memory, as [row, column]."""
        return self._buffer(value.buffer)[:, value.start : value.start + value.width]

    def fill(self, value: Value, rows: Array) -> None:
        """Sets a value that is a whole buffer."""
        _copy_rows(np.ascontiguousarray(rows), self._buffer(value.buffer))

    def gather(self, values: Sequence[Value]) -> Array:
        """Returns a copy of these values, side by side."""
        return np.concatenate([self.view(value) for value in values], axis=1)

    def scatter(self, values: Sequence[Value], rows: Array) -> None:
        """Sets whole buffers from what `gather` returned."""
        for value in values:
            self.fill(value, rows[:, : value.width])
            rows = rows[:, value.width :]
