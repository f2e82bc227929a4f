"""KV in 8 bits: each head of each token has one scale.

A few channels of a key are often far larger than the rest, and would set that scale. So keys, and queries
with them, are first multiplied by a Hadamard matrix, which spreads each channel over all the others. It is
orthogonal, so their products stay the same.
"""

import numpy as np

from inference.kernels.compiling import Array, f32, inner_kernel

_LARGEST_CODE = 127


@inner_kernel
def rotate(head: Array) -> None:
    """In place, in runs of the largest power of two that divides its length."""
    run, half = len(head) & -len(head), 1
    while half < run:
        for first in range(0, len(head), 2 * half):
            for i in range(first, first + half):
                head[i], head[i + half] = head[i] + head[i + half], head[i] - head[i + half]
        half *= 2
    factor = f32(1 / np.sqrt(run))
    for i in range(len(head)):
        head[i] *= factor


@inner_kernel
def to_codes(head: Array) -> float:
    """In place, as whole numbers. Returns their scale."""
    peak = f32(0)
    for value in head:
        peak = max(peak, abs(value))
    inverse = f32(_LARGEST_CODE) / peak if peak else f32(0)
    for i in range(len(head)):
        head[i] = np.rint(head[i] * inverse)
    return peak / f32(_LARGEST_CODE)  # type: ignore[return-value]
