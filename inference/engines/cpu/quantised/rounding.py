"""Quantises float weights to an Encoding, for `dtype=int4` and `int8`.

A *run* is the weights that share one multiplier. Each run gets the step, and any minimum, that fit it best.
For given codes q, those follow from weighted least squares:

    step = (Σw Σwqx − Σwq Σwx) / (Σw Σwq² − (Σwq)²),   minimum = (Σwx − step Σwq) / Σw
    error = Σwx² − step Σwqx − minimum Σwx

With no minimum, step = Σwqx / Σwq². As in llama.cpp's `make_qkx2_quants`, several sets of codes are tried.
Each comes from a grid whose ends lie a little inside or outside the run's range. Large weights count for
more: w = |x| + the run's mean of |x|.
"""

from itertools import product

import numpy as np

from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import fma
from inference.models.gguf.blocks import BLOCK, Blocks, Encoding

_LANES = 64  # runs that are fitted side by side, so that no sum crosses a vector's lanes
_LARGEST_MULTIPLIER = 127
# The grids to try: by how many steps their low and high ends lie inside the run's range. The second list is
# for encodings with no minimum, where only the end at the largest magnitude can move.
_INSETS = np.array([*product((-0.35, 0.05, 0.45), repeat=2), (0.9, 0.05), (0.05, 0.9)], np.float32)
_PEAK_INSETS = np.array([(inset, 0) for inset in np.linspace(-1.0, 0.8, 10)], np.float32)
_TINY = f32(1e-30)


@kernel
def _sum_codes(
    x: Array, w: Array, origin: Array, inverse: Array, lowest: float, highest: float, sums: Array
) -> None:
    """Writes each lane's Σwq, Σwq² and Σwqx to `sums`, where q is the nearest code on the lane's grid."""
    sum_wq, sum_wqq, sum_wqx = sums[0], sums[1], sums[2]
    sums[:] = 0
    for index in range(len(x)):
        values = x[index]
        weights = w[index]
        for lane in range(_LANES):
            q = min(max(np.rint((values[lane] - origin[lane]) * inverse[lane]), lowest), highest)
            wq = weights[lane] * q
            sum_wq[lane] += wq
            sum_wqq[lane] = fma(wq, q, sum_wqq[lane])
            sum_wqx[lane] = fma(wq, values[lane], sum_wqx[lane])


@kernel
def _fit_lanes(x: Array, lowest: float, highest: float, has_min: bool, insets: Array, fitted: Array) -> None:
    """Fits one run in each lane. `x` is [weight, lane], and `fitted` gets [(step, minimum), lane]."""
    least = x[0].copy()
    most = x[0].copy()
    mean = np.zeros(_LANES, f32)
    for values in x:
        for lane in range(_LANES):
            least[lane], most[lane] = min(least[lane], values[lane]), max(most[lane], values[lane])
            mean[lane] += abs(values[lane]) / f32(len(x))
    w = np.empty_like(x)
    sum_w = np.full(_LANES, _TINY)
    sum_wx = np.zeros(_LANES, f32)
    for index in range(len(x)):
        for lane in range(_LANES):
            w[index, lane] = abs(x[index, lane]) / (mean[lane] + _TINY) + f32(1)
            sum_w[lane] += w[index, lane]
            sum_wx[lane] += w[index, lane] * x[index, lane]

    origin = np.zeros(_LANES, f32)
    inverse = np.empty(_LANES, f32)
    sums = np.empty((3, _LANES), f32)
    best = np.full(_LANES, -np.inf, f32)
    for inset in insets:
        for lane in range(_LANES):
            if has_min:
                step = (most[lane] - least[lane]) / (highest + inset[0] + inset[1])
                origin[lane] = least[lane] + inset[0] * step
            else:  # the largest magnitude maps to the lowest code, which has no positive counterpart
                step = (least[lane] if -least[lane] > most[lane] else most[lane]) / (lowest - inset[0])
            inverse[lane] = f32(1) / step if abs(step) > _TINY else f32(0)
        _sum_codes(x, w, origin, inverse, lowest, highest, sums)
        for lane in range(_LANES):
            centre = sums[0, lane] / sum_w[lane] if has_min else f32(0)
            step = (sums[2, lane] - centre * sum_wx[lane]) / max(
                sums[1, lane] - centre * sums[0, lane], _TINY
            )
            minimum = sum_wx[lane] / sum_w[lane] - step * centre if has_min else f32(0)
            # The error is Σwx² minus this, so the grid with the largest value has the least error.
            explained = step * sums[2, lane] + minimum * sum_wx[lane]
            if explained > best[lane]:
                best[lane] = explained
                fitted[0, lane], fitted[1, lane] = step, minimum


@kernel
def _fit(runs: Array, lowest: float, highest: float, has_min: bool, insets: Array) -> Array:
    """Fits the runs, which are [run, weight]. Returns [(step, minimum), run]."""
    fitted = np.empty((2, len(runs)), f32)
    lane_results = np.zeros((2, _LANES), f32)
    x = np.zeros((runs.shape[1], _LANES), f32)
    for first in range(0, len(runs), _LANES):
        count = min(_LANES, len(runs) - first)
        for lane in range(count):
            for index in range(len(x)):
                x[index, lane] = runs[first + lane, index]
        _fit_lanes(x, f32(lowest), f32(highest), has_min, insets, lane_results)
        for lane in range(count):
            fitted[0, first + lane], fitted[1, first + lane] = lane_results[0, lane], lane_results[1, lane]
    return fitted


def _scaled(values: Array, encoding: Encoding) -> tuple[Array, Array | None, Array]:
    """Encodes one value for each run as a float16 scale for each group, and any int8 multipliers.

    Returns the scales, the multipliers, and the values that they decode to.
    """
    if not encoding.sub_block:
        scale = values.astype(np.float16)
        return scale, None, scale.astype(f32)
    groups = values.reshape(-1, encoding.group // encoding.sub_block)
    # The scale is rounded up, so that no multiplier overflows.
    scale = np.nextafter((np.abs(groups).max(1) / _LARGEST_MULTIPLIER).astype(np.float16), np.float16(np.inf))
    multipliers = np.rint(groups / scale[:, None].astype(f32))
    return scale, multipliers.astype(np.int8), (multipliers * scale[:, None].astype(f32)).ravel()


def rounded(groups: Array, encoding: Encoding) -> Blocks:
    """Quantises float32 weights, which are [group, weight]."""
    # numba would compile the fit a second time for weights that are read-only.
    runs = np.require(groups, requirements="W").reshape(-1, encoding.sub_block or BLOCK)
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
