"""Linear layers, `out = x @ w + bias`: the loops around the micro-kernels of tile.py and amx.py.

The threads share out the panels of w. Each thread loops over slices of the inputs, then over its panels, and
then over tiles of rows.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from inference.engines.cpu import amx, thread_pool
from inference.engines.cpu.amx import HAS_AMX
from inference.engines.cpu.elementwise import start_sums
from inference.engines.cpu.packing import SLICE, Packed
from inference.engines.cpu.quantised.packing import Quantised
from inference.engines.cpu.quantised.projections import prepared_row_bytes as quantised_row_bytes
from inference.engines.cpu.quantised.projections import project as project_quantised
from inference.engines.cpu.thread_pool import MIN_CLAIM_WEIGHTS, Worker, begin_step, claim_next
from inference.engines.cpu.tile import PANEL, ROWS, tile
from inference.kernels.compiling import Array, f32, kernel


@kernel
def aligned_empty(size: int) -> Array:
    """Returns `size` uninitialised 16-bit elements that start on a cache line."""
    raw = np.empty(size + 32, np.uint16)
    return raw[-np.int64(raw.ctypes.data) % 64 // 2 :][:size]


@kernel
def _project_on_amx(
    worker: Worker, x: Array, w: Packed, layer: int, panels: Array, out: Array, add: bool
) -> None:
    """Computes a projection with AMX, which takes the tiles of rows in pairs."""
    rows = len(x)
    width = w.bias.shape[1]
    weight = w.weight[layer]
    tiles = -(-rows // amx.HEIGHT)
    height = -(-rows // tiles)
    tile_size = amx.PIECES * amx.TILE
    pairs = -(-tiles // 2)
    # `pieces` is x in bfloat16, as [pair, step, tile in the pair, piece × HEIGHT × DEPTH].
    pieces = aligned_empty(pairs * SLICE // amx.DEPTH * 2 * tile_size).reshape(pairs, -1, 2, tile_size)
    staging = aligned_empty(amx.STAGING)
    sums = aligned_empty(4 * amx.HEIGHT * PANEL).view(f32)
    # Each claim has to split x into pieces again, so a thread makes only one claim.
    first, last = begin_step(worker, len(panels), -(-len(panels) // worker.threads))
    while first < last:
        start_sums(out[:rows], w.bias[layer], first * PANEL, last * PANEL, add)
        amx.configure(height)
        for start in range(0, w.inputs, SLICE):
            steps = min(SLICE, w.inputs - start) // amx.DEPTH
            for row in range(rows):
                row_tile, line = divmod(row, height)
                for step in range(steps):
                    target = pieces[row_tile // 2, step, row_tile % 2, line * amx.DEPTH :]
                    amx.split(x[row, start + step * amx.DEPTH :], target)
            for out_panel in range(first, last):
                panel = weight[start * width + panels[out_panel] * PANEL * steps * amx.DEPTH :]
                for pair in range(pairs):
                    amx.multiply(2 * pair + 1 < tiles, pieces[pair], panel, steps, staging, sums)
                    for row_tile in range(2):
                        top = (2 * pair + row_tile) * height
                        for line in range(min(height, rows - top)):
                            amx.add(
                                sums[(row_tile * amx.HEIGHT + line) * PANEL :],
                                out[top + line, out_panel * PANEL :],
                            )
        amx.configure(0)
        first, last = claim_next(worker)


@kernel
def _project_on_vectors(
    worker: Worker, x: Array, w: Packed, layer: int, panels: Array, out: Array, add: bool
) -> None:
    """Computes a projection with the micro-kernel of tile.py."""
    rows = len(x)
    width = w.bias.shape[1]
    height = -(-rows // -(-rows // ROWS))  # the rows are spread evenly over the fewest tiles
    weight = w.weight[layer]
    scale = w.scale[layer]
    first, last = begin_step(worker, len(panels), -(-MIN_CLAIM_WEIGHTS // (w.inputs * PANEL)))
    while first < last:
        start_sums(out[:rows], w.bias[layer], first * PANEL, last * PANEL, add)
        for start in range(0, w.inputs, SLICE):
            depth = min(SLICE, w.inputs - start)
            for out_panel in range(first, last):
                column = panels[out_panel] * PANEL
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
                        out[row, out_panel * PANEL :],
                        out.shape[1],
                    )
        first, last = claim_next(worker)


@kernel
def _project_floats(
    worker: Worker, x: Array, w: Packed, layer: int, panels: Array, out: Array, add: bool, prepared: Array
) -> None:
    valid_panels = panels[: w.bias.shape[1] // PANEL]
    if HAS_AMX and w.amx:  # On another CPU, numba does not compile this branch.
        _project_on_amx(worker, x, w, layer, valid_panels, out, add)
    else:
        _project_on_vectors(worker, x, w, layer, valid_panels, out, add)


def _projection_for(w: type) -> Any:
    return project_quantised if w is Quantised else _project_floats


def project(*arguments: Any) -> None:
    """Computes a projection with the kernel for w's type. Only a numba kernel can call this.

    The arguments are (worker, x, w, layer, panels, out, add, prepared). With `add`, the result is added to
    `out`. `prepared` is scratch space for quantised activations.

    `panels` lists the panels of w to compute, and their results lie side by side in `out`. Entries beyond w's
    number of panels are ignored. Only the output layer may leave panels out, because it has one part and no
    bias.
    """
    raise TypeError("This can only be called from a kernel.")


@overload(project, inline="always", strict=False)
def _project_overload(
    worker: Any, x: Any, w: Any, layer: Any, panels: Any, out: Any, add: Any, prepared: Any
) -> Any:
    """Chooses the kernel of `project` at compile time, from the type of w."""
    projection = _projection_for(w.instance_class)
    return lambda worker, x, w, layer, panels, out, add, prepared: projection(
        worker, x, w, layer, panels, out, add, prepared
    )


def panel_width(w: Packed | Quantised) -> int:
    return w.panel if isinstance(w, Quantised) else PANEL


def prepared_row_bytes(w: Packed | Quantised) -> int:
    """Returns the scratch space that one row of activations needs for a projection by w."""
    return quantised_row_bytes(w) if isinstance(w, Quantised) else 0


def linear(x: Array, w: Packed | Quantised, layer: int, out: Array, add: bool, threads: int) -> None:
    """Runs one projection from Python, as a pass of its own."""
    panels = np.arange(w.bias.shape[1] // panel_width(w))
    prepared = np.empty(len(x) * prepared_row_bytes(w), np.uint8)
    thread_pool.run(_projection_for(type(w)), threads, x, w, layer, panels, out, add, prepared)
