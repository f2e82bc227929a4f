"""The kernel that runs a program. Every thread of a pass goes through all of the program's steps."""

from typing import Any, Literal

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
    BatchLayout,
    Caches,
    Program,
    Workspace,
    view,
)
from inference.engines.cpu.forward.rows import cap_logits, each_row, keep, store
from inference.engines.cpu.projections import project
from inference.engines.cpu.thread_pool import Worker
from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import borrowed


@kernel
def _attention(
    caches: Caches,
    batch: BatchLayout,
    workspace: Workspace,
    step: Any,
    queries: Array,
    width: int,
    out: Array,
) -> Attention:
    return Attention(
        queries=queries,
        out=out,
        keys=caches.keys,
        values=caches.values,
        scales=caches.scales,
        positions=batch.places[0],
        kv_indices=batch.places[1],
        tables=batch.tables,
        bands=batch.bands[batch.band_bounds[step.banding] : batch.band_bounds[step.banding + 1]],
        results=workspace.segment_results,
        kv_heads=step.kv_heads,
        head_dim=step.size,
        group=width // (step.kv_heads * step.size),
        key_row=step.key_row,
        value_panel=step.value_panel,
        scale_row=step.scale_row,
        window=step.window,
        scale=f32(step.factor),
    )


@kernel
def _delta_net(
    program: Program, caches: Caches, batch: BatchLayout, step: Any, inputs: Array, out: Array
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


@kernel
def run(
    worker: Worker,
    program: Program,
    stacks: Any,
    caches: Caches,
    batch: BatchLayout,
    workspace: Workspace,
    first_step: int,
    end_step: int,
    with_logits: bool,
    has_rare_steps: Literal[True] | None,
) -> None:
    """Runs one thread's part of a range of steps. `stacks` is a list of Packed, or a list of Quantised.

    numba drops a branch that a None argument rules out. So a network without experts or delta nets does not
    wait for their kernels to compile.
    """
    worker, program, caches, batch, workspace = borrowed((worker, program, caches, batch, workspace))
    rows = workspace.rows
    panels = workspace.panels
    prepared = workspace.prepared
    for index in range(first_step, end_step):
        step = program.steps[index]
        source = view(program, workspace, step.source, rows)
        target = view(program, workspace, step.target, rows)
        if step.kind == LINEAR:
            project(
                worker, source, borrowed(stacks[step.stack]), step.matrix, panels, target, step.add, prepared
            )
        elif step.kind == STORE:
            store(worker, source, view(program, workspace, step.second, rows), caches, batch.slots, step)
        elif step.kind == ATTEND:
            width = program.values[step.source].width
            attend(worker, _attention(caches, batch, workspace, step, source, width, target))
        elif has_rare_steps is not None and step.kind == DELTA_NET:
            recur(worker, _delta_net(program, caches, batch, step, source, target))
        elif has_rare_steps is not None and step.kind == EXPERTS:
            gate_ups, downs = borrowed(stacks[step.stack]), borrowed(stacks[step.down_stack])
            mix(worker, program, workspace, step, rows, gate_ups, downs)
        elif step.kind == KEEP:
            keep(worker, program, workspace, step, batch.logits_indices)
            rows = len(batch.logits_indices)
        else:
            each_row(worker, program, batch, workspace, step, rows)
    if with_logits:
        output = view(program, workspace, program.output, rows)
        head = borrowed(stacks[program.head])
        project(worker, output, head, 0, workspace.head_panels, workspace.logits, False, prepared)
        if program.softcap:
            cap_logits(worker, workspace.logits, program.softcap)
