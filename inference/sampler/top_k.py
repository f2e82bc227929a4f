"""Finds the largest of a vocabulary's float32 values without sorting them.

The searches first take the maximum of each chunk of values, which vectorises, and then look inside only the
chunks that matter. A float's *ordinal* is its bits as an integer that orders as the float does.
"""

import numpy as np

from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import ordinal
from inference.kernels.sums import total_from

_CHUNK = 256
_INFINITY_BITS = 0x7F800000  # Without its sign, a NaN's bits are greater than these.
_LOWEST = np.finfo(f32).min


@kernel
def _from_ordinal(rank: int) -> np.float32:
    return np.int32(ordinal(np.int32(rank))).view(f32)


@kernel
def maximum(values: Array) -> np.float32:
    """Returns the largest value, or infinity if there is a NaN."""
    bits = values.view(np.int32)
    max_ordinal = np.int32(-(2**31))
    max_magnitude = np.int32(0)
    for i in range(len(bits)):
        max_ordinal = max(max_ordinal, ordinal(bits[i]))
        max_magnitude = max(max_magnitude, np.int32(bits[i] & 0x7FFFFFFF))
    return f32(np.inf) if max_magnitude > _INFINITY_BITS else f32(_from_ordinal(max_ordinal))


@kernel
def _chunk_maxima(values: Array) -> Array:
    maxima = np.empty(-(-len(values) // _CHUNK), f32)
    for chunk in range(len(maxima)):
        maxima[chunk] = maximum(values[chunk * _CHUNK : (chunk + 1) * _CHUNK])
    return maxima


@kernel
def argmax(values: Array) -> int:
    """Returns the first index of the largest value, or -1 if that value is not finite."""
    maxima = _chunk_maxima(values)
    largest = maximum(maxima)
    if not np.isfinite(largest):
        return -1
    index = 0
    while maxima[index // _CHUNK] != largest:
        index += _CHUNK
    while values[index] != largest:
        index += 1
    return index


@kernel
def indices_at_least(values: Array, cutoff: np.float32) -> Array:
    """Returns the ascending indices of the values that reach `cutoff`. Minus infinity never counts."""
    indices = np.empty(len(values) + 1, np.int32)
    count = 0
    cutoff = max(cutoff, _LOWEST)
    for start in range(0, len(values), _CHUNK):
        chunk = values[start : start + _CHUNK]
        if maximum(chunk) >= cutoff:
            # To avoid a branch, every index is written, and the next overwrites it unless it is counted.
            for i in range(len(chunk)):
                indices[count] = start + i
                count += chunk[i] >= cutoff
    return indices[:count]


@kernel
def gather(values: Array, indices: Array) -> Array:
    """Returns values[indices]. numba compiles this loop much sooner than that expression."""
    gathered = np.empty(len(indices), values.dtype)
    for i in range(len(indices)):
        gathered[i] = values[indices[i]]
    return gathered


@kernel
def threshold(values: Array, weights: Array, mass: float) -> np.float32:
    """Returns the largest cutoff such that the values that reach it have a total weight of at least `mass`.

    It bisects on the cutoff's 32 bits.
    """
    low = np.int64(ordinal(f32(_LOWEST).view(np.int32)))
    high = np.int64(ordinal(f32(maximum(values)).view(np.int32)))
    while low < high:
        middle = (low + high + 1) >> 1
        mass_above = total_from(weights, values, _from_ordinal(middle))
        low, high = (middle, high) if mass_above >= mass else (low, middle - 1)
    return f32(_from_ordinal(low))


@kernel
def _kth_largest(values: Array, k: int) -> np.float32:
    return f32(threshold(values, np.ones(len(values), f32), float(k)))


@kernel
def top(values: Array, count: int) -> Array:
    """Returns the ascending indices of the `count` largest values, and of any values that tie with them."""
    # Each chunk's maximum is one of the values, so at least `count` values reach the count-th of the maxima.
    candidates = indices_at_least(values, _kth_largest(_chunk_maxima(values), count))
    candidate_values = gather(values, candidates)
    kept = indices_at_least(candidate_values, _kth_largest(candidate_values, count))
    return np.asarray(gather(candidates, kept))


@kernel
def best(values: Array, count: int) -> Array:
    """Returns the indices of the `count` largest values, from the largest down. `count` should be small."""
    indices = top(values, count)
    remaining = gather(values, indices)
    ranked = np.empty(min(count, len(indices)), np.int32)
    for rank in range(len(ranked)):
        largest = remaining.argmax()
        ranked[rank] = indices[largest]
        remaining[largest] = -np.inf
    return ranked
