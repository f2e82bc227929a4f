"""Keeps drafts within their request's grammar where it can. Only speed depends on this, and not the text."""

from contextlib import suppress

import numpy as np

from inference.cache.input_batch import InputBatch, grown
from inference.drafter.draft import COPYING, NO_MASK
from inference.kernels.compiling import Array
from inference.sampler.grammar import Constraint, GrammarError
from inference.sampler.logits_processors import LogitsProcessors
from inference.sampler.metadata import NO_TOKEN

_NO_MASKS = np.empty((0, 0), np.uint8)


class GrammarGuide:
    """Computes the grammar masks for the drafts of one call. It asks llguidance once for each draft token."""

    def __init__(
        self, input_batch: InputBatch, logits_processors: LogitsProcessors, states: Array, width: int
    ) -> None:
        """`states` is `Drafts.states`. A forced token is used only if its id is below `width`."""
        self._input_batch = input_batch
        self._states = states
        self._width = width
        self._budget = logits_processors.budget
        self._constraints: dict[int, Constraint] = {}  # by draft, for the grammars that have been compiled
        if constraints := logits_processors.constraints:
            for index, row in enumerate(states["row"].tolist()):
                if row in constraints and constraints[row].is_ready():
                    self._constraints[index] = constraints[row]
        self.masks = _NO_MASKS  # one mask for each of those drafts

    def update(self) -> None:
        """Sets the mask and the forced token of each draft that is about to take its next token."""
        for mask_index, (index, constraint) in enumerate(self._constraints.items()):
            draft = self._states[index]
            if draft["state"] != COPYING:
                continue
            settled = int(self._input_batch.rows[draft["row"]]["settled"])
            constraint.rewrite(settled, self._input_batch.history(draft["row"], settled))
            draft["mask"] = NO_MASK
            draft["forced_token"] = NO_TOKEN
            draft["size_at_mask"] = draft["size"]
            if constraint.is_slow or self._budget.is_spent:
                continue
            with suppress(GrammarError):
                mask = self._budget.bitmask(constraint)
                if mask is None:
                    continue
                if not len(self.masks):
                    self.masks = grown(self.masks, len(self._constraints), len(mask))
                self.masks[mask_index] = mask
                draft["mask"] = mask_index
                forced = constraint.forced()
                if forced is not None and forced < self._width:
                    draft["forced_token"] = forced

    def masks_for(self, sampling_rows: Array) -> dict[int, Array]:
        """Returns the masks for a pass of the model, by index in `sampling_rows`."""
        if not self._constraints:
            return {}
        mask_indices = self._states["mask"][sampling_rows["sequence_index"]].tolist()
        return {row: self.masks[index] for row, index in enumerate(mask_indices) if index != NO_MASK}
