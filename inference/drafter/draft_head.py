"""The drafter whose model is a draft head. It runs in the verifier's process, between the verifier's passes.

The head's input at position p is the token at p and the hidden state at p − 1. Up to the last settled token,
that state comes from the verifier. Beyond it, the head uses the state that its own latest step predicted.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from inference.cache.model_runner import ModelRunner, Result
from inference.drafter.drafter import Drafter
from inference.drafter.model import DraftModel
from inference.engines.batch import Batch, HiddenSlots, Rows
from inference.engines.hidden_states import ZEROS, own_slots
from inference.engines.interface import BLOCK
from inference.kernels.compiling import Array, kernel
from inference.verifier.verifier import Verifier
from protocol.messages import DraftCall, DraftSequence, ModelOutput


class HiddenStateSource(NamedTuple):
    """Says where the verifier has a sequence's hidden states."""

    row: int  # the sequence's row in the verifier's input batch
    settled: int  # All but the last of this many tokens have KV and a hidden state there.


_WARM_UP_SOURCE = HiddenStateSource(0, 1)  # The warm-up sequence is one token, with no state before it.


@kernel
def _hidden_slots(steps: Array, sources: Array, blocks: Array, head_slots: Array) -> tuple[Array, Array]:
    """Returns the slot of the hidden state that each token reads, and the slot that each output writes.

    No step predicted the state for a copied token, so such a token reads the latest state that there is.
    """
    read = np.empty(steps["count"].sum(), np.int64)
    written = np.empty(len(steps), np.int64)
    token_count = output_count = 0
    for index, step in enumerate(steps):
        row, settled = sources[step.row]
        for position in range(step.start, step.start + step.count):
            previous = min(position, settled - 1) - 1
            verifier_slot = (
                blocks[row, previous // BLOCK] * BLOCK + previous % BLOCK if previous >= 0 else ZEROS
            )
            read[token_count] = verifier_slot if step.start < settled else head_slots[index]
            token_count += 1
        written[output_count] = head_slots[index]
        output_count += step.outputs
    return read, written[:output_count]


class HeadModel(DraftModel):
    """A draft model whose passes read the verifier's hidden states, and for some heads also its KV."""

    def __init__(
        self, runner: ModelRunner, vocabulary: Array, verifier: Verifier, characters: Sequence[int]
    ) -> None:
        super().__init__(runner, vocabulary, characters)
        self._verifier = verifier
        self._borrows_kv = runner.engine.capacity.borrows_kv
        # HeadDrafter sets this for each call, to a HiddenStateSource for each row of the head's input batch.
        self.sources = np.zeros((0, len(HiddenStateSource._fields)), np.int64)

    def prepare(self, scheduled: Array) -> None:
        """Also makes each first step begin by the last settled token, whose input state the verifier has."""
        computed = self.runner.input_batch.rows["computed"]
        rows = scheduled["row"]
        last_settled = np.maximum(self.runner.input_batch.rows["settled"][rows] - 1, 0)
        computed[rows] = np.minimum(computed[rows], last_settled)
        super().prepare(scheduled)
        if self._borrows_kv:
            computed[rows] = last_settled

    def compute(self, steps: Array, forward: Callable[[Batch], Result]) -> Result:
        return super().compute(steps, lambda batch: forward(self._with_verifier_inputs(batch)))

    def _with_verifier_inputs(self, batch: Batch) -> Batch:
        """Returns the batch with its hidden states, and with the verifier's KV if the head borrows that."""
        steps = batch.steps
        blocks = self._verifier.input_batch.blocks
        slots = HiddenSlots(*_hidden_slots(steps, self.sources, blocks, own_slots(steps["row"])))
        if not self._borrows_kv:
            return replace(batch, hidden_slots=slots)
        # The head attends only to the verifier's KV, so only each step's last token matters. That token takes
        # the position of the verifier's last key.
        verifier_rows, settled = self.sources[steps["row"]].T
        last_tokens = steps["count"].cumsum() - 1
        single_steps = steps.copy()
        single_steps["row"] = verifier_rows
        single_steps["start"] = np.maximum(settled - 2, 0)
        single_steps["count"] = 1
        places = np.stack([single_steps["start"]] * 2)
        output_rows = np.flatnonzero(steps["outputs"])
        rows = Rows(batch.rows.tokens[last_tokens], places, batch.rows.slots[last_tokens], output_rows)
        slots = slots._replace(read=slots.read[last_tokens])
        return Batch(single_steps, rows, blocks, BLOCK, hidden_slots=slots)


class HeadDrafter(Drafter):
    """A drafter that runs a draft head, and shares its verifier's lock so that the two take turns."""

    def __init__(
        self,
        runner: ModelRunner,
        verifier: Verifier,
        width: int,
        vocabulary: Array | None,
        recall: bool = False,
        characters: Sequence[int] = (),
    ) -> None:
        super().__init__(runner, width, vocabulary, recall=recall)
        self._verifier = verifier
        self._model = self._head = HeadModel(runner, self.vocabulary, verifier, characters)
        self.turn = verifier.turn

    def branch_off(self, sequence: int, position: int) -> None:
        """Branches are made during the verifier's pass, and a head never runs then."""

    def _source(self, item: DraftSequence) -> HiddenStateSource | None:
        """Returns where the verifier has the sequence's states, or None if it has not yet computed them."""
        if item.sequence < 0:
            return _WARM_UP_SOURCE
        row = self._verifier.rows.get(item.sequence)
        settled = item.base + len(item.tokens) - item.unsettled
        if row is None or self._verifier.input_batch.rows[row]["computed"] < max(settled - 1, 1):
            return None
        return HiddenStateSource(row, settled)

    def _draft(self, call: DraftCall) -> list[ModelOutput]:
        self._head.sources = np.zeros((len(self.input_batch.rows), len(HiddenStateSource._fields)), np.int64)
        runnable = []
        for item in call.scheduled:
            if source := self._source(item):
                self._head.sources[self.rows[item.sequence]] = source
                runnable.append(item)
            else:
                runnable.append(structs.replace(item, quota=0))  # This sequence gets only copied tokens.
        outputs = super()._draft(structs.replace(call, scheduled=runnable))
        # KV that came from a predicted state is computed again from the verifier's state, even if its token
        # is accepted.
        rows = self.input_batch.rows
        np.minimum(rows["computed"], rows["settled"], out=rows["computed"])
        # A sequence that must wait for the verifier is reported as fully computed. Otherwise the controller
        # would call the head again, to no use.
        for index, (item, requested) in enumerate(zip(runnable, call.scheduled, strict=True)):
            if item.quota < requested.quota:
                outputs[index] = structs.replace(outputs[index], computed=item.base + len(item.tokens))
        return outputs
