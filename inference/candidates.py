"""From a draft model's logits to the few tokens worth proposing, and its probability for each."""

from typing import NamedTuple

import numpy as np

from inference.runner import History
from inference.sampling import SUPPORT, adjust, coupled_scores, distribution, draw, is_adjusted, top_tokens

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
        full = np.zeros(max([tokens[-1], *history.tokens, *sampling.logit_bias]) + 1)
        full[tokens] = logits
        logits = adjust(full, history.tokens, sampling)[tokens]
    if not sampling.greedy:
        kept = np.sort(top_tokens(logits, SUPPORT_SIZE))
        tokens, logits = tokens[kept], logits[kept]
    weights = np.exp(logits - logits.max())
    peak, at = 1 / float(weights.sum()), int(tokens.searchsorted(copied))
    backing = peak * float(weights[at]) if at < len(tokens) and tokens[at] == copied else 0.0
    if sampling.greedy:
        best = _best(logits, count)
        return Candidates(
            [int(tokens[i]) for i in best], [peak * float(weights[i]) for i in best], peak, backing
        )

    q = distribution(logits, sampling).astype(np.float32)
    if sampling.seed is not None:
        best = _best(coupled_scores(q, tokens, sampling.seed, len(history.tokens)), count)
        return Candidates(tokens[best].tolist(), q[best].tolist(), peak, backing)
    entries = np.empty(len(q), SUPPORT)
    entries["token"], entries["probability"] = tokens, q
    return Candidates([int(tokens[draw(q, rng)])], [peak**0.5], peak, backing, entries[q > 0].tobytes())
