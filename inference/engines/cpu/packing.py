"""Packs float weights in the order that the micro-kernel reads them, so that a pass streams through memory.

A matrix's outputs are its *columns*. They are cut into panels of PANEL columns (NR in BLIS), and its inputs
into slices of SLICE (KC in BLIS).
"""

import math
from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple

import numpy as np

from inference.engines.cpu import amx
from inference.engines.cpu.tile import PANEL
from inference.models.network.steps import Matrix
from inference.models.tensors import narrowed
from inference.models.weights import PIECE_WEIGHTS, Weights

SLICE = 768  # inputs multiplied at a time, so that a panel and its rows of x stay in cache
# numba has no 16-bit floats, so those are held as integers.
_STORED = {"float16": np.uint16, "bfloat16": np.int16, "float32": np.float32, "int8": np.int8}


class Packed(NamedTuple):
    """A stack of packed matrices, one for each layer. `weight[layer]` is [slice, panel, input, column]."""

    weight: np.ndarray
    scale: np.ndarray  # [layer, column]; used only for int8 weights
    bias: np.ndarray  # [layer, column]
    inputs: int
    amx: bool  # whether AMX multiplies these matrices


def padded(width: int) -> int:
    """Rounds a number of columns up to whole panels."""
    return -(-width // PANEL) * PANEL


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Returns zeros that start on a cache line. Their pages take memory only once they are written."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return np.reshape(raw[-raw.ctypes.data % 64 :][:size].view(dtype), shape)


class MatrixSource(NamedTuple):
    """A matrix that is read some rows at a time while it is packed."""

    outputs: int
    inputs: int
    # Rows(precision, start, stop) returns [stop − start, inputs].
    rows: Callable[[str, int, int], np.ndarray]
    bias: np.ndarray | None

    @classmethod
    def of(cls, weights: Weights, matrix: Matrix) -> "MatrixSource":
        """Returns the source of a matrix that may be fused from several tensors, such as q, k and v."""
        bounds = [0, *accumulate(matrix.heights)]

        def rows(precision: str, start: int, stop: int) -> np.ndarray:
            parts = []
            for name, (first, end) in zip(matrix.names, pairwise(bounds), strict=True):
                low, high = max(start, first), min(stop, end)
                if low < high:
                    parts.append(weights.rows_in(precision, f"{name}.weight", low - first, high - first))
            return np.concatenate(parts)

        return cls(matrix.outputs, matrix.inputs, rows, weights.bias(matrix))


def _fill(packed: Packed, layer: int, source: MatrixSource, precision: str) -> None:
    """Packs one layer's matrix, some panels at a time, so that little of it is in memory unpacked."""
    width = padded(source.outputs)
    step = max(PIECE_WEIGHTS // source.inputs // PANEL, 1) * PANEL
    for start in range(0, source.outputs, step):
        stop = min(start + step, source.outputs)
        rows = source.rows("float32" if precision == "int8" else precision, start, stop)
        if precision == "int8":
            scale = np.abs(rows).max(1, keepdims=True).clip(1e-30) / np.float32(127)
            packed.scale[layer, start:stop] = scale[:, 0]
            rows = np.rint(rows / scale).astype(np.int8)
        rows = np.pad(rows, ((0, -len(rows) % PANEL), (0, 0))).view(packed.weight.dtype)
        for first in range(0, source.inputs, SLICE):
            part = rows[:, first : first + SLICE]
            panels = part.reshape(-1, PANEL, part.shape[1]).swapaxes(1, 2)
            target = packed.weight[layer, first * width : (first + SLICE) * width]
            target.reshape(-1, part.shape[1], PANEL)[start // PANEL :][: len(panels)] = panels


def pack_sources(
    sources: Iterable[MatrixSource], layers: int, precision: str, allow_amx: bool = True
) -> Packed:
    """Packs `layers` matrices of one shape into a stack."""
    for layer, source in enumerate(sources):
        if not layer:
            width = padded(source.outputs)
            scales, biases = np.zeros((2, layers, width), np.float32)
            stored = aligned_zeros((layers, width * source.inputs), _STORED[precision])
            fits_amx = stored.itemsize == 2 and source.inputs % amx.DEPTH == 0
            use_amx = allow_amx and fits_amx and amx.available()
            packed = Packed(stored, scales, biases, source.inputs, use_amx)
        if source.bias is not None:
            packed.bias[layer, : source.outputs] = source.bias
        _fill(packed, layer, source, precision)
    return packed


def precision_named(dtype: object) -> str:
    """Returns the name of a torch dtype, such as "float16". A string is returned as it is."""
    return str(dtype).removeprefix("torch.")


def pack(matrices: Iterable[tuple[Any, Any]], layers: int, dtype: object) -> Packed:
    """Calls `pack_sources` on pairs of a weight and a bias that are torch tensors."""

    def source(weight: Any, bias: Any) -> MatrixSource:
        def rows(precision: str, start: int, stop: int) -> np.ndarray:
            return narrowed(weight[start:stop].float().numpy(), precision)

        return MatrixSource(
            len(weight), weight.shape[1], rows, None if bias is None else bias.float().numpy()
        )

    return pack_sources(starmap(source, matrices), layers, precision_named(dtype))
