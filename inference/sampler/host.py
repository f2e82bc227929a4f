"""From logits to tokens: the request's distribution, and the rules that accept a draft."""

from collections.abc import Sequence

import numpy as np

from inference.sampler.adjustment import adjustment
from inference.sampler.grammar import Constraint
from inference.sampler.race import contenders, race_times, winner
from inference.sampler.truncation import lower_bound, truncate
from protocol import Sampling, Score

SUPPORT = np.dtype([("token", "<u4"), ("probability", "<f4")])
_RUN = 512  # tokens
NOT_FINITE = "The model's logits are not finite."


def is_adjusted(sampling: Sampling) -> bool:
    penalised = sampling.presence_penalty or sampling.frequency_penalty
    return bool(penalised or sampling.logit_bias or sampling.min_tokens or sampling.repetition_penalty != 1)


def adjust(logits: np.ndarray, history: Sequence[int], sampling: Sampling) -> np.ndarray:
    """Applies the bias, then the penalties."""
    bias, (repeated, factor), penalty, barred = adjustment(history, sampling)
    logits = logits.astype(np.float64)
    logits[bias.tokens] += bias.values
    logits[repeated] *= np.where(logits[repeated] > 0, 1 / factor, factor)
    logits[penalty.tokens] -= penalty.values
    logits[barred] = -np.inf
    return logits


def distribution(logits: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Temperature, min_p, top_k and top_p, in vLLM's order. Ties at a cut are all kept."""
    tokens, weights = truncate(logits, sampling)
    weights /= weights.sum()
    if len(tokens) == len(logits):
        return weights
    probabilities = np.zeros(len(logits), weights.dtype)
    probabilities[tokens] = weights
    return probabilities


def draw(weights: np.ndarray, rng: np.random.Generator) -> int:
    """A run of tokens first, and then one of it: a running sum over a whole vocabulary is slow."""
    start = 0
    if len(weights) > _RUN:
        start = _RUN * draw(np.add.reduceat(weights, np.arange(0, len(weights), _RUN)), rng)
    mass = weights[start : start + _RUN].cumsum(dtype=np.float64)
    return start + int(np.searchsorted(mass, rng.random() * mass[-1], side="right"))


def coupled_scores(probabilities: np.ndarray, tokens: np.ndarray, seed: int, position: int) -> np.ndarray:
    """The highest is a seeded request's draw."""
    return np.asarray(probabilities / race_times(tokens, seed, position))


def residual(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """max(0, p - q), not normalised. Where rounding leaves nothing, p and q were equal."""
    rest = p.copy()
    rest[q["token"]] = np.maximum(p[q["token"]] - q["probability"], 0)
    return rest if rest.any() else p


def _seeded_draw(logits: np.ndarray, sampling: Sampling, seed: int, position: int) -> int:
    if sampling.top_p < 1 or sampling.top_k > 0 or sampling.min_p or len(logits) <= _RUN:
        return winner(*truncate(logits, sampling), seed, position)
    tokens = contenders(logits, sampling.temperature, seed, position)
    return winner(tokens, truncate(logits[tokens], sampling)[1], seed, position)


def next_token(
    logits: np.ndarray,
    sampling: Sampling,
    position: int,
    drafted: int,
    support: bytes,
    rng: np.random.Generator,
) -> int:
    """A draw from the verifier's distribution p that equals `drafted` as often as it may."""
    if sampling.greedy:
        return int(logits.argmax())
    if sampling.seed is not None:
        return _seeded_draw(logits, sampling, sampling.seed, position)
    p = distribution(logits, sampling)
    if not support:  # against a certain draft, rejection sampling is a plain draw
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
    constraint: Constraint | None = None,
) -> list[int]:
    """The accepted start of `draft`, then one token more. `logits` has len(draft) + 1 rows."""
    tokens: list[int] = []
    for at, (row, drafted) in enumerate(zip(logits, [*draft, -1], strict=True)):
        if not np.isfinite(row.max()):
            raise FloatingPointError(NOT_FINITE)
        if is_adjusted(sampling):
            row = adjust(row, history + tokens, sampling)
        if constraint:
            row = constraint.masked(history + tokens, row)
        support = supports[at] if at < len(supports) else b""
        tokens.append(next_token(row, sampling, len(history) + at, drafted, support, rng))
        if tokens[-1] != drafted:
            break
    return tokens


def top_tokens(values: np.ndarray, count: int) -> np.ndarray:
    """Indices of the largest values, largest first."""
    if not (count := min(count, len(values))):
        return np.empty(0, np.int64)
    best = np.flatnonzero(values >= lower_bound(values, count))
    return best[np.argsort(-values[best], kind="stable")[:count]]


def log_softmax(logits: np.ndarray) -> np.ndarray:
    shifted = logits - logits.max()
    return np.asarray(shifted - np.log(np.exp(shifted).sum()))


def score(logits: np.ndarray, token: int, position: int, alternatives: int) -> Score:
    logprobs = log_softmax(logits)
    top = [(int(other), float(logprobs[other])) for other in top_tokens(logprobs, alternatives)]
    return Score(position, float(logprobs[token]), top)
