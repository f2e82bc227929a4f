"""The drafter whose model is a draft head. It lives beside its verifier, and takes turns with it.

The row at position p has the token at p, and the hidden state at p − 1. Up to the last settled token the
verifier has that state. After it, a row has the head's own guess from its latest step.
"""

from collections.abc import Callable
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
    """A sequence at the verifier."""

    row: int
    settled: int  # its length. All but the last of those tokens have KV and a hidden state


_MADE_UP = HiddenStateSource(0, 1)  # for warming up: one token, with no state before it


@kernel
def _hidden_slots(steps: Array, sources: Array, blocks: Array, own: Array) -> tuple[Array, Array]:
    """A copied token has had no step to guess its state, so it takes the latest one that there is."""
    read, written, at = np.empty(steps["count"].sum(), np.int64), np.empty(len(steps), np.int64), 0
    outputs = 0
    for index, step in enumerate(steps):
        row, settled = sources[step.row]
        for position in range(step.start, step.start + step.count):
            before = min(position, settled - 1) - 1
            theirs = blocks[row, before // BLOCK] * BLOCK + before % BLOCK if before >= 0 else ZEROS
            read[at] = theirs if step.start < settled else own[index]
            at += 1
        written[outputs] = own[index]
        outputs += step.outputs
    return read, written[:outputs]


class HeadModel(DraftModel):
    def __init__(self, runner: ModelRunner, vocabulary: Array, verifier: Verifier) -> None:
        super().__init__(runner, vocabulary)
        self._verifier, self._borrows_kv = verifier, runner.engine.capacity.borrows_kv
        self.sources = np.zeros((0, len(HiddenStateSource._fields)), np.int64)  # by row; set for each call

    def prepare(self, feeds: Array) -> None:
        """A call's first step begins no later than the last settled token, whose state is the verifier's."""
        rows, own = self.runner.table.rows, feeds["row"]
        last = np.maximum(rows["settled"][own] - 1, 0)
        rows["computed"][own] = np.minimum(rows["computed"][own], last)
        super().prepare(feeds)
        if self._borrows_kv:
            rows["computed"][own] = last

    def compute(self, steps: Array, forward: Callable[[Batch], Result]) -> Result:
        return super().compute(steps, lambda batch: forward(self._beside_the_verifier(batch)))

    def _beside_the_verifier(self, batch: Batch) -> Batch:
        steps, blocks = batch.steps, self._verifier.table.blocks
        slots = HiddenSlots(*_hidden_slots(steps, self.sources, blocks, own_slots(steps["row"])))
        if not self._borrows_kv:
            return replace(batch, hidden_slots=slots)
        # Only a step's last token matters, and it stands where the verifier's last key does.
        (rows, settled), last = self.sources[steps["row"]].T, steps["count"].cumsum() - 1
        borrowed = steps.copy()
        borrowed["row"], borrowed["start"], borrowed["count"] = rows, np.maximum(settled - 2, 0), 1
        places, wanted = np.stack([borrowed["start"]] * 2), np.flatnonzero(steps["outputs"])
        single = Rows(batch.rows.tokens[last], places, batch.rows.slots[last], wanted)
        return Batch(borrowed, single, blocks, BLOCK, hidden_slots=slots._replace(read=slots.read[last]))


class HeadDrafter(Drafter):
    def __init__(
        self,
        runner: ModelRunner,
        verifier: Verifier,
        width: int,
        vocabulary: Array | None,
        recall: bool = False,
    ) -> None:
        super().__init__(runner, width, vocabulary, recall=recall)
        self._verifier = verifier
        self._model = self._head = HeadModel(runner, self.vocabulary, verifier)
        self.turn = verifier.turn

    def branch_off(self, sequence: int, position: int) -> None:
        """Branches are made during the verifier's pass, and a head never runs then."""

    def _source(self, feed: DraftSequence) -> HiddenStateSource | None:
        """None until the verifier has read the history."""
        if feed.sequence < 0:
            return _MADE_UP
        row, settled = self._verifier.rows.get(feed.sequence), feed.base + len(feed.tokens) - feed.unsettled
        has_read = row is not None and self._verifier.table.rows[row]["computed"] >= max(settled - 1, 1)
        return HiddenStateSource(row, settled) if row is not None and has_read else None

    def _draft(self, call: DraftCall) -> list[ModelOutput]:
        self._head.sources, feeds = (
            np.zeros((len(self.table.rows), len(HiddenStateSource._fields)), np.int64),
            [],
        )
        for feed in call.scheduled:
            if source := self._source(feed):
                self._head.sources[self.rows[feed.sequence]] = source
            feeds.append(feed if source else structs.replace(feed, quota=0))
        outcomes = super()._draft(structs.replace(call, scheduled=feeds))
        # KV that came of a guessed state is computed again from the verifier's, even if its token holds.
        rows = self.table.rows
        np.minimum(rows["computed"], rows["settled"], out=rows["computed"])
        # A head that must wait for the verifier has done all that it can. Asking it again would be no use.
        return [
            structs.replace(outcome, computed=own.base + len(own.tokens))
            if own.quota < asked.quota
            else outcome
            for outcome, own, asked in zip(outcomes, feeds, call.scheduled, strict=True)
        ]
