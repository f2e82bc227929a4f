"""The steps in which each row goes by itself."""

from typing import Any

from inference.engines.cpu.elementwise import activate, normalise, soft_cap
from inference.engines.cpu.forward.program import (
    ADD,
    GATE,
    NORM,
    ROTATE,
    SCALE,
    SELECT,
    Caches,
    Layout,
    Program,
    Shared,
    row_of,
)
from inference.engines.cpu.int8_kv import rotate, to_codes
from inference.engines.cpu.thread_pool import Worker, begin, proceed
from inference.engines.cpu.tile import PANEL, as_stored
from inference.engines.interface import BLOCK
from inference.kernels.compiling import Array, f32, inner_kernel


@inner_kernel
def _rotate(heads: Array, size: int, cos: Array, sin: Array) -> None:
    half = len(cos)
    for first in range(0, len(heads), size):
        low, high = heads[first:], heads[first + half :]
        for i in range(half):
            a, b = low[i], high[i]
            low[i], high[i] = a * cos[i] - b * sin[i], b * cos[i] + a * sin[i]


@inner_kernel
def _on_a_row(program: Program, batch: Layout, shared: Shared, step: Any, row: int) -> None:
    source, target = row_of(program, shared, step.source, row), row_of(program, shared, step.target, row)
    if step.kind == NORM:
        weight = program.vectors[step.vector : step.vector + step.size]
        for first in range(0, len(target), step.size):
            normalise(source[first:], weight, program.eps, target[first:])
    elif step.kind == GATE:
        activate(step.activation, row_of(program, shared, step.second, row), source, target)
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
        _rotate(target, step.size, batch.cos[row, first:last], batch.sin[row, first:last])


@inner_kernel
def each_row(worker: Worker, program: Program, batch: Layout, shared: Shared, step: Any, rows: int) -> None:
    first, last = begin(worker, rows)
    while first < last:
        for row in range(first, last):
            _on_a_row(program, batch, shared, step, row)
        first, last = proceed(worker)


@inner_kernel
def _store_head(caches: Caches, step: Any, slot: int, head: int, key: Array, value: Array) -> None:
    block, offset = divmod(slot, BLOCK)
    if caches.scales.size:
        key, value, scales = key.copy(), value.copy(), caches.scales[block, step.scale_row + head]
        rotate(key)
        scales[0, offset], scales[1, offset] = to_codes(key), to_codes(value)
    stored_keys, panels = caches.keys[block, step.key_row + head * len(key) :], -(-len(value) // PANEL)
    for i in range(len(key)):
        stored_keys[i, offset] = as_stored(key[i], stored_keys)
    for panel in range(panels):
        stored = caches.values[block, step.value_panel + head * panels + panel, offset]
        part = value[panel * PANEL : (panel + 1) * PANEL]
        for i in range(len(part)):
            stored[i] = as_stored(part[i], stored)


@inner_kernel
def store(worker: Worker, keys: Array, values: Array, caches: Caches, slots: Array, step: Any) -> None:
    first, last = begin(worker, len(keys), BLOCK)  # the keys of a block share their cache lines
    while first < last:
        for row in range(first, last):
            for head in range(step.kv_heads):
                start, end = head * step.size, (head + 1) * step.size
                _store_head(caches, step, slots[row], head, keys[row, start:end], values[row, start:end])
        first, last = proceed(worker)


@inner_kernel
def keep(worker: Worker, program: Program, shared: Shared, step: Any, wanted: Array) -> None:
    """Moves the wanted rows to the top. That must go in order, so a value is one item."""
    first, last = begin(worker, step.size, step.size)
    while first < last:
        for value in program.lists[step.list + first : step.list + last]:
            for at, row in enumerate(wanted):
                source, target = row_of(program, shared, value, row), row_of(program, shared, value, at)
                for i in range(len(target)):
                    target[i] = source[i]
        first, last = proceed(worker)


@inner_kernel
def cap_logits(worker: Worker, logits: Array, cap: float) -> None:
    first, last = begin(worker, len(logits))
    while first < last:
        for row in range(first, last):
            soft_cap(logits[row], f32(cap))
        first, last = proceed(worker)
