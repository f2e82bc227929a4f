"""Adds to a pass's questions what depends on a sequence's whole history: penalties and grammar."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from inference.cache.input_batch import InputBatch
from inference.kernels.compiling import Array
from inference.sampler.grammar import Constraint, GrammarError, MaskBudget
from inference.sampler.metadata import NO_PARENT, NO_TOKEN, Adjustment
from inference.sampler.penalties import Penalties, is_adjusted
from protocol.messages import Sampling


class LogitsProcessors:
    """Most sequences have neither, and cost nothing here."""

    def __init__(self, table: InputBatch) -> None:
        self._table = table
        self.penalties: dict[int, Penalties] = {}  # by row
        self.constraints: dict[int, Constraint] = {}
        self.budget = MaskBudget()  # of the current call
        self._first_masks: dict[int, Array | None] = {}  # by row, for the token after its settled ones
        self._errors: dict[int, GrammarError] = {}  # by row, where that mask could not be computed

    def add(self, row: int, sampling: Sampling, constraint: Constraint | None) -> None:
        if is_adjusted(sampling):
            self.penalties[row] = Penalties(sampling)
        if constraint:
            self.constraints[row] = constraint

    def remove(self, row: int) -> None:
        self.penalties.pop(row, None)
        self.constraints.pop(row, None)
        self._errors.pop(row, None)

    def follow(self, feeds: Array) -> None:
        """Call after the table's `rewrite`. Takes in the tokens that have been settled since the last."""
        if not (self.penalties or self.constraints):
            return
        for row in (self.penalties.keys() | self.constraints.keys()) & set(feeds["row"].tolist()):
            state = self._table.rows[row]
            start = int(state["shaped"]) if state["shaped"] <= state["settled"] else 0
            history, state["shaped"] = self._table.text[row, : state["settled"]], state["settled"]
            if penalties := self.penalties.get(row):
                penalties.settle(history, start)
            if constraint := self.constraints.get(row):
                constraint.rewrite(start, history[start:].tolist())
                state["awaits_mask"] = not constraint.is_ready()

    def compute_first_masks(self, feeds: Array) -> None:
        """Call after `follow`. Once the budget is spent, further sequences with a grammar sit this pass out.

        Those with fast masks go first, and then those that have waited longest.
        """
        self._first_masks.clear()
        if not self.constraints:
            return
        states = self._table.rows
        fed = states[feeds["row"]]
        is_due = (fed["computed"] + feeds["quota"] >= fed["length"]) & (fed["awaits_mask"] == 0)
        rows = [row for row in feeds["row"][is_due].tolist() if row in self.constraints]
        for row in sorted(rows, key=lambda row: (self.constraints[row].is_slow, states[row]["ran_at"])):
            # A batch that raises is retried one sequence at a time, and by then the budget may be spent.
            if row in self._errors:
                raise self._errors[row]
            if self.budget.is_spent:
                states[row]["awaits_mask"] = True
                continue
            try:
                self._first_masks[row] = self.budget.bitmask(self.constraints[row])
            except GrammarError as error:
                self._errors[row] = error
                raise

    @staticmethod
    def _spans(wanted: Mapping[int, object], feeds: Array, questions: Array) -> Iterator[tuple[int, slice]]:
        """Each wanted row of the table, with its questions that choose a token."""
        if wanted:
            choosing = np.flatnonzero(questions["given"] == NO_TOKEN)
            rows = feeds["row"][questions["feed"][choosing]].tolist()
            firsts = dict(zip(reversed(rows), reversed(choosing.tolist()), strict=True))
            for row, last in dict(zip(rows, choosing.tolist(), strict=True)).items():
                if row in wanted:
                    yield row, slice(firsts[row], last + 1)

    def adjustments(self, feeds: Array, questions: Array) -> list[Adjustment]:
        found = []
        for row, span in self._spans(self.penalties, feeds, questions):
            state = self._table.rows[row]
            drafted = self._table.text[row, state["settled"] : state["length"]]
            found.append(self.penalties[row].adjustment(drafted, questions, span))
        return found

    def masks(self, feeds: Array, questions: Array) -> dict[int, Array]:
        """A row after a token that its grammar forbids is never reached, and gets none."""
        masks: dict[int, Array] = {}
        for row, span in self._spans(self.constraints, feeds, questions):
            constraint, settled = self.constraints[row], int(self._table.rows[row]["settled"])
            paths: dict[int, list[int]] = {}  # of each row that can be reached, the tokens since `settled`
            for at, (parent, after) in enumerate(questions[span][["parent", "after"]].tolist(), span.start):
                if parent == NO_PARENT:
                    paths[at], mask = [], self._first_masks[row]
                elif parent in paths and (parent not in masks or masks[parent][after // 8] >> after % 8 & 1):
                    paths[at] = [*paths[parent], after]
                    constraint.rewrite(settled, paths[at])
                    mask = self._draft_mask(constraint, masks.get(parent))
                else:
                    continue
                if mask is not None:
                    masks[at] = mask
        return masks

    def _draft_mask(self, constraint: Constraint, parents: Array | None) -> Array | None:
        """Returns the mask after a draft token. One that allows nothing ends the draft there."""
        if parents is None:  # the text is past an end token
            return None
        if not (constraint.is_slow or self.budget.is_spent):
            with suppress(GrammarError):  # the next pass raises it, if the text gets here
                return self.budget.bitmask(constraint)
        return np.zeros_like(parents)
