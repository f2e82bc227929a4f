"""The kernel that runs a program. Every thread of a pass goes through all of its steps."""

from typing import Any

import numpy as np

from inference.engines.cpu.attention import Attention, attend
from inference.engines.cpu.forward.delta_net import DeltaNet, recur
from inference.engines.cpu.forward.experts import mix
from inference.engines.cpu.forward.program import (
    ATTEND,
    DELTA_NET,
    EXPERTS,
    KEEP,
    LINEAR,
    STORE,
    Caches,
    Layout,
    Program,
    Shared,
    view,
)
from inference.engines.cpu.forward.rows import cap_logits, each_row, keep, store
from inference.engines.cpu.projections import project
from inference.engines.cpu.thread_pool import Worker
from inference.kernels.compiling import Array, f32, inner_kernel, pass_kernel
from inference.kernels.primitives import borrowed


@inner_kernel
def _attention(
    caches: Caches, batch: Layout, shared: Shared, step: Any, queries: Array, width: int, out: Array
) -> Attention:
    return Attention(
        queries=queries,
        out=out,
        keys=caches.keys,
        values=caches.values,
        scales=caches.scales,
        positions=batch.places[0],
        places=batch.places[1],
        tables=batch.tables,
        bands=batch.bands[batch.band_bounds[step.banding] : batch.band_bounds[step.banding + 1]],
        results=shared.attended,
        kv_heads=step.kv_heads,
        head_dim=step.size,
        group=width // (step.kv_heads * step.size),
        key_row=step.key_row,
        value_panel=step.value_panel,
        scale_row=step.scale_row,
        window=step.window,
        scale=f32(step.factor),
    )


@inner_kernel
def _delta_net(
    program: Program, caches: Caches, batch: Layout, step: Any, inputs: Array, out: Array
) -> DeltaNet:
    return DeltaNet(
        inputs=inputs,
        out=out,
        states=caches.states,
        tapes=caches.tapes,
        runs=batch.runs,
        saves=batch.saves,
        weights=program.vectors[step.vector :],
        layer=step.layer,
        key_heads=step.key_heads,
        value_dim=step.size,
        taps=step.taps,
    )


@pass_kernel
def run(worker: Worker, program: Program, stacks: Any, caches: Caches, batch: Layout, shared: Shared) -> None:
    """`stacks` is a list of Packed, or of Quantised."""
    worker, program, caches, batch, shared = borrowed((worker, program, caches, batch, shared))
    rows, panels, prepared = shared.rows, shared.panels, shared.prepared
    setting = np.bool_(False)  # not a literal, for which numba would compile a projection of its own
    for at in range(len(program.steps) if len(batch.wanted) else program.cached_after):
        step = program.steps[at]
        source, target = view(program, shared, step.source, rows), view(program, shared, step.target, rows)
        if step.kind == LINEAR:
            project(
                worker, source, borrowed(stacks[step.stack]), step.matrix, panels, target, step.add, prepared
            )
        elif step.kind == STORE:
            store(worker, source, view(program, shared, step.second, rows), caches, batch.slots, step)
        elif step.kind == ATTEND:
            width = program.values[step.source].width
            attend(worker, _attention(caches, batch, shared, step, source, width, target))
        elif step.kind == DELTA_NET:
            recur(worker, _delta_net(program, caches, batch, step, source, target))
        elif step.kind == EXPERTS:
            gate_ups, downs = borrowed(stacks[step.stack]), borrowed(stacks[step.down_stack])
            mix(worker, program, shared, step, rows, gate_ups, downs)
        elif step.kind == KEEP:
            keep(worker, program, shared, step, batch.wanted)
            rows = len(batch.wanted)
        else:
            each_row(worker, program, batch, shared, step, rows)
    if len(batch.wanted):
        output, head = view(program, shared, program.output, rows), borrowed(stacks[program.head])
        project(worker, output, head, np.int64(0), shared.head_panels, shared.logits, setting, prepared)
        if program.softcap:
            cap_logits(worker, shared.logits, program.softcap)
