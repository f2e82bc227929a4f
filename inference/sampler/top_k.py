"""The largest of a vocabulary's float32 values, found without sorting it.

Each function first looks at a whole run of values, which vectorises, and enters only the runs that matter.
"""

import numpy as np

from inference.kernels.compiling import Array, f32, inner_kernel, kernel
from inference.kernels.primitives import ordinal

_RUN = 256
_INFINITY_BITS = 0x7F800000  # a NaN's are above these, leaving out its sign
_LOWEST = np.finfo(f32).min


@inner_kernel
def _from_ordinal(rank: int) -> np.float32:
    return np.int32(ordinal(np.int32(rank))).view(f32)


@inner_kernel
def peak(values: Array) -> np.float32:
    """The maximum, or infinity if there is a NaN."""
    bits, highest, largest = values.view(np.int32), np.int32(-(2**31)), np.int32(0)
    for at in range(len(bits)):
        highest = max(highest, ordinal(bits[at]))
        largest = max(largest, np.int32(bits[at] & 0x7FFFFFFF))
    return f32(np.inf) if largest > _INFINITY_BITS else f32(_from_ordinal(highest))


@inner_kernel
def _run_peaks(values: Array) -> Array:
    peaks = np.empty(-(-len(values) // _RUN), f32)
    for run in range(len(peaks)):
        peaks[run] = peak(values[run * _RUN : (run + 1) * _RUN])
    return peaks


@inner_kernel
def argmax(values: Array) -> int:
    """The first of the largest; or -1 if that is not finite."""
    peaks = _run_peaks(values)
    highest, at = peak(peaks), 0
    if not np.isfinite(highest):
        return -1
    while peaks[at // _RUN] != highest:
        at += _RUN
    while values[at] != highest:
        at += 1
    return at


@inner_kernel
def at_least(values: Array, floor: np.float32) -> Array:
    """The indices of those, rising. Minus infinity is never among them."""
    found, count, floor = np.empty(len(values) + 1, np.int32), 0, max(floor, _LOWEST)
    for start in range(0, len(values), _RUN):
        run = values[start : start + _RUN]
        for at in range(len(run) if peak(run) >= floor else 0):
            found[count] = start + at
            count += run[at] >= floor
    return found[:count]


@inner_kernel
def gather(values: Array, indices: Array) -> Array:
    """values[indices], which compiles much sooner."""
    found = np.empty(len(indices), values.dtype)
    for at in range(len(indices)):
        found[at] = values[indices[at]]
    return found


@inner_kernel
def threshold(values: Array, weights: Array, mass: float) -> np.float32:
    """The largest value such that those from there up weigh `mass`, by bisection on its 32 bits."""
    low = np.int64(ordinal(f32(_LOWEST).view(np.int32)))
    high = np.int64(ordinal(f32(peak(values)).view(np.int32)))
    while low < high:
        middle = (low + high + 1) >> 1
        floor, above = _from_ordinal(middle), 0.0
        for at in range(len(values)):
            above += np.float64(weights[at]) * (values[at] >= floor)
        low, high = (middle, high) if above >= mass else (low, middle - 1)
    return f32(_from_ordinal(low))


@inner_kernel
def _ranked_at(values: Array, rank: int) -> np.float32:
    return f32(threshold(values, np.ones(len(values), f32), float(rank)))


@inner_kernel
def top(values: Array, count: int) -> Array:
    """The indices of the `count` largest and of any that tie with those, rising."""
    # Each run's peak is a value of its own, so at least `count` reach the count-th largest of those.
    near = at_least(values, _ranked_at(_run_peaks(values), count))
    own = gather(values, near)
    return np.asarray(gather(near, at_least(own, _ranked_at(own, count))))


@kernel
def best(values: Array, count: int) -> Array:
    """The indices of the few largest, from the largest down."""
    indices = top(values, count)
    own, ranked = gather(values, indices), np.empty(min(count, len(indices)), np.int32)
    for rank in range(len(ranked)):
        at = own.argmax()
        ranked[rank], own[at] = indices[at], -np.inf
    return ranked
