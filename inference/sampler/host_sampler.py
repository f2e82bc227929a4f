"""The sampler for logits on the host. One compiled call samples all the rows of a pass."""

from functools import lru_cache
from typing import Any

import numpy as np

from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import log1p
from inference.kernels.sums import total
from inference.sampler.gumbel import COIN, gumbel_sample, uniform
from inference.sampler.metadata import NO_PARENT, NO_TOKEN, SamplerOutput, SamplingMetadata, allows
from inference.sampler.top_k import argmax, best, maximum
from inference.sampler.truncation import softmax_weights, truncate


@lru_cache(maxsize=4)
def all_tokens(width: int) -> Array:
    """Returns the token of each column, for logits that cover the whole vocabulary."""
    return np.arange(width, dtype=np.int32)


def writable(logits: Array) -> Array:
    """Returns the logits as writable rows of float32. A third party's engine may return another kind."""
    has_plain_rows = logits.strides[-1] == logits.itemsize and logits.strides[0] >= logits[:1].nbytes
    if logits.dtype == f32 and logits.flags.writeable and has_plain_rows:
        return logits
    return logits.astype(f32, order="C")


def with_padding(logits: Array) -> Array:
    """Returns a contiguous view of the logits, whose rows include any padding that lies between them.

    One row is always contiguous, so without this a kernel would be compiled once for one row, and again for
    several. A kernel must not read the padding, as the last row may have none.
    """
    if logits.flags.c_contiguous:
        return logits
    return np.lib.stride_tricks.as_strided(logits, (len(logits), logits.strides[0] // logits.itemsize))


@kernel
def column_of(tokens: Array, token: int) -> int:
    """Returns the index of `token` in the ascending `tokens`, or -1."""
    # The tokens count up from 0, unless the vocabulary was pruned or truncated.
    if 0 <= token < len(tokens) and tokens[token] == token:
        return token
    low, high = 0, len(tokens)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if tokens[middle] < token else (low, middle)
    return low if low < len(tokens) and tokens[low] == token else -1


@kernel
def _add_bias(logits: Array, tokens: Array, biased: Array, bias: Array) -> None:
    for i in range(len(biased)):
        column = column_of(tokens, biased[i])
        if column >= 0:
            logits[column] += bias[i]


@kernel
def _penalise(logits: Array, tokens: Array, penalised: Array, repetition: Array, penalty: Array) -> None:
    for i in range(len(penalised)):
        column = column_of(tokens, penalised[i])
        if column >= 0:
            logit = logits[column]
            logits[column] = (logit / repetition[i] if logit > 0 else logit * repetition[i]) - penalty[i]


@kernel
def _mask(logits: Array, tokens: Array, mask: Array) -> None:
    for column in range(len(tokens)):
        if not allows(mask, tokens[column]):
            logits[column] = -np.inf


def warm_up_masks() -> None:
    """Loads the kernel for grammar masks, which no call without a grammar reaches."""
    _mask(np.zeros(1, f32), np.zeros(1, np.int32), np.zeros(1, np.uint8))


def process_logits(logits: Array, tokens: Array, metadata: SamplingMetadata) -> None:
    """Applies the biases, penalties and grammar masks in place. `tokens` has the token of each column."""
    for rows, bias, penalised, repetitions, penalties in metadata.adjustments:
        for row_logits, repetition, penalty in zip(logits[rows], repetitions, penalties, strict=True):
            _add_bias(row_logits, tokens, bias.tokens, bias.values)
            _penalise(row_logits, tokens, penalised, repetition, penalty)
    for row, mask in metadata.masks.items():
        _mask(logits[row], tokens, mask)


@kernel
def _rejection_sample(tokens: Array, weights: Array, sampling_row: Any, support: Array) -> int:
    """Accepts the draft token with probability min(1, p / q), or else draws a token from max(0, p − q).

    The verifier's p is proportional to `weights`, and the drafter's q is `support`.
    """
    mass = total(weights)
    residual = weights.copy()
    for entry in support:
        column = column_of(tokens, np.int64(entry.token))
        if column >= 0:
            p = weights[column] / mass
            q = entry.probability
            if entry.token == sampling_row.draft_token and uniform(sampling_row.noise_key, COIN) * q < p:
                return int(sampling_row.draft_token)
            residual[column] = max(p - q, 0) * mass
    # If rounding has left no residual, then p equals q, and the token is drawn from p.
    return int(gumbel_sample(tokens, residual if maximum(residual) > 0 else weights, sampling_row.noise_key))


@kernel
def _sample_row(logits: Array, tokens: Array, sampling_row: Any, supports: Array) -> int:
    """Returns the token for one row of logits, or NO_TOKEN if the largest logit is not finite."""
    likeliest = argmax(logits)
    if likeliest < 0 or not sampling_row.temperature:
        return int(likeliest)
    tokens, weights = truncate(logits, tokens, sampling_row)
    support = supports[sampling_row.support_start : sampling_row.support_end]
    if len(support):
        return int(_rejection_sample(tokens, weights, sampling_row, support))
    # For a draft token that was certain (q = 1), rejection sampling is the same as a plain draw from p.
    return int(gumbel_sample(tokens, weights, sampling_row.noise_key))


@kernel
def _sample_rows(logits: Array, tokens: Array, sampling_rows: Array, supports: Array) -> Array:
    """Returns the token of each row. It skips the rows after a rejected token, and gives them NO_TOKEN."""
    sampled = np.empty(len(sampling_rows), np.int64)
    for index, sampling_row in enumerate(sampling_rows):
        sampled[index] = sampling_row.prompt_token
        parent = sampling_row.parent
        is_reached = parent == NO_PARENT or sampled[parent] == sampling_row.input_token
        if is_reached and sampling_row.prompt_token == NO_TOKEN:
            sampled[index] = _sample_row(logits[index, : len(tokens)], tokens, sampling_row, supports)
    return sampled


@kernel
def _log_softmax(logits: Array) -> Array:
    """Returns logits − largest − log Σ exp(logits − largest). One term is 1, so the sum is at least that."""
    largest = maximum(logits)
    log_total = f32(log1p(total(softmax_weights(logits, 1.0)) - 1))
    logprobs = np.empty(len(logits), f32)
    for i in range(len(logits)):
        logprobs[i] = logits[i] - largest - log_total
    return logprobs


def _logprobs(logits: Array, token: int, top_count: int) -> tuple[float, list[tuple[int, float]]]:
    """Returns the token's log-probability, and the `top_count` likeliest tokens with theirs."""
    logprobs = _log_softmax(logits)
    top_tokens = best(logprobs, top_count)
    top = list(zip(top_tokens.tolist(), logprobs[top_tokens].tolist(), strict=True))
    return float(logprobs[token]), top


def decide(logits: Array, metadata: SamplingMetadata) -> SamplerOutput:
    """Samples a token for each row of logits. It may overwrite the logits."""
    if not len(metadata.rows):
        return SamplerOutput(np.empty(0, np.int64))
    logits = writable(logits)
    top_counts = metadata.rows["top_logprobs"].tolist()
    raw_logits = {}  # Log-probabilities are reported from before any penalty or mask.
    if max(top_counts) >= 0:
        raw_logits = {row: logits[row].copy() for row, count in enumerate(top_counts) if count >= 0}
    tokens = all_tokens(logits.shape[1])
    process_logits(logits, tokens, metadata)
    sampled = _sample_rows(with_padding(logits), tokens, metadata.rows, metadata.supports)
    scores = {
        row: _logprobs(raw, sampled[row], top_counts[row])
        for row, raw in raw_logits.items()
        if sampled[row] != NO_TOKEN
    }
    return SamplerOutput(sampled, scores)
