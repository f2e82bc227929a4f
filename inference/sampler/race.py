"""The draw of a seeded request: a race in which each token has a time, fixed by (seed, position, token).

With exponential times E, argmax(weight / E) is a draw in proportion to weight. That is the Gumbel-max trick,
with one logarithm and not three. Both stages see the same times, so they tend to pick the same token
(Daliri et al., arXiv 2408.07978).
"""

from functools import lru_cache

import numpy as np

GOLDEN = 0x9E3779B97F4A7C15
FIRST_MULTIPLIER, SECOND_MULTIPLIER = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_WORD = 2**64
_EARLY = 2.0**-9  # a time that only this share of tokens beats
_PIECE = 2**16  # tokens hashed at a time, which stay in cache


def _scramble(state: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser in place, but for its last step, which leaves the top 31 bits alone."""
    state ^= state >> 30
    state *= FIRST_MULTIPLIER
    state ^= state >> 27
    state *= SECOND_MULTIPLIER
    return state


def _mix(state: np.ndarray) -> np.ndarray:
    """Turns counters into independent bits."""
    state = _scramble(state)
    return np.asarray(state ^ (state >> 31))


def _mix_one(state: int) -> int:
    """`_mix`, on a word that is not worth an array."""
    state = (state ^ (state >> 30)) * FIRST_MULTIPLIER % _WORD
    state = (state ^ (state >> 27)) * SECOND_MULTIPLIER % _WORD
    return state ^ (state >> 31)


def race_key(seed: int, position: int) -> int:
    return _mix_one((_mix_one(seed % _WORD) + position) % _WORD)


def _counters(tokens: np.ndarray, key: int) -> np.ndarray:
    """key + (token + 1) × the golden ratio's bits."""
    counters = tokens.astype(np.int64, copy=False).view(np.uint64) * GOLDEN
    counters += (key + GOLDEN) % _WORD
    return counters


def _times(tokens: np.ndarray, key: int) -> np.ndarray:
    uniform = ((_mix(_counters(tokens, key)) >> 12) + 0.5) / 2**52
    return np.asarray(-np.log(uniform))


def race_times(tokens: np.ndarray, seed: int, position: int) -> np.ndarray:
    return _times(tokens, race_key(seed, position))


def winner(tokens: np.ndarray, weights: np.ndarray, seed: int, position: int) -> int:
    return int(tokens[(weights / race_times(tokens, seed, position)).argmax()])


@lru_cache(maxsize=4)
def _all_counters(width: int) -> np.ndarray:
    return _counters(np.arange(width), 0)


def contenders(logits: np.ndarray, temperature: float, seed: int, position: int) -> np.ndarray:
    """Some hundreds of a whole vocabulary's tokens, among which are the winner and the likeliest.

    The winner's score is at least the likeliest token's, s = 1 / its time. A token with a weight below
    _EARLY × s needs a time below _EARLY for that. As −log(u) ≥ 1 − u, its uniform u is then above 1 − _EARLY.
    """
    key, likeliest = race_key(seed, position), logits.argmax()
    least_weight = min(_EARLY / float(_times(np.array([likeliest]), key)[0]), 1 / 2)
    chosen = logits >= float(logits[likeliest] + temperature * np.log(least_weight))
    counters = _all_counters(len(logits))
    for start in range(0, len(logits), _PIECE):
        piece = slice(start, start + _PIECE)
        chosen[piece] |= _scramble(counters[piece] + key) >= _WORD - int(_EARLY * _WORD)
    return np.flatnonzero(chosen)
