"""From logits to a request's distribution: temperature, min_p, top_k and top_p, in vLLM's order."""

from typing import Any

import numpy as np

from inference.kernels.compiling import Array, compiler, f32, inner_kernel, kernel
from inference.kernels.primitives import LEAST_EXPONENT, exp
from inference.sampler.top_k import at_least, gather, peak, threshold, top


@compiler(fastmath={"contract"})  # or the subtraction might come after the division, and lose its digits
def weigh(logits: Array, temperature: float) -> Array:
    """exp(logits / temperature), scaled so that the likeliest has weight 1."""
    weights, highest, divisor = np.empty(len(logits), f32), peak(logits), f32(temperature)
    for at in range(len(logits)):
        exponent = (logits[at] - highest) / divisor
        weights[at] = exp(exponent) * f32(exponent > f32(LEAST_EXPONENT))
    return weights


@inner_kernel
def total(weights: Array) -> float:
    mass = 0.0
    for at in range(len(weights)):
        mass += np.float64(weights[at])
    return mass


@inner_kernel
def _from(floor: float, tokens: Array, weights: Array) -> tuple[Array, Array]:
    kept = at_least(weights, f32(floor))
    return gather(tokens, kept), gather(weights, kept)


@kernel
def truncate(logits: Array, tokens: Array, question: Any) -> tuple[Array, Array]:
    """The tokens that may be drawn, in their given order, and their weights. Ties at a cut are all kept."""
    if 0 < question.top_k < len(logits):  # it commutes with min_p, and spares most of the exponentials
        kept = top(logits, question.top_k)
        logits, tokens = gather(logits, kept), gather(tokens, kept)
    weights = weigh(logits, question.temperature)
    if question.min_p:
        tokens, weights = _from(question.min_p, tokens, weights)
    if question.top_p < 1:
        # Weights below (1 − top_p) × the mean have less than 1 − top_p of the mass between them, so are out.
        mass = total(weights)
        tokens, weights = _from(min((1 - question.top_p) * mass / len(weights), 1.0), tokens, weights)
        tokens, weights = _from(
            np.float64(threshold(weights, weights, question.top_p * mass)), tokens, weights
        )
    return tokens, weights
