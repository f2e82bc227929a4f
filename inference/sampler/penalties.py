"""A request's bias, penalties and `min_tokens`. Counts are kept, so that no pass reads the history again."""

from typing import Any

import numpy as np

from inference.cache.input_batch import grown
from inference.kernels.compiling import Array, f32, inner_kernel, kernel
from inference.sampler.metadata import NO_PARENT, Adjustment, Sparse
from protocol.messages import Sampling

_TALLY = np.dtype([("token", "i8"), ("seen", "i4"), ("output", "i4")])  # how often, in all and in the output
_GOLDEN = 0x9E3779B1  # spreads neighbouring ids over the slots


def is_adjusted(sampling: Sampling) -> bool:
    penalised = sampling.presence_penalty or sampling.frequency_penalty
    return bool(penalised or sampling.logit_bias or sampling.min_tokens or sampling.repetition_penalty != 1)


@inner_kernel
def _entry(tallies: Array, slots: Array, token: int) -> int:
    """Its place in `tallies`, where it is added if new. `slots` hashes those, and ends in their count."""
    slot = token * _GOLDEN % (len(slots) - 1)
    while slots[slot] and tallies[slots[slot] - 1].token != token:
        slot = (slot + 1) % (len(slots) - 1)
    if not slots[slot]:
        tallies[slots[-1]].token = token
        slots[-1] += 1
        slots[slot] = slots[-1]
    return int(slots[slot] - 1)


@kernel
def _count(tallies: Array, slots: Array, tokens: Array, first_output: int) -> None:
    for at, token in enumerate(tokens):
        tally = tallies[_entry(tallies, slots, token)]
        tally.seen += 1
        tally.output += at >= first_output


@kernel
def _terms(
    tallies: Array, slots: Array, drafted: Array, ends: Array, questions: Array, first: int, settings: Any
) -> tuple[Array, Array, Array]:
    """The last three fields of an Adjustment. `questions` are a pass's from `first` on."""
    repetition_penalty, frequency_penalty, presence_penalty, may_end_at = settings
    for tokens in (drafted, ends):
        for token in tokens:
            _entry(tallies, slots, token)
    for question in questions:
        if question.parent != NO_PARENT:
            _entry(tallies, slots, np.int32(question.after))
    size = slots[-1]
    repetition, penalty = np.empty((len(questions), size), f32), np.empty((len(questions), size), f32)
    for row, question in enumerate(questions):
        unsettled = np.zeros(size, np.int32)
        for token in drafted:
            unsettled[_entry(tallies, slots, token)] += 1
        ancestor = question
        while ancestor.parent != NO_PARENT:
            unsettled[_entry(tallies, slots, np.int32(ancestor.after))] += 1
            ancestor = questions[ancestor.parent - first]
        for at in range(size):
            output = tallies[at].output + unsettled[at]
            repetition[row, at] = repetition_penalty if tallies[at].seen + unsettled[at] else 1.0
            penalty[row, at] = frequency_penalty * output + presence_penalty * (output > 0)
        for token in ends[: len(ends) if question.position < may_end_at else 0]:
            penalty[row, _entry(tallies, slots, token)] = np.inf
    return tallies["token"][:size].copy(), repetition, penalty


class Penalties:
    """One sequence's. Only the repetition penalty counts the prompt."""

    def __init__(self, sampling: Sampling) -> None:
        bias, self._prompt_length = sampling.logit_bias, sampling.prompt_length
        self._bias = Sparse(np.fromiter(bias, np.int64), np.fromiter(bias.values(), np.float64))
        self._ends = np.array(sampling.end_tokens if sampling.min_tokens else [], np.int32)
        self._counts_from = 0 if sampling.repetition_penalty != 1 else sampling.prompt_length
        penalties = sampling.repetition_penalty, sampling.frequency_penalty, sampling.presence_penalty
        self._counts = penalties != (1, 0, 0)
        self._settings = (*map(float, penalties), sampling.prompt_length + sampling.min_tokens)
        self._tallies, self._slots = np.zeros(0, _TALLY), np.zeros(1, np.int64)

    def _make_room(self, more: int) -> None:
        size = int(self._slots[-1])
        if size + more > len(self._tallies):
            known = self._tallies[:size]
            self._tallies, self._slots = (
                grown(known, 2 * (size + more)),
                np.zeros(4 * (size + more) + 2, np.int64),
            )
            _count(self._tallies, self._slots, known["token"].astype(np.int32), 0)  # only to hash them again
            self._tallies[:size] = known

    def settle(self, history: Array, start: int) -> None:
        """Counts the tokens from `start` on. From 0, it begins anew."""
        if not start:
            self._tallies[:], self._slots[:] = 0, 0
        start = max(start, self._counts_from)
        if self._counts and start < len(history):
            self._make_room(len(history) - start)
            _count(self._tallies, self._slots, history[start:], self._prompt_length - start)

    def adjustment(self, drafted: Array, questions: Array, rows: slice) -> Adjustment:
        """For these rows of a pass. The `drafted` tokens follow the settled ones."""
        own = questions[rows]
        self._make_room(len(drafted) + len(self._ends) + len(own))
        terms = _terms(self._tallies, self._slots, drafted, self._ends, own, rows.start, self._settings)
        return Adjustment(rows, self._bias, *terms)
