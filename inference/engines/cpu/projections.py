"""`out = x @ w + bias`, panel by panel, on the vector unit or the matrix unit."""

from typing import Any

import numpy as np
from numba.extending import overload

from inference.engines.cpu import amx, thread_pool
from inference.engines.cpu.elementwise import start_sums
from inference.engines.cpu.packing import SLICE, Packed
from inference.engines.cpu.quantised.packing import Quantised
from inference.engines.cpu.quantised.projections import prepared_row_bytes as quantised_row_bytes
from inference.engines.cpu.quantised.projections import project as project_quantised
from inference.engines.cpu.thread_pool import LEAST_CLAIM, Worker, begin, proceed
from inference.engines.cpu.tile import PANEL, ROWS, tile
from inference.kernels.compiling import Array, f32, kernel


@kernel
def on_a_line(size: int) -> Array:
    raw = np.empty(size + 32, np.uint16)
    return raw[-np.int64(raw.ctypes.data) % 64 // 2 :][:size]


@kernel
def _matrix_panels(
    worker: Worker, x: Array, w: Packed, layer: int, panels: Array, out: Array, add: bool
) -> None:
    rows, width, weight = len(x), w.bias.shape[1], w.weight[layer]
    tiles = -(-rows // amx.HEIGHT)
    height, size = -(-rows // tiles), amx.PIECES * amx.TILE
    pairs = -(-tiles // 2)
    pieces = on_a_line(pairs * SLICE // amx.DEPTH * 2 * size).reshape(pairs, -1, 2, size)
    staging, sums = on_a_line(amx.STAGING), on_a_line(4 * amx.HEIGHT * PANEL).view(f32)
    # Each claim splits x anew, so there is one a thread.
    first, last = begin(worker, len(panels), -(-len(panels) // worker.threads))
    while first < last:
        start_sums(out[:rows], w.bias[layer], first * PANEL, last * PANEL, add)
        amx.configure(height)
        for start in range(0, w.inputs, SLICE):
            steps = min(SLICE, w.inputs - start) // amx.DEPTH
            for row in range(rows):
                at, line = divmod(row, height)
                for step in range(steps):
                    target = pieces[at // 2, step, at % 2, line * amx.DEPTH :]
                    amx.split(x[row, start + step * amx.DEPTH :], target)
            for place in range(first, last):
                panel = weight[start * width + panels[place] * PANEL * steps * amx.DEPTH :]
                for pair in range(pairs):
                    amx.multiply(2 * pair + 1 < tiles, pieces[pair], panel, steps, staging, sums)
                    for at in range(2):
                        top = (2 * pair + at) * height
                        for line in range(min(height, rows - top)):
                            amx.add(
                                sums[(at * amx.HEIGHT + line) * PANEL :], out[top + line, place * PANEL :]
                            )
        amx.configure(0)
        first, last = proceed(worker)


@kernel
def _vector_panels(
    worker: Worker, x: Array, w: Packed, layer: int, panels: Array, out: Array, add: bool
) -> None:
    rows, width = len(x), w.bias.shape[1]
    height = -(-rows // -(-rows // ROWS))  # tiles of even height
    weight, scale = w.weight[layer], w.scale[layer]
    first, last = begin(worker, len(panels), -(-LEAST_CLAIM // (w.inputs * PANEL)))
    while first < last:
        start_sums(out[:rows], w.bias[layer], first * PANEL, last * PANEL, add)
        for start in range(0, w.inputs, SLICE):
            depth = min(SLICE, w.inputs - start)
            for place in range(first, last):
                column = panels[place] * PANEL
                panel = weight[start * width + column * depth :]
                for row in range(0, rows, height):
                    tile(
                        min(height, rows - row),
                        x[row, start:],
                        x.shape[1],
                        panel,
                        PANEL,
                        depth,
                        scale[column:],
                        out[row, place * PANEL :],
                        out.shape[1],
                    )
        first, last = proceed(worker)


@kernel
def _project_floats(
    worker: Worker, x: Array, w: Packed, layer: int, panels: Array, out: Array, add: bool, prepared: Array
) -> None:
    own_panels = panels[: w.bias.shape[1] // PANEL]
    if w.amx:
        _matrix_panels(worker, x, w, layer, own_panels, out, add)
    else:
        _vector_panels(worker, x, w, layer, own_panels, out, add)


def _projection_for(w: type) -> Any:
    return project_quantised if w is Quantised else _project_floats


def project(*arguments: Any) -> None:
    """(worker, x, w, layer, panels, out, add, prepared), from a kernel. With `add`, it adds to `out`.

    `panels` lists those of w to compute, side by side in `out`. Any beyond w's own number are ignored. Only a
    head, which has one part and no bias, may leave some out. `prepared` is room for rounded activations.
    """
    raise TypeError("This can only be called from a kernel.")


@overload(project, strict=False)
def _for_these_weights(*types: Any) -> Any:
    projection = _projection_for(types[2].instance_class)
    return lambda *arguments: projection(*arguments)


def panel_width(w: Packed | Quantised) -> int:
    return w.panel if isinstance(w, Quantised) else PANEL


def prepared_row_bytes(w: Packed | Quantised) -> int:
    return quantised_row_bytes(w) if isinstance(w, Quantised) else 0


def linear(x: Array, w: Packed | Quantised, layer: int, out: Array, add: bool, threads: int) -> None:
    """One projection, as a pass of its own."""
    panels = np.arange(w.bias.shape[1] // panel_width(w))
    prepared = np.empty(len(x) * prepared_row_bytes(w), np.uint8)
    thread_pool.run(_projection_for(type(w)), threads, x, w, layer, panels, out, add, prepared)
