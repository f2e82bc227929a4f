"""A draw as a race, in which each token has a time that is fixed by (seed, position, token).

With exponential times E, argmax(weight / E) is a draw in proportion to weight. That is the Gumbel-max trick,
with one logarithm and not three. Both stages see the same times, so they tend to pick the same token
(Daliri et al., arXiv 2408.07978).
"""

import numpy as np

from inference.kernels.compiling import Array, f32, inner_kernel, kernel

u64 = np.uint64
GOLDEN = 0x9E3779B97F4A7C15
FIRST_MULTIPLIER, SECOND_MULTIPLIER = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
COIN = -1  # no token has this id, so its uniform number is free for rejection sampling
_RUN = 128  # tokens that are ruled out together
_COARSE_UNIT = 0.999 * 2.0**-24  # a little low, so that rounding never rules out a winner


@inner_kernel
def _mix(state: np.uint64) -> np.uint64:
    """SplitMix64's finaliser, which turns counters into independent bits."""
    state = (state ^ (state >> u64(30))) * u64(FIRST_MULTIPLIER)
    state = (state ^ (state >> u64(27))) * u64(SECOND_MULTIPLIER)
    return state ^ (state >> u64(31))


@kernel
def race_key(seed: np.uint64, position: int) -> np.uint64:
    return u64(_mix(_mix(seed) + u64(position)))


@inner_kernel
def _bits(key: np.uint64, token: int) -> np.uint64:
    return u64(_mix(key + u64(token + 1) * u64(GOLDEN)))


@inner_kernel
def uniform(key: np.uint64, token: int) -> float:
    return float((np.float64(_bits(key, token) >> u64(12)) + 0.5) / 2.0**52)


@kernel
def race_time(key: np.uint64, token: int) -> float:
    return float(-np.log(uniform(key, token)))


@inner_kernel
def _may_beat(score: np.float32, weight: np.float32, key: np.uint64, token: int) -> bool:
    """Its time is −log(u) ≥ 1 − u. The top 24 bits of u bound that from below, with no logarithm."""
    return bool(weight > score * f32(_COARSE_UNIT) * f32(np.int32(~_bits(key, token) >> u64(40))))


@kernel
def winner(tokens: Array, weights: Array, key: np.uint64) -> int:
    """Some weight must be positive."""
    best, score = 0, 0.0
    for start in range(0, len(tokens), _RUN):
        run, own, contenders = tokens[start : start + _RUN], weights[start : start + _RUN], np.int32(0)
        for at in range(len(run)):
            contenders = np.int32(contenders + _may_beat(f32(score), own[at], key, run[at]))
        for at in range(len(run) if contenders else 0):
            if _may_beat(f32(score), own[at], key, run[at]) and own[at] / race_time(key, run[at]) > score:
                best, score = run[at], own[at] / race_time(key, run[at])
    return best
