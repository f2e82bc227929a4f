"""The sampler for one row at a time, in plain numpy. The tests hold the batched samplers to it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from inference.sampler.gumbel import gumbel_sample, noise_key
from inference.sampler.metadata import NOT_FINITE, SUPPORT
from inference.sampler.penalties import is_adjusted
from protocol.messages import Sampling


def adjust(logits: np.ndarray, history: Sequence[int], sampling: Sampling) -> np.ndarray:
    """Applies the bias, then the penalties."""
    logits, output = logits.astype(np.float64), np.array(history[sampling.prompt_length :], int)
    logits[list(sampling.logit_bias)] += list(sampling.logit_bias.values())
    if (factor := sampling.repetition_penalty) != 1:
        seen = np.unique(history)
        logits[seen] *= np.where(logits[seen] > 0, 1 / factor, factor)
    seen, counts = np.unique(output, return_counts=True)
    logits[seen] -= sampling.frequency_penalty * counts + sampling.presence_penalty
    if len(output) < sampling.min_tokens:
        logits[sampling.end_tokens] = -np.inf
    return logits


def distribution(logits: np.ndarray, sampling: Sampling) -> np.ndarray:
    weights = np.exp((logits - logits.max()) / sampling.temperature)
    weights[weights < sampling.min_p] = 0
    if 0 < sampling.top_k < len(weights):
        weights[weights < np.partition(weights, -sampling.top_k)[-sampling.top_k]] = 0
    if sampling.top_p < 1:
        ranked = np.sort(weights)[::-1]
        mass = ranked.cumsum(dtype=np.float64)
        weights[weights < ranked[np.searchsorted(mass, sampling.top_p * mass[-1])]] = 0
    return np.asarray(weights / weights.sum())


def draw(weights: np.ndarray, rng: np.random.Generator) -> int:
    mass = weights.cumsum(dtype=np.float64)
    return int(np.searchsorted(mass, rng.random() * mass[-1], side="right"))


def residual(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    rest = p.copy()
    rest[q["token"]] = np.maximum(p[q["token"]] - q["probability"], 0)
    return rest if rest.any() else p


def next_token(
    logits: np.ndarray,
    sampling: Sampling,
    position: int,
    drafted: int,
    support: bytes,
    rng: np.random.Generator,
) -> int:
    if sampling.greedy:
        return int(logits.argmax())
    p = distribution(logits, sampling)
    if sampling.seed is not None:
        tokens = np.flatnonzero(p).astype(np.int32)
        key = np.uint64(noise_key(np.uint64(sampling.seed % 2**64), position))
        return int(gumbel_sample(tokens, p[tokens].astype(np.float32), key))
    if not support:
        return draw(p, rng)
    q = np.frombuffer(support, SUPPORT)
    if rng.random() * q["probability"][q["token"] == drafted][0] < p[drafted]:
        return drafted
    return draw(residual(p, q), rng)


def accept(
    logits: np.ndarray,
    history: list[int],
    draft: list[int],
    supports: Sequence[bytes],
    sampling: Sampling,
    rng: np.random.Generator,
    constraint: Any = None,
) -> list[int]:
    """Returns the accepted prefix of `draft` and one more token. `logits` has len(draft) + 1 rows."""
    tokens: list[int] = []
    for depth, (row, drafted) in enumerate(zip(logits, [*draft, -1], strict=True)):
        if not np.isfinite(row.max()):
            raise FloatingPointError(NOT_FINITE)
        if is_adjusted(sampling):
            row = adjust(row, history + tokens, sampling)
        if constraint:
            constraint.rewrite(0, history + tokens)
            if (mask := constraint.bitmask()) is not None:
                row = np.where(np.unpackbits(mask, count=len(row), bitorder="little"), row, -np.inf)
        support = supports[depth] if depth < len(supports) else b""
        tokens.append(next_token(row, sampling, len(history) + depth, drafted, support, rng))
        if tokens[-1] != drafted:
            break
    return tokens
