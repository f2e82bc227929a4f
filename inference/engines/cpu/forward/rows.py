"""The steps that treat each row independently: norms, gates, RoPE, and writes to the KV cache."""

from typing import Any

from inference.engines.cpu.elementwise import activate, normalise, soft_cap
from inference.engines.cpu.forward.program import (
    ADD,
    GATE,
    NORM,
    ROTATE,
    SCALE,
    SELECT,
    BatchLayout,
    Caches,
    Program,
    Workspace,
    row_of,
)
from inference.engines.cpu.int8_kv import rotate, to_codes
from inference.engines.cpu.thread_pool import Worker, begin_step, claim_next
from inference.engines.cpu.tile import PANEL, as_stored
from inference.engines.interface import BLOCK
from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import fma


@kernel
def _apply_rope(heads: Array, size: int, cos: Array, sin: Array) -> None:
    """Applies NeoX-style RoPE in place to each head of `size` elements."""
    half = len(cos)
    for first in range(0, len(heads), size):
        low, high = heads[first:], heads[first + half :]
        for i in range(half):
            a, b = low[i], high[i]
            low[i], high[i] = fma(a, cos[i], -b * sin[i]), fma(b, cos[i], a * sin[i])


@kernel
def _run_on_row(program: Program, batch: BatchLayout, workspace: Workspace, step: Any, row: int) -> None:
    source, target = (
        row_of(program, workspace, step.source, row),
        row_of(program, workspace, step.target, row),
    )
    if step.kind == NORM:
        weight = program.vectors[step.vector : step.vector + step.size]
        for first in range(0, len(target), step.size):
            normalise(source[first:], weight, program.eps, target[first:])
    elif step.kind == GATE:
        activate(step.activation, row_of(program, workspace, step.second, row), source, target)
    elif step.kind == ADD:
        for i in range(len(target)):
            target[i] += source[i]
    elif step.kind == SCALE:
        factor = f32(step.factor)
        for i in range(len(target)):
            target[i] *= factor
    elif step.kind == SELECT:
        columns = program.lists[step.list :]
        for i in range(len(target)):
            target[i] = source[columns[i]]
    elif step.kind == ROTATE:
        first, last = step.angle, step.angle + step.angles
        _apply_rope(target, step.size, batch.cos[row, first:last], batch.sin[row, first:last])


@kernel
def each_row(
    worker: Worker, program: Program, batch: BatchLayout, workspace: Workspace, step: Any, rows: int
) -> None:
    """Runs a row-wise step on all rows, which the threads share out."""
    first, last = begin_step(worker, rows)
    while first < last:
        for row in range(first, last):
            _run_on_row(program, batch, workspace, step, row)
        first, last = claim_next(worker)


@kernel
def _store_head(caches: Caches, step: Any, slot: int, head: int, key: Array, value: Array) -> None:
    """Writes one head's key and value into a slot of the KV cache. Quantises them first if the KV is int8."""
    block, offset = divmod(slot, BLOCK)
    if caches.scales.size:
        key = key.copy()
        value = value.copy()
        scales = caches.scales[block, step.scale_row + head]
        rotate(key)
        scales[0, offset], scales[1, offset] = to_codes(key), to_codes(value)
    stored_keys = caches.keys[block, step.key_row + head * len(key) :]
    panels = -(-len(value) // PANEL)
    for i in range(len(key)):
        stored_keys[i, offset] = as_stored(key[i], stored_keys)
    for panel in range(panels):
        stored = caches.values[block, step.value_panel + head * panels + panel, offset]
        part = value[panel * PANEL : (panel + 1) * PANEL]
        for i in range(len(part)):
            stored[i] = as_stored(part[i], stored)


@kernel
def store(worker: Worker, keys: Array, values: Array, caches: Caches, slots: Array, step: Any) -> None:
    """Writes each row's keys and values into its slot, like vLLM's `reshape_and_cache`."""
    # A claim is at least BLOCK rows, because the keys of a block share their cache lines.
    first, last = begin_step(worker, len(keys), BLOCK)
    while first < last:
        for row in range(first, last):
            for head in range(step.kv_heads):
                start, end = head * step.size, (head + 1) * step.size
                _store_head(caches, step, slots[row], head, keys[row, start:end], values[row, start:end])
        first, last = claim_next(worker)


@kernel
def keep(worker: Worker, program: Program, workspace: Workspace, step: Any, logits_indices: Array) -> None:
    """Moves the rows whose logits are needed to the top of each live value, and so drops the other rows.

    The rows must move in order, so a work item is a whole value.
    """
    first, last = begin_step(worker, step.size, step.size)
    while first < last:
        for value in program.lists[step.list + first : step.list + last]:
            for new_row, row in enumerate(logits_indices):
                source, target = (
                    row_of(program, workspace, value, row),
                    row_of(program, workspace, value, new_row),
                )
                for i in range(len(target)):
                    target[i] = source[i]
        first, last = claim_next(worker)


@kernel
def cap_logits(worker: Worker, logits: Array, cap: float) -> None:
    first, last = begin_step(worker, len(logits))
    while first < last:
        for row in range(first, last):
            soft_cap(logits[row], f32(cap))
        first, last = claim_next(worker)
