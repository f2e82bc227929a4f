"""The int8 KV cache, in which each head of each token has one scale.

A few channels of a key are often far larger than the rest, and would set that scale. So keys and queries are
first multiplied by a Hadamard matrix, which spreads each channel over all the others. The matrix is
orthogonal, so the dot products of keys and queries stay the same.
"""

import numpy as np

from inference.kernels.compiling import Array, f32, kernel

_LARGEST_CODE = 127


@kernel
def rotate(head: Array) -> None:
    """Applies the Hadamard transform in place, in runs of the largest power of two dividing the length."""
    run = len(head) & -len(head)
    half = 1
    while half < run:
        for first in range(0, len(head), 2 * half):
            for i in range(first, first + half):
                head[i], head[i + half] = head[i] + head[i + half], head[i] - head[i + half]
        half *= 2
    factor = f32(1 / np.sqrt(run))
    for i in range(len(head)):
        head[i] *= factor


@kernel
def to_codes(head: Array) -> float:
    """Quantises a head in place, to whole numbers from −127 to 127. Returns their scale."""
    peak = f32(0)
    for value in head:
        peak = max(peak, abs(value))
    inverse = f32(_LARGEST_CODE) / peak if peak else f32(0)
    for i in range(len(head)):
        head[i] = np.rint(head[i] * inverse)
    return peak / f32(_LARGEST_CODE)  # type: ignore[return-value]
