"""Gumbel sampling, with noise that is a function of the seed, the position and the token.

The Gumbel-max trick draws a token in proportion to its weight w as argmax(log w + G), where G = −log(−log u)
and u is uniform. Let E = −log u, which is exponential. Then log w + G = log(w / E), and as the logarithm is
increasing, argmax(w / E) is the same token. This form, the "exponential race", takes one logarithm a token
instead of three.

The drafter and the verifier see the same noise, so they tend to pick the same token (Daliri et al., arXiv
2408.07978).
"""

import numpy as np

from inference.kernels.compiling import Array, f32, kernel

u64 = np.uint64
# These are the constants of the SplitMix64 generator.
GOLDEN = 0x9E3779B97F4A7C15
FIRST_MULTIPLIER = 0xBF58476D1CE4E5B9
SECOND_MULTIPLIER = 0x94D049BB133111EB
# No token has this id, so its uniform number is free to serve as the coin of rejection sampling.
COIN = -1
_CHUNK = 128  # tokens that one vectorised loop rules out together
_COARSE_UNIT = 0.999 * 2.0**-24  # It is a little low, so that rounding never rules out the best token.


@kernel
def _mix(state: np.uint64) -> np.uint64:
    """SplitMix64's finaliser, which turns counters into independent bits."""
    state = (state ^ (state >> u64(30))) * u64(FIRST_MULTIPLIER)
    state = (state ^ (state >> u64(27))) * u64(SECOND_MULTIPLIER)
    return state ^ (state >> u64(31))


@kernel
def noise_key(seed: np.uint64, position: int) -> np.uint64:
    """Returns the key that determines the noise of every token at one position."""
    return u64(_mix(_mix(seed) + u64(position)))


@kernel
def _random_bits(key: np.uint64, token: int) -> np.uint64:
    return u64(_mix(key + u64(token + 1) * u64(GOLDEN)))


@kernel
def uniform(key: np.uint64, token: int) -> float:
    """Returns the token's u, which lies strictly between 0 and 1."""
    return float((np.float64(_random_bits(key, token) >> u64(12)) + 0.5) / 2.0**52)


@kernel
def exponential(key: np.uint64, token: int) -> float:
    """Returns the token's E = −log u."""
    return float(-np.log(uniform(key, token)))


@kernel
def _may_beat(score: np.float32, weight: np.float32, key: np.uint64, token: int) -> bool:
    """Returns False only if weight / E is surely no more than `score`. The test takes no logarithm.

    E = −log u ≥ 1 − u, and the top 24 bits of u, inverted, give a lower bound on 1 − u.
    """
    return bool(weight > score * f32(_COARSE_UNIT) * f32(np.int32(~_random_bits(key, token) >> u64(40))))


@kernel
def gumbel_sample(tokens: Array, weights: Array, key: np.uint64) -> int:
    """Returns the token with the largest weight / E. At least one weight must be positive."""
    best_token, best_score = 0, 0.0
    for start in range(0, len(tokens), _CHUNK):
        chunk_tokens = tokens[start : start + _CHUNK]
        chunk_weights = weights[start : start + _CHUNK]
        # This loop has no branch, so it vectorises. It rules out most chunks whole.
        contenders = np.int32(0)
        for i in range(len(chunk_tokens)):
            may_beat = _may_beat(f32(best_score), chunk_weights[i], key, chunk_tokens[i])
            contenders = np.int32(contenders + may_beat)
        if not contenders:
            continue
        for i in range(len(chunk_tokens)):
            if _may_beat(f32(best_score), chunk_weights[i], key, chunk_tokens[i]):
                score = chunk_weights[i] / exponential(key, chunk_tokens[i])
                if score > best_score:
                    best_token = chunk_tokens[i]
                    best_score = score
    return best_token
