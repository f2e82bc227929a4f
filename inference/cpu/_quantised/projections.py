"""`out += x @ w`, for quantised w.

Each output is one chain of operations, in one order, on its own row's activations. So it is the same bits
in any tile, and on any thread.
"""

from typing import Any

import numpy as np
from numba import prange

from inference.cpu._quantised.jit import call
from inference.cpu._quantised.packing import Quantised
from inference.cpu.compiling import Array, kernel, parallel_kernel

# A long prompt goes through the weights in bands of rows, whose activations stay in a core's L2 cache.
_BAND_BYTES = 256 * 1024


@kernel
def _even_tiles(rows: int, most: int) -> Array:
    """The first row of each tile, and then the end."""
    count = -(-rows // most)
    return np.arange(count + 1) * rows // count


@kernel
def _multiply(
    part: Any, weight: Array, prepared: Array, tiles: Array, inputs: int, panel: int, out: Array, share: Any
) -> None:
    thread, threads = share
    count, matrix = len(tiles) - 1, weight[part.offset :]
    bands = min(-(-len(prepared) // _BAND_BYTES), count)
    for band in range(bands):
        for index in range(part.panels * thread // threads, part.panels * (thread + 1) // threads):
            column = part.first_column + index * panel
            for tile in range(count * band // bands, count * (band + 1) // bands):
                row, rows = tiles[tile], tiles[tile + 1] - tiles[tile]
                activations, target = prepared[row * part.row_bytes :], out[row, column:]
                call(
                    part.multiply,
                    (rows, activations, matrix, part.plane_bytes, index, inputs, target, out.strides[0]),
                )


@parallel_kernel
def _multiply_in_parallel(
    part: Array,
    weight: Array,
    prepared: Array,
    tiles: Array,
    inputs: int,
    panel: int,
    out: Array,
    threads: int,
) -> None:
    for thread in prange(threads):
        _multiply(part[0], weight, prepared, tiles, inputs, panel, out, (np.int64(thread), threads))


@kernel
def add_product(x: Array, w: Quantised, layer: int, out: Array, threads: int) -> None:
    tiles = _even_tiles(len(x), w.tile_rows)
    for index, part in enumerate(w.parts[layer]):
        if not part.panels:
            break
        prepared = np.empty(len(x) * part.row_bytes, np.uint8)
        for tile in range(len(tiles) - 1):
            row, rows = tiles[tile], tiles[tile + 1] - tiles[tile]
            call(part.prepare, (rows, x[row], x.strides[0], w.inputs, prepared[row * part.row_bytes :]))
        if threads > 1:
            _multiply_in_parallel(
                w.parts[layer, index:], w.weight, prepared, tiles, w.inputs, w.panel, out, threads
            )
        else:
            _multiply(part, w.weight, prepared, tiles, w.inputs, w.panel, out, (np.int64(0), threads))
