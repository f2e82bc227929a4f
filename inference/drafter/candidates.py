"""From a draft model's logits to the few tokens worth proposing, and its probability for each."""

from typing import NamedTuple

import numpy as np

from inference.cache.runner import History
from inference.sampler.host import (
    SUPPORT,
    adjust,
    coupled_scores,
    distribution,
    draw,
    is_adjusted,
    top_tokens,
)

SUPPORT_SIZE = 32  # tokens in the cut distribution that a sampled draft is drawn from


class Candidates(NamedTuple):
    tokens: list[int]  # the model's choice, then its runners-up
    beliefs: list[float]  # the model's probability that each is right
    peak: float  # the probability of its likeliest token
    backing: float  # the probability that it gives to the suggested token
    support: bytes = b""  # what an unseeded choice was drawn from


def _best(scores: np.ndarray, count: int) -> list[int]:
    """For a few, repeated maxima are much quicker than a partition. Spoils `scores`."""
    best = []
    for _ in range(min(count, len(scores))):
        best.append(at := int(scores.argmax()))
        scores[at] = -np.inf
    return best


def _ranked(logits: np.ndarray, tokens: np.ndarray, suggested: int, count: int) -> Candidates:
    weights = np.exp(logits - logits.max())
    peak, at = 1 / float(weights.sum()), int(tokens.searchsorted(suggested))
    backing = peak * float(weights[at]) if at < len(tokens) and tokens[at] == suggested else 0.0
    best = _best(logits, count)
    return Candidates(tokens[best].tolist(), [peak * float(weights[i]) for i in best], peak, backing)


def candidates(
    logits: np.ndarray,
    tokens: np.ndarray,
    history: History,
    copied: int,
    count: int,
    rng: np.random.Generator,
) -> Candidates:
    """`tokens` gives the token of each logit, in rising order."""
    sampling = history.sampling
    if is_adjusted(sampling):
        full = np.zeros(max([tokens[-1], *history.tokens, *sampling.logit_bias, *sampling.end_tokens]) + 1)
        full[tokens] = logits
        logits = adjust(full, history.tokens, sampling)[tokens]
    return among(logits, tokens, history, copied, count, rng)


def among(
    logits: np.ndarray,
    tokens: np.ndarray,
    history: History,
    copied: int,
    count: int,
    rng: np.random.Generator,
) -> Candidates:
    """The logits have been adjusted."""
    sampling = history.sampling
    if sampling.greedy:
        return _ranked(logits, tokens, copied, count)
    kept = np.sort(top_tokens(logits, SUPPORT_SIZE))
    tokens, logits = tokens[kept], logits[kept]
    q = distribution(logits, sampling).astype(np.float32)
    if sampling.seed is not None:
        # The seed's noise makes this a greedy choice, among logits + temperature × Gumbel noise. So the lead
        # of the winner, and not its probability, tells how likely the verifier is to agree.
        scores = coupled_scores(q[q > 0], tokens[q > 0], sampling.seed, len(history.tokens))
        return _ranked(sampling.temperature * np.log(scores), tokens[q > 0], copied, count)
    likeliest = _ranked(logits, tokens, copied, 1)
    entries = np.empty(len(q), SUPPORT)
    entries["token"], entries["probability"] = tokens, q
    drawn, support = int(tokens[draw(q, rng)]), entries[q > 0].tobytes()
    return Candidates([drawn], [likeliest.peak**0.5], likeliest.peak, likeliest.backing, support)
