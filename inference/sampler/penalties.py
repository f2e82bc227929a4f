"""A request's logit bias, penalties and `min_tokens`.

Token counts are updated as tokens settle, so that no pass reads the whole history again. They are kept in two
arrays: `counts` has an entry for each distinct token, and `slots` is an open-addressing hash table over those
entries. A slot holds an entry's index plus one, or 0 if it is empty. The last element of `slots` is not a
slot, but the number of entries.
"""

from typing import Any

import numpy as np

from inference.cache.input_batch import grown
from inference.kernels.compiling import Array, f32, kernel
from inference.sampler.metadata import NO_PARENT, Adjustment, LogitBias
from protocol.messages import Sampling

_TOKEN_COUNT = np.dtype([("token", "i8"), ("in_history", "i4"), ("in_output", "i4")])
_GOLDEN = 0x9E3779B1  # spreads neighbouring token ids over the slots


def is_adjusted(sampling: Sampling) -> bool:
    """Returns whether the request has a logit bias, a penalty or `min_tokens`."""
    penalised = sampling.presence_penalty or sampling.frequency_penalty
    return bool(penalised or sampling.logit_bias or sampling.min_tokens or sampling.repetition_penalty != 1)


@kernel
def _find_or_add(counts: Array, slots: Array, token: int) -> int:
    """Returns the index of the token's entry in `counts`, and adds that entry if the token is new."""
    slot = token * _GOLDEN % (len(slots) - 1)
    while slots[slot] and counts[slots[slot] - 1].token != token:
        slot = (slot + 1) % (len(slots) - 1)
    if not slots[slot]:
        counts[slots[-1]].token = token
        slots[-1] += 1
        slots[slot] = slots[-1]
    return int(slots[slot] - 1)


@kernel
def _count(counts: Array, slots: Array, tokens: Array, first_output: int) -> None:
    """Adds `tokens` to the counts. Those before index `first_output` belong to the prompt."""
    for index, token in enumerate(tokens):
        entry = counts[_find_or_add(counts, slots, token)]
        entry.in_history += 1
        entry.in_output += index >= first_output


@kernel
def _penalty_arrays(
    counts: Array,
    slots: Array,
    drafted: Array,
    end_tokens: Array,
    sampling_rows: Array,
    first_node: int,
    settings: Any,
) -> tuple[Array, Array, Array]:
    """Returns the `penalised`, `repetition` and `penalty` fields of an Adjustment.

    `sampling_rows` are those of one sequence. They start at index `first_node` among the pass's rows.
    """
    repetition_penalty, frequency_penalty, presence_penalty, min_length = settings
    # Every token that any row penalises gets an entry first, so that all rows have the same columns.
    for tokens in (drafted, end_tokens):
        for token in tokens:
            _find_or_add(counts, slots, token)
    for sampling_row in sampling_rows:
        if sampling_row.parent != NO_PARENT:
            _find_or_add(counts, slots, np.int32(sampling_row.input_token))
    size = slots[-1]
    repetition = np.empty((len(sampling_rows), size), f32)
    penalty = np.empty((len(sampling_rows), size), f32)
    for row, sampling_row in enumerate(sampling_rows):
        # A row also counts the unsettled tokens before it: those drafted so far, and its path in the tree.
        unsettled = np.zeros(size, np.int32)
        for token in drafted:
            unsettled[_find_or_add(counts, slots, token)] += 1
        ancestor = sampling_row
        while ancestor.parent != NO_PARENT:
            unsettled[_find_or_add(counts, slots, np.int32(ancestor.input_token))] += 1
            ancestor = sampling_rows[ancestor.parent - first_node]
        for i in range(size):
            in_output = counts[i].in_output + unsettled[i]
            repetition[row, i] = repetition_penalty if counts[i].in_history + unsettled[i] else 1.0
            penalty[row, i] = frequency_penalty * in_output + presence_penalty * (in_output > 0)
        if sampling_row.position < min_length:
            for token in end_tokens:
                penalty[row, _find_or_add(counts, slots, token)] = np.inf
    return counts["token"][:size].copy(), repetition, penalty


class Penalties:
    """The logit bias and the token counts of one sequence. Only the repetition penalty counts the prompt."""

    def __init__(self, sampling: Sampling) -> None:
        bias = sampling.logit_bias
        self._bias = LogitBias(np.fromiter(bias, np.int64), np.fromiter(bias.values(), np.float64))
        self._prompt_length = sampling.prompt_length
        self._end_tokens = np.array(sampling.end_tokens if sampling.min_tokens else [], np.int32)
        self._counts_from = 0 if sampling.repetition_penalty != 1 else sampling.prompt_length
        penalties = sampling.repetition_penalty, sampling.frequency_penalty, sampling.presence_penalty
        self._needs_counts = penalties != (1, 0, 0)
        min_length = sampling.prompt_length + sampling.min_tokens
        self._settings = (*map(float, penalties), min_length)
        self._counts = np.zeros(0, _TOKEN_COUNT)
        self._slots = np.zeros(1, np.int64)

    def _make_room(self, more: int) -> None:
        """Grows the hash table, if need be, so that it can take `more` new tokens."""
        size = int(self._slots[-1])
        if size + more > len(self._counts):
            entries = self._counts[:size]
            self._counts = grown(entries, 2 * (size + more))
            self._slots = np.zeros(4 * (size + more) + 2, np.int64)
            # Counting the known tokens fills the new slots. Their true counts are then put back.
            _count(self._counts, self._slots, entries["token"].astype(np.int32), 0)
            self._counts[:size] = entries

    def settle(self, history: Array, start: int) -> None:
        """Counts the settled tokens from `start` on. A `start` of 0 clears the counts first."""
        if not start:
            self._counts[:] = 0
            self._slots[:] = 0
        start = max(start, self._counts_from)
        if self._needs_counts and start < len(history):
            self._make_room(len(history) - start)
            _count(self._counts, self._slots, history[start:], self._prompt_length - start)

    def adjustment(self, drafted: Array, sampling_rows: Array, span: slice) -> Adjustment:
        """Returns the Adjustment for this sequence's `span` of a pass's rows.

        `drafted` has the tokens of the history that follow the settled ones.
        """
        rows = sampling_rows[span]
        self._make_room(len(drafted) + len(self._end_tokens) + len(rows))
        penalised, repetition, penalty = _penalty_arrays(
            self._counts, self._slots, drafted, self._end_tokens, rows, span.start, self._settings
        )
        return Adjustment(span, self._bias, penalised, repetition, penalty)
