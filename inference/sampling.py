"""From logits to tokens: the request's distribution, and the rules that accept a draft."""

from collections.abc import Sequence

import numpy as np

from protocol import Sampling, Score

SUPPORT = np.dtype([("token", "<u4"), ("probability", "<f4")])


def is_adjusted(sampling: Sampling) -> bool:
    penalised = sampling.presence_penalty or sampling.frequency_penalty
    return bool(penalised or sampling.logit_bias or sampling.repetition_penalty != 1)


def adjust(logits: np.ndarray, history: Sequence[int], sampling: Sampling) -> np.ndarray:
    """Applies the bias, then the penalties. Only the repetition penalty counts the prompt."""
    logits = logits.astype(np.float64)
    for token, bias in sampling.logit_bias.items():
        logits[token] += bias
    if (penalty := sampling.repetition_penalty) != 1:
        seen = np.unique(history)
        logits[seen] *= np.where(logits[seen] > 0, 1 / penalty, penalty)
    if output := history[sampling.prompt_length :]:
        seen, counts = np.unique(output, return_counts=True)
        logits[seen] -= sampling.frequency_penalty * counts + sampling.presence_penalty
    return logits


def distribution(logits: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Temperature, min_p, top_k and top_p, in vLLM's order. Ties at a cut are all kept."""
    weights: np.ndarray = np.exp((logits - logits.max()) / sampling.temperature)
    if sampling.min_p:
        weights[weights < sampling.min_p] = 0
    if 0 < sampling.top_k < len(weights):
        weights[weights < np.partition(weights, -sampling.top_k)[-sampling.top_k]] = 0
    if sampling.top_p < 1:
        ranked = np.sort(weights)[::-1]
        mass = ranked.cumsum(dtype=np.float64)
        weights[weights < ranked[np.searchsorted(mass, sampling.top_p * mass[-1])]] = 0
    weights /= weights.sum()
    return weights


def draw(weights: np.ndarray, rng: np.random.Generator) -> int:
    mass = weights.cumsum(dtype=np.float64)
    return int(np.searchsorted(mass, rng.random() * mass[-1], side="right"))


def _mix(state: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser: turns counters into independent bits."""
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
    state = (state ^ (state >> 27)) * 0x94D049BB133111EB
    return np.asarray(state ^ (state >> 31))


def coupled_scores(probabilities: np.ndarray, tokens: np.ndarray, seed: int, position: int) -> np.ndarray:
    """The highest is the Gumbel-max draw. Its noise depends on (seed, position, token) alone.

    Both stages see the same noise, so they tend to pick the same token (arXiv 2408.07978).
    """
    key = _mix(_mix(np.array([seed % 2**64], np.uint64)) + position)
    bits = _mix(key + (tokens.astype(np.uint64) + 1) * 0x9E3779B97F4A7C15)
    uniform = ((bits >> 12) + 0.5) / 2**52
    # argmax(log p + Gumbel) is argmax(p / Exponential), which needs one logarithm and not three.
    return np.asarray(probabilities / -np.log(uniform))


def residual(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """max(0, p - q), not normalised. Where rounding leaves nothing, p and q were equal."""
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
    """A draw from the verifier's distribution p that equals `drafted` as often as it may."""
    if sampling.greedy:
        return int(logits.argmax())
    p = distribution(logits, sampling)
    if sampling.seed is not None:
        tokens = np.flatnonzero(p)
        return int(tokens[coupled_scores(p[tokens], tokens, sampling.seed, position).argmax()])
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
) -> list[int]:
    """The accepted start of `draft`, then one token more. `logits` has len(draft) + 1 rows."""
    tokens: list[int] = []
    for at, (row, drafted) in enumerate(zip(logits, [*draft, -1], strict=True)):
        if not np.isfinite(row.max()):
            raise FloatingPointError("The model's logits are not finite.")
        if is_adjusted(sampling):
            row = adjust(row, history + tokens, sampling)
        support = supports[at] if at < len(supports) else b""
        tokens.append(next_token(row, sampling, len(history) + at, drafted, support, rng))
        if tokens[-1] != drafted:
            break
    return tokens


def top_tokens(values: np.ndarray, count: int) -> np.ndarray:
    """Indices of the largest values, largest first."""
    if not (count := min(count, len(values))):
        return np.empty(0, np.int64)
    best = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return best[np.argsort(-values[best], kind="stable")[:count]]


def log_softmax(logits: np.ndarray) -> np.ndarray:
    shifted = logits - logits.max()
    return np.asarray(shifted - np.log(np.exp(shifted).sum()))


def score(logits: np.ndarray, token: int, position: int, alternatives: int) -> Score:
    logprobs = log_softmax(logits)
    top = [(int(other), float(logprobs[other])) for other in top_tokens(logprobs, alternatives)]
    return Score(position, float(logprobs[token]), top)
