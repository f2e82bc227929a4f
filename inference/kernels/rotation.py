"""RoPE's cosines and sines. numpy's differ in the last bit from one CPU to another, and these do not."""

from math import factorial, pi
from typing import Any

import numpy as np

from inference.kernels.compiling import Array, f32, kernel

# The Taylor series of cos r and of sin r / r, as polynomials in r², with the highest power first. For
# |r| ≤ π/4, the first term that is left out is below 4 × 10⁻¹³.
_COSINE = tuple((-1) ** n / factorial(2 * n) for n in reversed(range(7)))
_SINE = tuple((-1) ** n / factorial(2 * n + 1) for n in reversed(range(7)))


@kernel
def _cos_and_sin(angle: float) -> tuple[Any, Any]:
    """Writes the angle as r plus a number of quarter turns, each of which takes (cos, sin) to (−sin, cos).

    In float64, r is off by about angle × 2⁻⁵³, which is far less than float32's rounding at any position.
    """
    quarters = np.rint(angle * (2 / pi))
    r = angle - quarters * (pi / 2)
    cos, sin = 0.0, 0.0
    for term in range(len(_COSINE)):
        cos, sin = cos * (r * r) + _COSINE[term], sin * (r * r) + _SINE[term]
    sin *= r
    turns = np.int32(quarters)
    if turns & 1:
        cos, sin = -sin, cos
    return (-cos, -sin) if turns & 2 else (cos, sin)


@kernel
def cosines_and_sines(positions: Array, frequencies: Array, scale: float) -> tuple[Array, Array]:
    """Returns scale × cos and scale × sin of each position × frequency. All the arrays are float32."""
    cosines = np.empty((len(positions), len(frequencies)), f32)
    sines = np.empty((len(positions), len(frequencies)), f32)
    for row, position in enumerate(positions):
        for i in range(len(frequencies)):
            cos, sin = _cos_and_sin(np.float64(position * frequencies[i]))
            cosines[row, i], sines[row, i] = scale * cos, scale * sin
    return cosines, sines
