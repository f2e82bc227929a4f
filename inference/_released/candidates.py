from typing import NamedTuple

import numpy as np

from inference._released.runner import History
from inference._released.sampling import adjust, coupled_scores, distribution, draw, top_tokens
from inference.sampler.questions import SUPPORT, SUPPORT_SIZE


class Candidates(NamedTuple):
    tokens: list[int]
    beliefs: list[float]
    peak: float
    backing: float
    support: bytes = b""


def _ranked(logits: np.ndarray, tokens: np.ndarray, copied: int, count: int) -> Candidates:
    weights, best = np.exp(logits - logits.max()), top_tokens(logits, count)
    peak = 1 / float(weights.sum())
    backing = peak * float(weights[tokens == copied].sum())
    return Candidates(tokens[best].tolist(), (peak * weights[best]).tolist(), peak, backing)


def candidates(
    logits: np.ndarray,
    tokens: np.ndarray,
    history: History,
    copied: int,
    count: int,
    rng: np.random.Generator,
) -> Candidates:
    sampling = history.sampling
    full = np.zeros(max([tokens[-1], *history.tokens, *sampling.logit_bias, *sampling.end_tokens]) + 1)
    full[tokens] = logits
    logits = adjust(full, history.tokens, sampling)[tokens]
    if sampling.greedy:
        return _ranked(logits, tokens, copied, count)
    kept = np.sort(top_tokens(logits, SUPPORT_SIZE))
    tokens, logits = tokens[kept], logits[kept]
    q = distribution(logits, sampling).astype(np.float32)
    if sampling.seed is not None:
        scores = coupled_scores(q[q > 0], tokens[q > 0], sampling.seed, len(history.tokens))
        return _ranked(sampling.temperature * np.log(scores), tokens[q > 0], copied, count)
    likeliest, entries = _ranked(logits, tokens, copied, 1), np.empty(len(q), SUPPORT)
    entries["token"], entries["probability"] = tokens, q
    drawn, support = int(tokens[draw(q, rng)]), entries[q > 0].tobytes()
    return Candidates([drawn], [likeliest.peak**0.5], likeliest.peak, likeliest.backing, support)
