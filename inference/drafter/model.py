"""The draft model's passes, one for each token of the drafts that need it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from inference.cache.model_runner import ModelRunner, Result
from inference.drafter.draft import DONE, NEEDS_MODEL
from inference.drafter.pruned_vocabulary import FREQUENT, PrunedOutputLayer
from inference.drafter.token_choice import MAX_MODEL_LAG
from inference.engines.batch import STEP, Batch
from inference.engines.device import DeviceEngine
from inference.engines.interface import Tuned
from inference.kernels.compiling import Array, kernel
from inference.sampler import host_sampler
from inference.sampler.metadata import QUESTION, SamplingMetadata, ask
from protocol.messages import MAX_DRAFT_LENGTH, PassSize

_HIDDEN_LAG = MAX_MODEL_LAG + MAX_DRAFT_LENGTH  # the most that the controller does not know of


@kernel
def next_pass(rows: Array, drafts: Array, entropy: np.uint64) -> tuple[Array, Array]:
    """Its steps and questions. A draft that is only catching up has no question, and is then done."""
    steps, questions, stepped, asked = np.zeros(len(drafts), STEP), np.empty(len(drafts), QUESTION), 0, 0
    for at, draft in enumerate(drafts):
        if draft.state == NEEDS_MODEL:
            row, step = rows[draft.row], steps[stepped]
            lag = row.length - row.computed
            step.row, step.start = draft.row, row.computed
            step.count = lag if lag <= draft.quota + _HIDDEN_LAG else draft.quota
            if step.count == lag and draft.length:
                ask(questions[asked], at, row, row.length, entropy + np.uint64(at))
                step.outputs = 1
            else:
                draft.state = DONE
            stepped, asked = stepped + 1, asked + step.outputs
    return steps[:stepped], questions[:asked]


@kernel
def _size(steps: Array) -> tuple[int, int, int, int]:
    rows = outputs = context = attention = 0
    for step in steps:
        end = step.start + step.count
        rows, outputs = rows + step.count, outputs + step.outputs
        context, attention = context + end, attention + step.count * end
    return rows, outputs, context, attention


class DraftModel:
    def __init__(self, runner: ModelRunner, vocabulary: Array) -> None:
        self.runner, engine = runner, runner.engine
        self.passes: list[PassSize] = []  # those of the current call
        self._tokens = vocabulary.astype(np.int32)  # of each logit
        uncut = len(vocabulary) and vocabulary[-1] == len(vocabulary) - 1  # a distilled draft has its own cut
        may_cut = uncut and len(vocabulary) > FREQUENT
        self._head = (
            PrunedOutputLayer(engine, len(vocabulary)) if isinstance(engine, Tuned) and may_cut else None
        )
        self._device = engine if isinstance(engine, DeviceEngine) and uncut else None
        self.chained = bool(self._device) and engine.capacity.chained

    def prepare(self, feeds: Array) -> None:
        """For a call."""
        self.runner.follow(feeds)
        if self._head:
            self._tokens = self._head.select(self.runner.table, feeds)

    def compute(self, steps: Array, forward: Callable[[Batch], Result]) -> Result:
        self.passes.append(PassSize(*_size(steps)))
        return self.runner.compute(steps, forward)

    def shortlist(self, batch: Batch, questions: SamplingMetadata) -> Any:
        """A pass on the device, for which the host does not wait."""
        assert self._device
        return self._device.shortlist(batch, questions, len(self._tokens))

    def step(self, steps: Array, questions: SamplingMetadata) -> tuple[Array, Array]:
        """One pass. Returns the shaped logits and their tokens, as `add_model_tokens` takes them."""
        if self._device:
            from inference.sampler.torch_sampler import read

            return read([self.compute(steps, partial(self.shortlist, questions=questions))])[:2]
        logits = host_sampler.writable(self.compute(steps, self.runner.engine.forward))
        host_sampler.shape(logits, self._tokens, questions)
        return logits, self._tokens[None]
