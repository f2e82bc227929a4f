"""From a draft model's logits to the few tokens worth proposing, and its probability for each."""

from typing import Any, NamedTuple

import numpy as np

from inference.kernels.compiling import Array, f32, inner_kernel
from inference.sampler.gumbel import race_time, winner
from inference.sampler.metadata import SUPPORT, SUPPORT_SIZE
from inference.sampler.top_k import best, gather
from inference.sampler.truncation import total, truncate, weigh


class Candidates(NamedTuple):
    tokens: Array  # the model's choice, then its runners-up
    beliefs: Array  # the model's probability that each is right
    peak: float  # the probability of its likeliest token
    backing: float  # the probability that it gives to the suggested token
    support: Array  # what an unseeded choice was drawn from


@inner_kernel
def _ranked(logits: Array, tokens: Array, suggested: int, count: int) -> Candidates:
    weights, ranked = weigh(logits, 1.0), best(logits, count)
    peak, backing = 1 / total(weights), f32(0)
    for at in range(len(tokens)):
        backing += weights[at] * f32(tokens[at] == suggested)
    chosen, beliefs = np.empty(len(ranked), np.int64), np.empty(len(ranked))
    for rank, at in enumerate(ranked):
        chosen[rank], beliefs[rank] = tokens[at], peak * weights[at]
    return Candidates(chosen, beliefs, peak, peak * backing, np.empty(0, SUPPORT))


@inner_kernel
def candidates(
    logits: Array, tokens: Array, question: Any, drawn: bool, suggested: int, count: int
) -> Candidates:
    """`tokens` has that of each logit. The largest logit must be finite."""
    if not question.temperature:
        return _ranked(logits, tokens, suggested, count)  # type: ignore[no-any-return]
    kept = best(logits, SUPPORT_SIZE)
    logits, tokens = gather(logits, kept), gather(tokens, kept)
    possible, weights = truncate(logits, tokens, question)
    if not drawn:
        # The seed's noise makes this a greedy choice, among logits + temperature × Gumbel noise. So the lead
        # of the winner, and not its probability, tells how likely the verifier is to agree.
        noisy = np.empty(len(possible), f32)
        for at, token in enumerate(possible):
            noisy[at] = question.temperature * np.log(weights[at] / race_time(question.key, token))
        return _ranked(noisy, possible, suggested, count)  # type: ignore[no-any-return]

    support, mass = np.empty(len(possible), SUPPORT), total(weights)
    for at in range(len(possible)):
        support[at].token, support[at].probability = possible[at], weights[at] / mass
    likeliest = _ranked(logits, tokens, suggested, count)
    likeliest.tokens[0], likeliest.beliefs[0] = winner(possible, weights, question.key), likeliest.peak**0.5
    return Candidates(likeliest.tokens, likeliest.beliefs, likeliest.peak, likeliest.backing, support)
