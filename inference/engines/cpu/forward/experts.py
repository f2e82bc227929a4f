"""A mixture of experts. Rows are grouped by expert, so each expert's weights are read once a pass.

A row's experts are added in the order of their numbers, so its sum does not depend on the batch.
"""

from typing import Any

import numpy as np

from inference.engines.cpu.elementwise import activate, softmax
from inference.engines.cpu.forward.program import Program, Shared, row_of, view
from inference.engines.cpu.projections import project
from inference.engines.cpu.thread_pool import Worker, begin, proceed
from inference.kernels.compiling import Array, f32, inner_kernel

_FEW_ROWS = 8  # are not worth sharing among threads
NOT_CHOSEN = f32(-np.inf)


@inner_kernel
def _choose(scores: Array, chosen: Array, step: Any, scales: Array) -> None:
    """Turns a row's scores into the weight of each expert, or NOT_CHOSEN."""
    softmax(scores, f32(1))
    total = f32(0)
    for rank in range(step.active):
        best = np.argmax(scores)
        chosen[0, rank], chosen[1, rank] = best, scores[best]
        total += scores[best]
        scores[best] = NOT_CHOSEN
    scores[:] = NOT_CHOSEN
    for rank in range(step.active):
        expert, weight = int(chosen[0, rank]), chosen[1, rank]
        scores[expert] = (weight / total if step.renormalise else weight) * scales[expert]


@inner_kernel
def _route(worker: Worker, program: Program, shared: Shared, step: Any, rows: int) -> None:
    """Lists each expert's rows, and clears the sums."""
    chosen = np.empty((2, step.active), f32)  # experts, and their probabilities
    first, last = begin(worker, rows)
    while first < last:
        for row in range(first, last):
            _choose(row_of(program, shared, step.second, row), chosen, step, program.vectors[step.vector :])
            row_of(program, shared, step.target, row)[:] = 0
        first, last = proceed(worker)

    weights, experts = view(program, shared, step.second, rows), program.values[step.second].width
    first, last = begin(worker, experts, experts)
    while first < last:
        for expert in range(first, last):
            load = 0
            for row in range(rows):
                if weights[row, expert] != NOT_CHOSEN:
                    shared.members[expert, load] = row
                    load += 1
            shared.loads[step.layer, expert] = load
        first, last = proceed(worker)


@inner_kernel
def _gather(worker: Worker, program: Program, shared: Shared, step: Any, expert: int, load: int) -> None:
    first, last = begin(worker, load, _FEW_ROWS)
    while first < last:
        for member in range(first, last):
            source = row_of(program, shared, step.source, shared.members[expert, member])
            target = row_of(program, shared, step.inner, member)
            for i in range(len(target)):
                target[i] = source[i]
        first, last = proceed(worker)


@inner_kernel
def _gate(worker: Worker, gate_up: Array, step: Any, out: Array) -> None:
    first, last = begin(worker, len(out), _FEW_ROWS)
    while first < last:
        for row in range(first, last):
            activate(step.activation, gate_up[row], gate_up[row, step.size :], out[row, : step.size])
        first, last = proceed(worker)


@inner_kernel
def _scatter(worker: Worker, program: Program, shared: Shared, step: Any, expert: int, found: Array) -> None:
    first, last = begin(worker, len(found), _FEW_ROWS)
    while first < last:
        for member in range(first, last):
            row, own = shared.members[expert, member], found[member]
            weight, total = (
                row_of(program, shared, step.second, row)[expert],
                row_of(program, shared, step.target, row),
            )
            for i in range(len(total)):
                total[i] += weight * own[i]
        first, last = proceed(worker)


@inner_kernel
def mix(
    worker: Worker, program: Program, shared: Shared, step: Any, rows: int, gate_ups: Any, downs: Any
) -> None:
    _route(worker, program, shared, step, rows)
    panels, prepared, setting = shared.panels, shared.prepared, np.bool_(False)
    for expert, load in enumerate(shared.loads[step.layer, : program.values[step.second].width]):
        if not load:
            continue
        x = view(program, shared, step.inner, load)
        gate_up = view(program, shared, step.inner + 1, load)
        gated = view(program, shared, step.inner + 2, load)
        found = view(program, shared, step.inner + 3, load)
        _gather(worker, program, shared, step, expert, load)
        project(worker, x, gate_ups, step.matrix + expert, panels, gate_up, setting, prepared)
        _gate(worker, gate_up, step, gated)
        project(worker, gated, downs, step.down_matrix + expert, panels, found, setting, prepared)
        _scatter(worker, program, shared, step, expert, found)
