"""Reduces a draft model's logits to the few tokens that are worth proposing, with their probabilities."""

from typing import Any, NamedTuple

import numpy as np

from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.sums import total
from inference.sampler.gumbel import exponential, gumbel_sample
from inference.sampler.metadata import SUPPORT, SUPPORT_SIZE
from inference.sampler.top_k import best, gather
from inference.sampler.truncation import softmax_weights, truncate


class Candidates(NamedTuple):
    """What the draft model offers for one position."""

    tokens: Array  # the model's choice, followed by its runners-up
    probabilities: Array  # the model's estimate that each of those is right
    top_probability: float  # the probability of the model's likeliest token
    suggested_probability: float  # the probability that the model gives to the suggested token
    support: Array  # the distribution q that the choice was drawn from, under rejection sampling


@kernel
def _top_candidates(logits: Array, tokens: Array, suggested: int, count: int) -> Candidates:
    """Returns the `count` tokens with the largest logits, and their softmax probabilities."""
    weights = softmax_weights(logits, 1.0)
    columns = best(logits, count)
    top_probability = 1 / total(weights)  # The likeliest token has weight 1.
    # This search is written as a maximum of integers, so that it vectorises.
    found = np.int32(-1)
    for i in range(len(tokens)):
        found = max(found, np.int32(i if tokens[i] == suggested else -1))
    suggested_weight = weights[found] if found >= 0 else f32(0)
    top_tokens = np.empty(len(columns), np.int64)
    probabilities = np.empty(len(columns))
    for rank, column in enumerate(columns):
        top_tokens[rank] = tokens[column]
        probabilities[rank] = top_probability * weights[column]
    suggested_probability = top_probability * suggested_weight
    return Candidates(top_tokens, probabilities, top_probability, suggested_probability, np.empty(0, SUPPORT))


@kernel
def candidates(
    logits: Array, tokens: Array, sampling_row: Any, rejection_sampled: bool, suggested: int, count: int
) -> Candidates:
    """Returns at most `count` candidates for one row of logits, whose largest logit must be finite.

    `tokens` has the token of each logit. `suggested` is the token that lookup or recall offers.
    """
    if not sampling_row.temperature:
        return _top_candidates(logits, tokens, suggested, count)  # type: ignore[no-any-return]
    kept = best(logits, SUPPORT_SIZE)
    logits, tokens = gather(logits, kept), gather(tokens, kept)
    possible, weights = truncate(logits, tokens, sampling_row)
    if not rejection_sampled:
        # With a seed, both stages take the argmax of logits + temperature × Gumbel noise. So the verifier is
        # likely to agree if the chosen token has a large lead after the noise, whatever its probability was.
        noisy_logits = np.empty(len(possible), f32)
        for i, token in enumerate(possible):
            score = weights[i] / exponential(sampling_row.noise_key, token)
            noisy_logits[i] = sampling_row.temperature * np.log(score)
        return _top_candidates(noisy_logits, possible, suggested, count)  # type: ignore[no-any-return]

    support = np.empty(len(possible), SUPPORT)
    mass = total(weights)
    for i in range(len(possible)):
        support[i].token = possible[i]
        support[i].probability = weights[i] / mass
    top = _top_candidates(logits, tokens, suggested, count)
    top.tokens[0] = gumbel_sample(possible, weights, sampling_row.noise_key)
    # This estimate must not depend on which token was drawn: see `ModelOutput.may_be_trimmed_by_value`.
    top.probabilities[0] = top.top_probability**0.5
    return Candidates(top.tokens, top.probabilities, top.top_probability, top.suggested_probability, support)
