"""Builds the sampling metadata that depends on a sequence's whole history: penalties and grammar masks."""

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
    """Keeps the penalty counts and the grammar state of a stage's sequences, by row of the input batch.

    Most sequences have neither, and cost nothing here.
    """

    def __init__(self, input_batch: InputBatch) -> None:
        self._input_batch = input_batch
        self.penalties: dict[int, Penalties] = {}
        self.constraints: dict[int, Constraint] = {}
        self.budget = MaskBudget()  # The stage replaces it for each call.
        self._root_masks: dict[int, Array | None] = {}  # the mask for the token after the settled ones
        self._errors: dict[int, GrammarError] = {}  # why a root mask could not be computed

    def add(self, row: int, sampling: Sampling, constraint: Constraint | None) -> None:
        if is_adjusted(sampling):
            self.penalties[row] = Penalties(sampling)
        if constraint:
            self.constraints[row] = constraint

    def remove(self, row: int) -> None:
        self.penalties.pop(row, None)
        self.constraints.pop(row, None)
        self._errors.pop(row, None)

    def follow(self, scheduled: Array) -> None:
        """Takes in the tokens that have settled since the last call. Call it after `InputBatch.rewrite`."""
        if not (self.penalties or self.constraints):
            return
        rows_with_processors = self.penalties.keys() | self.constraints.keys()
        for row in rows_with_processors & set(scheduled["row"].tolist()):
            state = self._input_batch.rows[row]
            start = int(state["processed"]) if state["processed"] <= state["settled"] else 0
            history = self._input_batch.token_ids[row, : state["settled"]]
            state["processed"] = state["settled"]
            if penalties := self.penalties.get(row):
                penalties.settle(history, start)
            if constraint := self.constraints.get(row):
                constraint.rewrite(start, history[start:].tolist())
                state["awaits_mask"] = not constraint.is_ready()

    def compute_root_masks(self, scheduled: Array) -> None:
        """Computes the grammar mask for the next token of each sequence that samples in this pass.

        Call it after `follow`. Sequences with fast masks go first, and then those that have waited longest.
        Once the call's budget is spent, the remaining sequences with a grammar wait for a later pass.
        """
        self._root_masks.clear()
        if not self.constraints:
            return
        states = self._input_batch.rows
        scheduled_states = states[scheduled["row"]]
        reaches_end = scheduled_states["computed"] + scheduled["quota"] >= scheduled_states["length"]
        will_sample = reaches_end & (scheduled_states["awaits_mask"] == 0)
        rows = [row for row in scheduled["row"][will_sample].tolist() if row in self.constraints]
        rows.sort(key=lambda row: (self.constraints[row].is_slow, states[row]["last_pass"]))
        for row in rows:
            # A batch that raises is retried one sequence at a time. The error is kept for that retry,
            # because by then the budget may be spent.
            if row in self._errors:
                raise self._errors[row]
            if self.budget.is_spent:
                states[row]["awaits_mask"] = True
                continue
            try:
                self._root_masks[row] = self.budget.bitmask(self.constraints[row])
            except GrammarError as error:
                self._errors[row] = error
                raise

    @staticmethod
    def _spans(
        processors: Mapping[int, object], scheduled: Array, sampling_rows: Array
    ) -> Iterator[tuple[int, slice]]:
        """Yields each row of the input batch that is in `processors`, with its slice of `sampling_rows`.

        The slice leaves out the sampling rows that only score a prompt's token.
        """
        if not processors:
            return
        nodes = np.flatnonzero(sampling_rows["prompt_token"] == NO_TOKEN)
        rows = scheduled["row"][sampling_rows["sequence_index"][nodes]].tolist()
        # A dict keeps the last value of each key, so the reversed lists give each row's first node.
        first_nodes = dict(zip(reversed(rows), reversed(nodes.tolist()), strict=True))
        last_nodes = dict(zip(rows, nodes.tolist(), strict=True))
        for row, last_node in last_nodes.items():
            if row in processors:
                yield row, slice(first_nodes[row], last_node + 1)

    def adjustments(self, scheduled: Array, sampling_rows: Array) -> list[Adjustment]:
        """Returns an Adjustment for each sequence in the pass that has a bias, a penalty or `min_tokens`."""
        adjustments = []
        for row, span in self._spans(self.penalties, scheduled, sampling_rows):
            state = self._input_batch.rows[row]
            drafted = self._input_batch.token_ids[row, state["settled"] : state["length"]]
            adjustments.append(self.penalties[row].adjustment(drafted, sampling_rows, span))
        return adjustments

    def masks(self, scheduled: Array, sampling_rows: Array) -> dict[int, Array]:
        """Returns the grammar masks of the verifier's trees, by index in `sampling_rows`.

        The text never reaches a node whose token the grammar forbids, so such a node gets no mask.
        """
        masks: dict[int, Array] = {}
        for row, span in self._spans(self.constraints, scheduled, sampling_rows):
            constraint = self.constraints[row]
            settled = int(self._input_batch.rows[row]["settled"])
            paths: dict[int, list[int]] = {}  # by reachable node: the tokens from the root to it
            edges = sampling_rows[span][["parent", "input_token"]].tolist()
            for node, (parent, token) in enumerate(edges, span.start):
                if parent == NO_PARENT:
                    paths[node] = []
                    mask = self._root_masks[row]
                else:
                    parent_mask = masks.get(parent)
                    is_allowed = parent_mask is None or (parent_mask[token // 8] >> (token % 8)) & 1
                    if parent not in paths or not is_allowed:
                        continue
                    paths[node] = [*paths[parent], token]
                    constraint.rewrite(settled, paths[node])
                    mask = self._draft_mask(constraint, parent_mask)
                if mask is not None:
                    masks[node] = mask
        return masks

    def _draft_mask(self, constraint: Constraint, parent_mask: Array | None) -> Array | None:
        """Returns the mask after a draft token, or None if the text is past an end token.

        If the mask would take too long or fails, the result allows nothing, which ends the draft there.
        """
        if parent_mask is None:
            return None
        if not (constraint.is_slow or self.budget.is_spent):
            with suppress(GrammarError):  # If the text gets here, the next pass raises the error.
                return self.budget.bitmask(constraint)
        return np.zeros_like(parent_mask)
