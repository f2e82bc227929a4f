"""The tokens that survive min_p, top_k and top_p, found without sorting the vocabulary."""

from functools import lru_cache

import numpy as np

from protocol import Sampling

_RUNS = 1024  # the vocabulary is searched as this many interleaved runs
_ROUNDING = 2.0**-18  # of the temperature: logits this close may round to one weight, and ties are all kept


@lru_cache(maxsize=4)
def all_tokens(width: int) -> np.ndarray:
    tokens = np.arange(width)
    tokens.flags.writeable = False
    return tokens


def lower_bound(values: np.ndarray, rank: int) -> float:
    """A value that at least `rank` entries reach, and not many more.

    Each run's maximum is an entry of its own, so the rank-th largest of those will do.
    """
    if rank < _RUNS < len(values):
        values = values[: len(values) // _RUNS * _RUNS].reshape(-1, _RUNS).max(0)
    return float(np.partition(values, -rank)[-rank])


def _nucleus_floor(weights: np.ndarray, mass: float) -> float:
    """The least weight in the smallest set of tokens that has this mass."""
    ranked = np.sort(weights)[::-1]
    last = np.searchsorted(ranked.cumsum(dtype=np.float64), mass)
    return float(ranked[min(int(last), len(ranked) - 1)])


def truncate(logits: np.ndarray, sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """The tokens that may be drawn, in rising order, and their weights. The likeliest has weight 1.

    Temperature, min_p, top_k and top_p apply in vLLM's order. Ties at a cut are all kept.
    """
    tokens, peak, temperature = all_tokens(len(logits)), logits.max(), sampling.temperature
    top_k = sampling.top_k if 0 < sampling.top_k < len(logits) else 0
    if top_k or sampling.min_p:
        # Most tokens are ruled out by their logits, before any exponential.
        least = lower_bound(logits, top_k) if top_k else float(peak) + temperature * np.log(sampling.min_p)
        tokens = np.flatnonzero(logits >= float(least - _ROUNDING * (temperature + abs(least))))
        logits = logits[tokens]
    weights = logits - peak
    weights /= temperature
    np.exp(weights, out=weights)

    def keep(floor: float) -> tuple[np.ndarray, np.ndarray]:
        kept = np.flatnonzero(weights >= floor)
        return tokens[kept], weights[kept]

    if sampling.min_p:
        tokens, weights = keep(sampling.min_p)
    if 0 < top_k < len(weights):
        tokens, weights = keep(np.partition(weights, -top_k)[-top_k])
    if sampling.top_p < 1:
        # Weights below (1 − top_p) × the mean have less than 1 − top_p of the mass between them, so are out.
        total = float(weights.sum(dtype=np.float64))
        tokens, weights = keep(min((1 - sampling.top_p) * total / len(weights), 1.0))
        tokens, weights = keep(_nucleus_floor(weights, sampling.top_p * total))
    return tokens, weights
