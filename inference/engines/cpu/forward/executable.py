"""A lowered network with its packed weights: it lays out each pass, and calls the interpreter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.typed import List

from inference.engines.cpu import team
from inference.engines.cpu.compiling import Array, f32, kernel
from inference.engines.cpu.forward import interpreter
from inference.engines.cpu.forward.arena import stride_for
from inference.engines.cpu.forward.lowering import Lowering
from inference.engines.cpu.forward.program import RUN, Batch, Caches, Shared
from inference.engines.cpu.packing import Packed, aligned_zeros, padded
from inference.engines.cpu.projections import panel_width, prepared_row_bytes
from inference.engines.cpu.quantised.packing import Quantised
from inference.engines.cpu.tile import PANEL, ROWS
from inference.engines.interface import BLOCK, Chunk, Rows, recurrences_of
from inference.engines.recurrence import tape_rows
from inference.models.network import Network
from inference.models.network.steps import Attend, DeltaShape, Experts
from protocol import Capacity

_NO_RUNS, _NO_SAVES = np.zeros(0, RUN), np.zeros((0, 2), np.int64)
_LINE_BYTES = 64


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
        states=aligned_zeros((*slots, *state), f32),
        tapes=aligned_zeros((*slots, tape_rows(shape.taps), shape.inputs), f32),
    )


def _tiles(chunks: Sequence[Chunk], group: int, height: int) -> list[tuple[int, int, int]]:
    tiles, end = [], 0
    for index, chunk in enumerate(chunks):
        begin, end = end, end + len(chunk.tokens) * group
        tiles += [(index, first, min(height, end - first)) for first in range(begin, end, height)]
    return tiles


def _runs(chunks: Sequence[Chunk]) -> tuple[Array, Array]:
    runs, row = [], 0
    saves: list[tuple[int, int]] = []
    for chunk, use in zip(chunks, recurrences_of(chunks), strict=True):
        first_save, end = len(saves), chunk.start + len(chunk.tokens)
        saves += (*use.saves, (use.settled, use.slot))
        runs.append((row, chunk.start, end, use.slot, use.held, first_save, len(saves)))
        row += len(chunk.tokens)
    return np.array(runs, RUN), np.array(saves, np.int64)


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
        self._heads = min(step.query.width // step.cache.head_dim for step in network.each(Attend))

    def batch(self, chunks: Sequence[Chunk], rows: Rows, threads: int) -> Batch:
        tables = np.zeros((len(chunks), max(len(chunk.blocks) for chunk in chunks)), np.int64)
        for table, chunk in zip(tables, chunks, strict=True):
            table[: len(chunk.blocks)] = chunk.blocks
        # Attention's tiles are as high as they can be, while each thread still gets one.
        height = min(ROWS, -(-len(rows.tokens) * self._heads // threads))
        tiles, bounds = [], [0]
        for group in self._lowered.groups:
            tiles += _tiles(chunks, group, height)
            bounds.append(len(tiles))
        rotations = [rope.rotation(rows.places[0]) for rope in self._lowered.ropes]
        runs, saves = _runs(chunks) if len(self.caches.states) else (_NO_RUNS, _NO_SAVES)
        return Batch(
            places=rows.places,
            slots=rows.slots,
            wanted=rows.wanted,
            cos=np.hstack([cos for cos, _ in rotations]),
            sin=np.hstack([sin for _, sin in rotations]),
            tables=tables,
            tiles=np.array(tiles),
            tile_bounds=np.array(bounds),
            runs=runs,
            saves=saves,
        )

    def __call__(
        self, batch: Batch, embedded: Sequence[Array], threads: int, head_panels: Array | None = None
    ) -> Array:
        """`embedded` has the rows from each of the network's tables."""
        lowered, rows = self._lowered, len(batch.slots)
        head_panels = self._whole_head if head_panels is None else head_panels
        # A row more, since the view of a value that starts within its buffer ends beyond that.
        memory = np.empty((rows + 1) * lowered.arena.width + _LINE_BYTES, f32)
        arena = memory[-memory.ctypes.data % _LINE_BYTES // memory.itemsize :]
        for index, given in zip(lowered.inputs, embedded, strict=True):
            offset, stride, _, width = lowered.program.values[index].tolist()
            buffer = arena[rows * offset : rows * (offset + stride)].reshape(rows, stride)
            buffer[:, :width], buffer[:, width:] = given, 0
        shared = Shared(
            arena=arena,
            rows=rows,
            logits=np.empty((len(batch.wanted), stride_for(len(head_panels) * self.panel)), f32),
            prepared=np.empty(rows * self._row_bytes, np.uint8),
            panels=self._panels,
            head_panels=head_panels,
            members=np.empty((self._experts, rows), np.int64),
            loads=np.empty((lowered.expert_layers, self._experts), np.int64),
        )
        team.run(interpreter.run, threads, lowered.program, self._stacks, self.caches, batch, shared)
        return shared.logits
