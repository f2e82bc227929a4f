"""`out = x @ w + bias`, panel by panel, on the vector unit or the matrix unit."""

from typing import Any

import numpy as np
from numba import prange
from numba.extending import overload

from inference.cpu import amx
from inference.cpu._quantised.packing import Quantised
from inference.cpu._quantised.projections import add_product as add_quantised_product
from inference.cpu.compiling import Array, f32, kernel, parallel_kernel
from inference.cpu.packing import SLICE, Packed
from inference.cpu.tile import PANEL, ROWS, tile


@kernel
def _on_a_line(size: int) -> Array:
    raw = np.empty(size + 32, np.uint16)
    return raw[-np.int64(raw.ctypes.data) % 64 // 2 :][:size]


@kernel
def _matrix_panels(x: Array, w: Packed, layer: int, out: Array, first: int, last: int) -> None:
    rows, width, weight = len(x), w.bias.shape[1], w.weight[layer]
    tiles = -(-rows // amx.HEIGHT)
    height, size = -(-rows // tiles), amx.PIECES * amx.TILE
    pairs = -(-tiles // 2)
    pieces = _on_a_line(pairs * SLICE // amx.DEPTH * 2 * size).reshape(pairs, -1, 2, size)
    staging, sums = _on_a_line(amx.STAGING), _on_a_line(4 * amx.HEIGHT * PANEL).view(f32)
    amx.configure(height)
    for start in range(0, w.inputs, SLICE):
        steps = min(SLICE, w.inputs - start) // amx.DEPTH
        for row in range(rows):
            at, line = divmod(row, height)
            for step in range(steps):
                amx.split(
                    x[row, start + step * amx.DEPTH :], pieces[at // 2, step, at % 2, line * amx.DEPTH :]
                )
        for column in range(first * PANEL, last * PANEL, PANEL):
            panel = weight[start * width + column * steps * amx.DEPTH :]
            for pair in range(pairs):
                amx.multiply(2 * pair + 1 < tiles, pieces[pair], panel, steps, staging, sums)
                for at in range(2):
                    top = (2 * pair + at) * height
                    for line in range(min(height, rows - top)):
                        amx.add(sums[(at * amx.HEIGHT + line) * PANEL :], out[top + line, column:])
    amx.configure(0)


@kernel
def _vector_panels(x: Array, w: Packed, layer: int, out: Array, first: int, last: int) -> None:
    rows, width = len(x), w.bias.shape[1]
    height = -(-rows // -(-rows // ROWS))  # tiles of even height
    weight, scale = w.weight[layer], w.scale[layer]
    for start in range(0, w.inputs, SLICE):
        depth = min(SLICE, w.inputs - start)
        for column in range(first * PANEL, last * PANEL, PANEL):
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
                    out[row, column:],
                    out.shape[1],
                )


@kernel
def _panels(x: Array, w: Packed, layer: int, out: Array, first: int, last: int) -> None:
    if w.amx:
        _matrix_panels(x, w, layer, out, first, last)
    else:
        _vector_panels(x, w, layer, out, first, last)


@parallel_kernel
def _panels_in_parallel(
    x: Array,
    weight: Array,
    scale: Array,
    bias: Array,
    inputs: int,
    matrix: bool,
    layer: int,
    out: Array,
    parts: int,
) -> None:
    count = bias.shape[1] // PANEL
    for index in prange(parts):
        part, w = np.int64(index), Packed(weight, scale, bias, inputs, matrix)
        _panels(x, w, layer, out, count * part // parts, count * (part + 1) // parts)


@kernel
def _add_float_product(x: Array, w: Packed, layer: int, out: Array, threads: int) -> None:
    if threads > 1:
        _panels_in_parallel(x, w.weight, w.scale, w.bias, w.inputs, w.amx, layer, out, threads)
    else:
        _panels(x, w, layer, out, 0, w.bias.shape[1] // PANEL)


def _add_product(x: Array, w: Packed | Quantised, layer: int, out: Array, threads: int) -> None:
    raise TypeError("This can only be called from a kernel.")


@overload(_add_product, strict=False)
def _for_these_weights(x: Any, w: Any, layer: Any, out: Any, threads: Any) -> Any:
    add = add_quantised_product if w.instance_class is Quantised else _add_float_product
    return lambda x, w, layer, out, threads: add(x, w, layer, out, threads)


@kernel
def linear(x: Array, w: Packed | Quantised, layer: int, out: Array, add: bool, threads: int) -> None:
    bias = w.bias[layer]
    for row in range(len(x)):
        target = out[row]
        for i in range(len(bias)):
            target[i] = bias[i] + target[i] if add else bias[i]
    _add_product(x, w, layer, out, threads)
