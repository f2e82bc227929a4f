"""Rounds float weights to an Encoding, for `dtype=int4` and `int8`.

Each run of weights under one multiplier gets the step, and any minimum, that fit it best. For given codes q
those follow from weighted least squares:

    step = (Σw Σwqx − Σwq Σwx) / (Σw Σwq² − (Σwq)²),   minimum = (Σwx − step Σwq) / Σw
    error = Σwx² − step Σwqx − minimum Σwx

With no minimum, step = Σwqx / Σwq². Several sets of codes are tried, each from a grid whose ends lie a little
inside or outside the run's own. Large weights count for more: w = |x| + the run's mean of that.
"""

from itertools import product

import numpy as np

from inference.kernels.compiling import Array, f32, inner_kernel, kernel
from inference.models.gguf.blocks import BLOCK, Blocks, Encoding

_LANES = 64  # runs that are fitted side by side, so that no sum crosses a vector's lanes
_LARGEST_MULTIPLIER = 127
# By how many steps the grid's two ends lie inside the run's.
_INSETS = np.array([*product((-0.35, 0.05, 0.45), repeat=2), (0.9, 0.05), (0.05, 0.9)], np.float32)
_PEAK_INSETS = np.array([(inset, 0) for inset in np.linspace(-1.0, 0.8, 10)], np.float32)
_TINY = f32(1e-30)


@inner_kernel
def _sum_codes(
    x: Array, w: Array, origin: Array, inverse: Array, lowest: float, highest: float, sums: Array
) -> None:
    """Σwq, Σwq² and Σwqx of each lane, where q is the nearest code on its grid."""
    first, second, third = sums[0], sums[1], sums[2]
    sums[:] = 0
    for at in range(len(x)):
        values, weights = x[at], w[at]
        for lane in range(_LANES):
            q = min(max(np.rint((values[lane] - origin[lane]) * inverse[lane]), lowest), highest)
            first[lane] += weights[lane] * q
            second[lane] += weights[lane] * q * q
            third[lane] += weights[lane] * q * values[lane]


@inner_kernel
def _fit_lanes(x: Array, lowest: float, highest: float, has_min: bool, insets: Array, fitted: Array) -> None:
    """`x` is [weight, lane]. `fitted` gets each lane's step and minimum."""
    least, most, mean = x[0].copy(), x[0].copy(), np.zeros(_LANES, f32)
    for values in x:
        for lane in range(_LANES):
            least[lane], most[lane] = min(least[lane], values[lane]), max(most[lane], values[lane])
            mean[lane] += abs(values[lane]) / f32(len(x))
    w, total, weighted = np.empty_like(x), np.full(_LANES, _TINY), np.zeros(_LANES, f32)
    for at in range(len(x)):
        for lane in range(_LANES):
            w[at, lane] = abs(x[at, lane]) / (mean[lane] + _TINY) + f32(1)
            total[lane] += w[at, lane]
            weighted[lane] += w[at, lane] * x[at, lane]

    origin, inverse, sums = np.zeros(_LANES, f32), np.empty(_LANES, f32), np.empty((3, _LANES), f32)
    best = np.full(_LANES, -np.inf, f32)
    for inset in insets:
        for lane in range(_LANES):
            if has_min:
                step = (most[lane] - least[lane]) / (highest + inset[0] + inset[1])
                origin[lane] = least[lane] + inset[0] * step
            else:  # the weight of the largest size goes to the lowest code, which has no counterpart
                step = (least[lane] if -least[lane] > most[lane] else most[lane]) / (lowest - inset[0])
            inverse[lane] = f32(1) / step if abs(step) > _TINY else f32(0)
        _sum_codes(x, w, origin, inverse, lowest, highest, sums)
        for lane in range(_LANES):
            centre = sums[0, lane] / total[lane] if has_min else f32(0)
            step = (sums[2, lane] - centre * weighted[lane]) / max(
                sums[1, lane] - centre * sums[0, lane], _TINY
            )
            minimum = weighted[lane] / total[lane] - step * centre if has_min else f32(0)
            explained = step * sums[2, lane] + minimum * weighted[lane]
            if explained > best[lane]:
                best[lane], fitted[0, lane], fitted[1, lane] = explained, step, minimum


@kernel
def _fit(runs: Array, lowest: float, highest: float, has_min: bool, insets: Array) -> Array:
    """Each run's step, and then each one's minimum."""
    fitted, own = np.empty((2, len(runs)), f32), np.zeros((2, _LANES), f32)
    x = np.zeros((runs.shape[1], _LANES), f32)
    for first in range(0, len(runs), _LANES):
        count = min(_LANES, len(runs) - first)
        for lane in range(count):
            for at in range(len(x)):
                x[at, lane] = runs[first + lane, at]
        _fit_lanes(x, f32(lowest), f32(highest), has_min, insets, own)
        for lane in range(count):
            fitted[0, first + lane], fitted[1, first + lane] = own[0, lane], own[1, lane]
    return fitted


def _scaled(values: Array, encoding: Encoding) -> tuple[Array, Array | None, Array]:
    """As a scale for each group and any multipliers; and what those come to."""
    if not encoding.sub_block:
        return (scale := values.astype(np.float16)), None, scale.astype(f32)
    groups = values.reshape(-1, encoding.group // encoding.sub_block)
    # Upwards, so that no multiplier overflows.
    scale = np.nextafter((np.abs(groups).max(1) / _LARGEST_MULTIPLIER).astype(np.float16), np.float16(np.inf))
    multipliers = np.rint(groups / scale[:, None].astype(f32))
    return scale, multipliers.astype(np.int8), (multipliers * scale[:, None].astype(f32)).ravel()


def rounded(groups: Array, encoding: Encoding) -> Blocks:
    """`groups` has the float32 weights, one row a group."""
    runs = groups.reshape(-1, encoding.sub_block or BLOCK)
    lowest, highest = -encoding.zero_point, 2**encoding.bits - 1 - encoding.zero_point
    insets = _INSETS if encoding.has_min else _PEAK_INSETS
    steps, minimums = _fit(runs, float(lowest), float(highest), encoding.has_min, insets)
    scale, multipliers, steps = _scaled(steps, encoding)
    min_scale, min_multipliers, minimums = _scaled(minimums, encoding)
    inverse = np.divide(1, steps, out=np.zeros_like(steps), where=steps != 0)
    codes = (runs - minimums[:, None]) * inverse[:, None]
    codes = np.rint(codes, out=codes).clip(lowest, highest, out=codes) - f32(lowest)
    extras = (min_scale, multipliers, min_multipliers) if encoding.has_min else (None, multipliers, None)
    return Blocks(codes.astype(np.uint8).reshape(groups.shape), scale, *extras)
