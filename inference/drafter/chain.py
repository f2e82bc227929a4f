"""Drafts a whole batch to its full length on a GPU, and reads the device only once.

Each pass takes its input tokens from the pass before, on the device, so the host can queue all the passes
without waiting. The host then replays them, and chooses among each pass's shortlists as it would have done
step by step. Where it takes another token than the device did, that sequence's later shortlists are useless,
and only copied tokens can follow.
"""

from functools import partial

import numpy as np

from inference.drafter.draft import DONE, NEEDS_MODEL
from inference.drafter.model import DraftModel
from inference.engines.batch import STEP
from inference.kernels.compiling import Array, kernel
from inference.sampler.metadata import SAMPLING_ROW, SamplingMetadata, fill_sampling_row


@kernel
def _plan_next(rows: Array, states: Array, previous_rows: Array, depth: int) -> tuple[Array, Array, Array]:
    """Plans the pass after the one that had `previous_rows`, for the drafts that are still too short.

    Returns its steps, its sampling rows, and the index in `previous_rows` that gives each step its token.
    """
    steps = np.zeros(len(previous_rows), STEP)
    sampling_rows = np.empty(len(previous_rows), SAMPLING_ROW)
    parents = np.empty(len(previous_rows), np.int64)
    count = 0
    for parent, previous in enumerate(previous_rows):
        index = previous.sequence_index
        draft = states[index]
        if draft.size + depth < draft.length:
            step = steps[count]
            step.row = draft.row
            step.start = previous.position
            step.count = 1
            step.outputs = 1
            fill_sampling_row(
                sampling_rows[count], index, rows[draft.row], previous.position + 1, np.uint64(0)
            )
            parents[count] = parent
            count += 1
    return steps[:count], sampling_rows[:count], parents[:count]


@kernel
def _next_rows(rows: Array, token_ids: Array, states: Array, sampling_rows: Array, sampled: Array) -> Array:
    """Returns the index in `sampling_rows` of the next shortlist of each draft that needs the model.

    It ends every other draft, and sets `computed` to cover only the KV that matches each history.
    """
    next_rows = np.empty(len(states), np.int64)
    matches_device = np.ones(len(states), np.bool_)
    is_served = np.zeros(len(states), np.bool_)
    count = 0
    for row_index, sampling_row in enumerate(sampling_rows):
        index = sampling_row.sequence_index
        draft = states[index]
        row = rows[draft.row]
        if matches_device[index] and sampling_row.position <= row.length:
            row.computed = sampling_row.position
            if sampling_row.position < row.length:
                matches_device[index] = token_ids[draft.row, sampling_row.position] == sampled[row_index]
            elif draft.state == NEEDS_MODEL:
                next_rows[count] = row_index
                is_served[index] = True
                count += 1
    for index, draft in enumerate(states):
        if not is_served[index]:
            draft.state = DONE
    return next_rows[:count]


class Chain:
    """Runs all the passes of a call when it is created, and then hands out their results one pass at a time.

    It serves only drafts that need nothing from the host between passes: those with no grammar, no penalties
    and no rejection sampling.
    """

    def __init__(self, model: DraftModel, states: Array, steps: Array, first_rows: Array) -> None:
        from inference.sampler.torch_sampler import read_shortlists, sampled_tokens

        self._input_batch = model.runner.input_batch
        self._states = states
        shortlists = [model.compute(steps, partial(model.shortlist, metadata=SamplingMetadata(first_rows)))]

        # All the later passes are laid out while the device is busy with the first.
        rows_by_pass = [first_rows]
        later_passes = []
        while True:
            depth = len(rows_by_pass)
            steps, sampling_rows, parents = _plan_next(
                self._input_batch.rows, states, rows_by_pass[-1], depth
            )
            if not len(steps):
                break
            batch = model.compute(steps, lambda batch: batch)
            later_passes.append((batch, SamplingMetadata(sampling_rows), parents))
            rows_by_pass.append(sampling_rows)
        for batch, metadata, parents in later_passes:
            batch.device_tokens = sampled_tokens(shortlists[-1], parents)
            shortlists.append(model.shortlist(batch, metadata))

        self._logits, self._tokens, self._sampled = read_shortlists(shortlists)
        joined = bytearray().join(map(np.ndarray.tobytes, rows_by_pass))
        self._sampling_rows = np.frombuffer(joined, SAMPLING_ROW)

    def step(self) -> tuple[Array, Array, Array]:
        """Returns the sampling rows, the logits and their tokens that the next pass would have had."""
        batch = self._input_batch
        rows = _next_rows(batch.rows, batch.token_ids, self._states, self._sampling_rows, self._sampled)
        return self._sampling_rows.take(rows), self._logits.take(rows, 0), self._tokens.take(rows, 0)
