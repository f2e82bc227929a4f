"""Turns logits into a request's distribution by temperature, min_p, top_k and top_p, in vLLM's order.

A *weight* is a probability that has not been normalised.
"""

from typing import Any

import numpy as np

from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import LEAST_EXPONENT, exp
from inference.kernels.sums import total
from inference.sampler.top_k import gather, indices_at_least, maximum, threshold, top


@kernel
def softmax_weights(logits: Array, temperature: float) -> Array:
    """Returns exp(logits / temperature), scaled so that the likeliest token has weight 1."""
    weights = np.empty(len(logits), f32)
    largest = maximum(logits)
    divisor = f32(temperature)
    for i in range(len(logits)):
        exponent = (logits[i] - largest) / divisor
        weights[i] = exp(exponent) * f32(exponent > f32(LEAST_EXPONENT))
    return weights


@kernel
def _drop_below(cutoff: float, tokens: Array, weights: Array) -> tuple[Array, Array]:
    kept = indices_at_least(weights, f32(cutoff))
    return gather(tokens, kept), gather(weights, kept)


@kernel
def truncate(logits: Array, tokens: Array, sampling_row: Any) -> tuple[Array, Array]:
    """Returns the tokens that may be drawn, in their given order, and their weights.

    All the tokens that tie at a cutoff are kept.
    """
    # top_k commutes with min_p, and applying it first spares most of the exponentials.
    if 0 < sampling_row.top_k < len(logits):
        kept = top(logits, sampling_row.top_k)
        logits, tokens = gather(logits, kept), gather(tokens, kept)
    weights = softmax_weights(logits, sampling_row.temperature)
    if sampling_row.min_p:
        tokens, weights = _drop_below(sampling_row.min_p, tokens, weights)
    if sampling_row.top_p < 1:
        mass = total(weights)
        # The weights below (1 − top_p) × the mean add up to less than (1 − top_p) × the mass, so none of them
        # is needed. Dropping them first shortens the search for the exact cutoff.
        rough_cutoff = min((1 - sampling_row.top_p) * mass / len(weights), 1.0)
        tokens, weights = _drop_below(rough_cutoff, tokens, weights)
        cutoff = np.float64(threshold(weights, weights, sampling_row.top_p * mass))
        tokens, weights = _drop_below(cutoff, tokens, weights)
    return tokens, weights
