"""The sampler for logits on the host: one compiled call answers a whole pass."""

from functools import lru_cache
from typing import Any

import numpy as np

from inference.kernels.compiling import Array, f32, inner_kernel, kernel
from inference.sampler.gumbel import COIN, uniform, winner
from inference.sampler.metadata import NO_PARENT, NO_TOKEN, SamplerOutput, SamplingMetadata, allows
from inference.sampler.top_k import argmax, best, peak
from inference.sampler.truncation import total, truncate


@lru_cache(maxsize=4)
def all_tokens(width: int) -> Array:
    return np.arange(width, dtype=np.int32)


def writable(logits: Array) -> Array:
    """As float32, which the engines of others may not give."""
    return logits if logits.dtype == f32 and logits.flags.writeable else logits.astype(f32)


@inner_kernel
def column_of(tokens: Array, token: int) -> int:
    """Its place among rising `tokens`, or -1. Mostly they count up from 0, but a head may be cut."""
    if 0 <= token < len(tokens) and tokens[token] == token:
        return token
    low, high = 0, len(tokens)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if tokens[middle] < token else (low, middle)
    return low if low < len(tokens) and tokens[low] == token else -1


@kernel
def _add_bias(logits: Array, tokens: Array, biased: Array, bias: Array) -> None:
    for at in range(len(biased)):
        column = column_of(tokens, biased[at])
        if column >= 0:
            logits[column] += bias[at]


@kernel
def _penalise(logits: Array, tokens: Array, penalised: Array, repetition: Array, penalty: Array) -> None:
    for at in range(len(penalised)):
        column = column_of(tokens, penalised[at])
        if column >= 0:
            logit = logits[column]
            logits[column] = (logit / repetition[at] if logit > 0 else logit * repetition[at]) - penalty[at]


@kernel
def _mask(logits: Array, tokens: Array, mask: Array) -> None:
    for column in range(len(tokens)):
        if not allows(mask, tokens[column]):
            logits[column] = -np.inf


def shape(logits: Array, tokens: Array, questions: SamplingMetadata) -> None:
    """Applies the adjustments and the masks, in place. `tokens` has that of each column."""
    for rows, bias, penalised, repetitions, penalties in questions.adjustments:
        for row, repetition, penalty in zip(logits[rows], repetitions, penalties, strict=True):
            _add_bias(row, tokens, *bias)
            _penalise(row, tokens, penalised, repetition, penalty)
    for at, mask in questions.masks.items():
        _mask(logits[at], tokens, mask)


@inner_kernel
def _against_the_draft(tokens: Array, weights: Array, question: Any, support: Array) -> int:
    """A token drawn from q stands with probability min(1, p / q). If not, one is drawn from max(0, p − q)."""
    mass, residual = total(weights), weights.copy()
    for entry in support:
        column = column_of(tokens, np.int64(entry.token))
        if column >= 0:
            p, q = weights[column] / mass, entry.probability
            if entry.token == question.drafted and uniform(question.key, COIN) * q < p:
                return int(question.drafted)
            residual[column] = max(p - q, 0) * mass
    # If rounding has left nothing, p is q.
    return int(winner(tokens, residual if peak(residual) > 0 else weights, question.key))


@inner_kernel
def _next_token(logits: Array, tokens: Array, question: Any, supports: Array) -> int:
    likeliest = argmax(logits)
    if likeliest < 0 or not question.temperature:
        return int(likeliest)
    tokens, weights = truncate(logits, tokens, question)
    support = supports[question.support_start : question.support_end]
    if len(support):
        return int(_against_the_draft(tokens, weights, question, support))
    return int(winner(tokens, weights, question.key))  # against a certain draft, that rule is a plain draw


@kernel
def _choose(logits: Array, tokens: Array, questions: Array, supports: Array) -> Array:
    answers = np.empty(len(questions), np.int64)
    for at, question in enumerate(questions):
        answers[at] = question.given
        reached = question.parent == NO_PARENT or answers[question.parent] == question.after
        if reached and question.given == NO_TOKEN:
            answers[at] = _next_token(np.ascontiguousarray(logits[at]), tokens, question, supports)
    return answers


def _score(logits: Array, token: int, alternatives: int) -> tuple[float, list[tuple[int, float]]]:
    shifted = logits - logits.max()
    logprobs = shifted - np.log(np.exp(shifted).sum())
    listed = best(logprobs, alternatives)
    return float(logprobs[token]), list(zip(listed.tolist(), logprobs[listed].tolist(), strict=True))


def decide(logits: Array, questions: SamplingMetadata) -> SamplerOutput:
    if not len(questions.rows):
        return SamplerOutput(np.empty(0, np.int64))
    logits, alternatives = writable(logits), questions.rows["alternatives"].tolist()
    scored = [at for at, count in enumerate(alternatives) if count >= 0] if max(alternatives) >= 0 else []
    unshaped = {at: logits[at].copy() for at in scored}
    shape(logits, tokens := all_tokens(logits.shape[1]), questions)
    chosen = _choose(logits, tokens, questions.rows, questions.supports)
    return SamplerOutput(
        chosen, {at: _score(unshaped[at], chosen[at], alternatives[at]) for at in scored if chosen[at] >= 0}
    )
