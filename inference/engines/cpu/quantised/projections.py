"""Linear layers, `out = x @ w + bias`, for quantised w: the loops around the generated kernels.

Each output is one chain of operations, in a fixed order, on its own row's activations. So it is the same bits
in any tile, and on any thread.
"""

from typing import Any

from inference.engines.cpu.elementwise import start_sums
from inference.engines.cpu.quantised.jit import call
from inference.engines.cpu.quantised.packing import Quantised
from inference.engines.cpu.thread_pool import MIN_CLAIM_WEIGHTS, Worker, begin_step, claim_next
from inference.kernels.compiling import Array, kernel

# A long prompt goes through the weights in bands of rows, whose activations stay in a core's L2 cache.
_BAND_BYTES = 256 * 1024


def prepared_row_bytes(w: Quantised) -> int:
    return int(w.parts["row_bytes"].max())


@kernel
def _tile_rows(tile: int, tiles: int, rows: int) -> tuple[int, int]:
    """Returns the first row and the height of a tile, when `rows` are spread evenly over `tiles`."""
    first = tile * rows // tiles
    return first, (tile + 1) * rows // tiles - first


@kernel
def _prepare(worker: Worker, x: Array, w: Quantised, part: Any, prepared: Array) -> None:
    """Quantises x into `prepared`, tile by tile."""
    tiles = -(-len(x) // w.tile_rows)
    first, last = begin_step(worker, tiles)
    while first < last:
        for tile in range(first, last):
            row, rows = _tile_rows(tile, tiles, len(x))
            call(part.prepare, (rows, x[row], x.strides[0], w.inputs, prepared[row * part.row_bytes :]))
        first, last = claim_next(worker)


@kernel
def _multiply(
    worker: Worker, w: Quantised, layer: int, part: Any, prepared: Array, panels: Array, out: Array, add: bool
) -> None:
    """Multiplies the prepared activations by one part of w. The threads share out its panels."""
    tiles = -(-len(out) // w.tile_rows)
    matrix = w.weight[part.offset :]
    bands = min(-(-len(out) * part.row_bytes // _BAND_BYTES), tiles)
    for band in range(bands):
        first_tile, last_tile = tiles * band // bands, tiles * (band + 1) // bands
        top, bottom = first_tile * len(out) // tiles, last_tile * len(out) // tiles
        first, last = begin_step(worker, len(panels), -(-MIN_CLAIM_WEIGHTS // (w.inputs * w.panel)))
        while first < last:
            left, right = part.first_column + first * w.panel, part.first_column + last * w.panel
            start_sums(out[top:bottom], w.bias[layer], left, right, add)
            for out_panel in range(first, last):
                panel = panels[out_panel]
                column = part.first_column + out_panel * w.panel
                for tile in range(first_tile, last_tile):
                    row, rows = _tile_rows(tile, tiles, len(out))
                    x = prepared[row * part.row_bytes :]
                    target = out[row, column:]
                    call(
                        part.multiply,
                        (rows, x, matrix, part.plane_bytes, panel, w.inputs, target, out.strides[0]),
                    )
            first, last = claim_next(worker)


@kernel
def project(
    worker: Worker, x: Array, w: Quantised, layer: int, panels: Array, out: Array, add: bool, prepared: Array
) -> None:
    """Computes `project` of cpu/projections.py, for quantised w."""
    for part in w.parts[layer]:
        if part.panels:
            _prepare(worker, x, w, part, prepared)
            _multiply(worker, w, layer, part, prepared, panels[: part.panels], out[: len(x)], add)
