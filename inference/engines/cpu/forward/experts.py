"""A mixture of experts. Rows are grouped by expert, so a pass reads each expert's weights once.

A row's experts are added in the order of their indices, so its sum does not depend on the batch.
"""

from typing import Any

import numpy as np

from inference.engines.cpu.elementwise import activate, softmax
from inference.engines.cpu.forward.program import Program, Workspace, row_of, view
from inference.engines.cpu.projections import project
from inference.engines.cpu.thread_pool import Worker, begin_step, claim_next
from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import fma

_FEW_ROWS = 8  # this few rows are not worth sharing among threads
NOT_CHOSEN = f32(-np.inf)


@kernel
def _choose(scores: Array, chosen: Array, step: Any, scales: Array) -> None:
    """Replaces a row's router scores by the weights of its top-k experts, and the others by NOT_CHOSEN."""
    softmax(scores, f32(1))
    total = f32(0)
    for rank in range(step.active):
        best = np.argmax(scores)
        chosen[0, rank], chosen[1, rank] = best, scores[best]
        total += scores[best]
        scores[best] = NOT_CHOSEN
    scores[:] = NOT_CHOSEN
    for rank in range(step.active):
        expert = int(chosen[0, rank])
        weight = chosen[1, rank]
        scores[expert] = (weight / total if step.renormalise else weight) * scales[expert]


@kernel
def _route(worker: Worker, program: Program, workspace: Workspace, step: Any, rows: int) -> None:
    """Routes the rows, lists the rows of each expert, and clears the output."""
    chosen = np.empty((2, step.active), f32)  # [(expert, probability), rank]
    first, last = begin_step(worker, rows)
    while first < last:
        for row in range(first, last):
            _choose(
                row_of(program, workspace, step.second, row), chosen, step, program.vectors[step.vector :]
            )
            row_of(program, workspace, step.target, row)[:] = 0
        first, last = claim_next(worker)

    weights = view(program, workspace, step.second, rows)
    experts = program.values[step.second].width
    first, last = begin_step(worker, experts, experts)
    while first < last:
        for expert in range(first, last):
            load = 0
            for row in range(rows):
                if weights[row, expert] != NOT_CHOSEN:
                    workspace.members[expert, load] = row
                    load += 1
            workspace.loads[step.layer, expert] = load
        first, last = claim_next(worker)


@kernel
def _gather(
    worker: Worker, program: Program, workspace: Workspace, step: Any, expert: int, load: int
) -> None:
    """Copies an expert's rows into one dense buffer."""
    first, last = begin_step(worker, load, _FEW_ROWS)
    while first < last:
        for member in range(first, last):
            source = row_of(program, workspace, step.source, workspace.members[expert, member])
            target = row_of(program, workspace, step.inner, member)
            for i in range(len(target)):
                target[i] = source[i]
        first, last = claim_next(worker)


@kernel
def _gate(worker: Worker, gate_up: Array, step: Any, out: Array) -> None:
    first, last = begin_step(worker, len(out), _FEW_ROWS)
    while first < last:
        for row in range(first, last):
            activate(step.activation, gate_up[row], gate_up[row, step.size :], out[row, : step.size])
        first, last = claim_next(worker)


@kernel
def _scatter(
    worker: Worker, program: Program, workspace: Workspace, step: Any, expert: int, expert_out: Array
) -> None:
    """Adds an expert's results, times their routing weights, to the rows that they belong to."""
    first, last = begin_step(worker, len(expert_out), _FEW_ROWS)
    while first < last:
        for member in range(first, last):
            row = workspace.members[expert, member]
            result = expert_out[member]
            weight = row_of(program, workspace, step.second, row)[expert]
            total = row_of(program, workspace, step.target, row)
            for i in range(len(total)):
                total[i] = fma(weight, result[i], total[i])
        first, last = claim_next(worker)


@kernel
def mix(
    worker: Worker, program: Program, workspace: Workspace, step: Any, rows: int, gate_ups: Any, downs: Any
) -> None:
    """Runs one mixture-of-experts layer, one expert after another."""
    _route(worker, program, workspace, step, rows)
    panels = workspace.panels
    prepared = workspace.prepared
    for expert, load in enumerate(workspace.loads[step.layer, : program.values[step.second].width]):
        if not load:
            continue
        x = view(program, workspace, step.inner, load)
        gate_up = view(program, workspace, step.inner + 1, load)
        gated = view(program, workspace, step.inner + 2, load)
        expert_out = view(program, workspace, step.inner + 3, load)
        _gather(worker, program, workspace, step, expert, load)
        project(worker, x, gate_ups, step.matrix + expert, panels, gate_up, False, prepared)
        _gate(worker, gate_up, step, gated)
        project(worker, gated, downs, step.down_matrix + expert, panels, expert_out, False, prepared)
        _scatter(worker, program, workspace, step, expert, expert_out)
