"""The drafter follows a request's grammar as far as it can. Only speed depends on that."""

from contextlib import suppress

import numpy as np

from inference.cache.input_batch import InputBatch, grown
from inference.drafter.draft import COPYING, NO_MASK
from inference.kernels.compiling import Array
from inference.sampler.grammar import GrammarError
from inference.sampler.logits_processors import LogitsProcessors
from inference.sampler.metadata import NO_TOKEN

_NO_MASKS = np.empty((0, 0), np.uint8)


class GrammarGuide:
    """For one call. llguidance is asked once for each token of a draft that has a grammar."""

    def __init__(self, table: InputBatch, shaper: LogitsProcessors, drafts: Array, width: int) -> None:
        """No token from `width` on is forced."""
        self._table, self._drafts, self._width = table, drafts, width
        constraints, self._budget = shaper.constraints, shaper.budget
        rows = enumerate(drafts["row"].tolist()) if constraints else ()
        self._guided = {
            at: constraints[row] for at, row in rows if row in constraints and constraints[row].is_ready()
        }
        self.masks = _NO_MASKS

    def update(self) -> None:
        for line, (at, constraint) in enumerate(self._guided.items()):
            draft = self._drafts[at]
            if draft["state"] != COPYING:
                continue
            settled = int(self._table.rows[draft["row"]]["settled"])
            constraint.rewrite(settled, self._table.history(draft["row"], settled))
            draft["mask"], draft["forced"], draft["guided_at"] = NO_MASK, NO_TOKEN, draft["size"]
            if constraint.is_slow or self._budget.is_spent:
                continue
            with suppress(GrammarError):
                if (mask := self._budget.bitmask(constraint)) is not None:
                    if not len(self.masks):
                        self.masks = grown(self.masks, len(self._guided), len(mask))
                    self.masks[line], draft["mask"] = mask, line
                    if (forced := constraint.forced()) is not None and forced < self._width:
                        draft["forced"] = forced

    def masks_for(self, questions: Array) -> dict[int, Array]:
        lines = self._drafts["mask"][questions["feed"]].tolist() if self._guided else ()
        return {at: self.masks[line] for at, line in enumerate(lines) if line != NO_MASK}
