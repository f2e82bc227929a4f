"""What a request's bias, penalties and `min_tokens` do to one row of logits. Both samplers apply this."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from protocol import Sampling

_KEPT_BIASES = 8
_BIASES: dict[int, tuple[dict[int, float], "Sparse"]] = {}  # by id, which each keeps in use


class Sparse(NamedTuple):
    tokens: np.ndarray  # no two alike
    values: np.ndarray


_NOTHING = Sparse(np.empty(0, np.int64), np.empty(0))


class Adjustment(NamedTuple):
    """In the order in which they apply."""

    bias: Sparse  # added
    repetition: Sparse  # divides a positive logit, and multiplies a negative one
    penalty: Sparse  # subtracted
    barred: np.ndarray


def _bias(bias: dict[int, float]) -> Sparse:
    """It may list most of the vocabulary, so those of the latest requests are kept converted."""
    if id(bias) not in _BIASES:
        if len(_BIASES) >= _KEPT_BIASES:
            _BIASES.clear()
        _BIASES[id(bias)] = bias, Sparse(np.fromiter(bias, np.int64), np.fromiter(bias.values(), np.float64))
    return _BIASES[id(bias)][1]


def adjustment(history: Sequence[int], sampling: Sampling) -> Adjustment:
    """Only the repetition penalty counts the prompt."""
    repetition = penalty = _NOTHING
    if sampling.repetition_penalty != 1:
        seen = np.unique(history)
        repetition = Sparse(seen, np.full(len(seen), sampling.repetition_penalty))
    output = history[sampling.prompt_length :]
    if output and (sampling.frequency_penalty or sampling.presence_penalty):
        seen, counts = np.unique(output, return_counts=True)
        penalty = Sparse(seen, sampling.frequency_penalty * counts + sampling.presence_penalty)
    barred = np.array(sampling.end_tokens if len(output) < sampling.min_tokens else [], np.int64)
    return Adjustment(
        _bias(sampling.logit_bias) if sampling.logit_bias else _NOTHING, repetition, penalty, barred
    )
