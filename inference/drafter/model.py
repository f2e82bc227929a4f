"""Runs the draft model. Each pass yields one token for every draft that needs the model."""

from collections.abc import Callable, Sequence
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
from inference.sampler.metadata import SAMPLING_ROW, SamplingMetadata, fill_sampling_row
from protocol.messages import MAX_DRAFT_LENGTH, PassSize

# The model may lag behind the history by this many copied tokens without the controller knowing. So a pass
# may exceed the controller's quota by as many.
_MAX_UNREPORTED_LAG = MAX_MODEL_LAG + MAX_DRAFT_LENGTH


@kernel
def next_pass(rows: Array, states: Array, entropy: np.uint64) -> tuple[Array, Array]:
    """Returns the steps and the sampling rows of the next pass, for the drafts that need the model.

    A draft whose step only catches up on its history gets no sampling row, and is marked as done.
    """
    steps = np.zeros(len(states), STEP)
    sampling_rows = np.empty(len(states), SAMPLING_ROW)
    step_count = output_count = 0
    for index, draft in enumerate(states):
        if draft.state == NEEDS_MODEL:
            row = rows[draft.row]
            lag = row.length - row.computed
            step = steps[step_count]
            step.row = draft.row
            step.start = row.computed
            step.count = lag if lag <= draft.quota + _MAX_UNREPORTED_LAG else draft.quota
            if step.count == lag and draft.length:
                fill_sampling_row(
                    sampling_rows[output_count], index, row, row.length, entropy + np.uint64(index)
                )
                step.outputs = 1
            else:
                draft.state = DONE
            step_count += 1
            output_count += step.outputs
    return steps[:step_count], sampling_rows[:output_count]


@kernel
def _pass_size(steps: Array) -> tuple[int, int, int, int]:
    """Returns the fields of the pass's PassSize."""
    rows = outputs = context = attention = 0
    for step in steps:
        end = step.start + step.count
        rows += step.count
        outputs += step.outputs
        context += end
        attention += step.count * end
    return rows, outputs, context, attention


class DraftModel:
    """Runs the draft model's passes, on the host or on a device, and records their sizes."""

    def __init__(self, runner: ModelRunner, vocabulary: Array, characters: Sequence[int] = ()) -> None:
        """`characters` are the tokens of the common characters, which a pruned output layer keeps."""
        self.runner = runner
        self.passes: list[PassSize] = []  # the passes of the current call
        self._tokens = vocabulary.astype(np.int32)  # the token of each logit
        engine = runner.engine
        # A distilled draft may come with a vocabulary that is already pruned.
        has_full_vocabulary = len(vocabulary) and vocabulary[-1] == len(vocabulary) - 1
        self._pruned_output: PrunedOutputLayer | None = None
        if isinstance(engine, Tuned) and has_full_vocabulary and len(vocabulary) > FREQUENT:
            self._pruned_output = PrunedOutputLayer(engine, len(vocabulary), characters)
        self._device = engine if isinstance(engine, DeviceEngine) and has_full_vocabulary else None
        self.chained = bool(self._device) and engine.capacity.chained

    def prepare(self, scheduled: Array) -> None:
        """Sets up the KV blocks and the output layer for a call. Call it after `InputBatch.rewrite`."""
        self.runner.follow(scheduled)
        if self._pruned_output:
            self._tokens = self._pruned_output.select(self.runner.input_batch, scheduled)

    def publish(self, scheduled: Array) -> None:
        """Adds the KV that a call has settled to the prefix cache."""
        self.runner.publish_full_blocks(scheduled)

    def _record_pass(self, steps: Array) -> None:
        self.passes.append(PassSize(*_pass_size(steps)))

    def compute(self, steps: Array, forward: Callable[[Batch], Result]) -> Result:
        """Records the size of a pass, and runs it as `ModelRunner.compute` does."""
        self._record_pass(steps)
        return self.runner.compute(steps, forward)

    def shortlist(self, batch: Batch, metadata: SamplingMetadata) -> Any:
        """Queues a pass on the device, and returns its `torch_sampler.shortlist` without waiting for it."""
        assert self._device
        return self._device.shortlist(batch, metadata, len(self._tokens))

    def step(self, steps: Array, metadata: SamplingMetadata) -> tuple[Array, Array]:
        """Runs one pass. Returns the processed logits and their tokens, as `add_model_tokens` takes them."""
        if self._device:
            from inference.sampler.torch_sampler import read_shortlists

            shortlists = self.compute(steps, partial(self.shortlist, metadata=metadata))
            logits, tokens, _ = read_shortlists([shortlists])
            return logits, tokens
        logits = host_sampler.writable(self.compute(steps, self.runner.engine.forward))
        host_sampler.process_logits(logits, self._tokens, metadata)
        return host_sampler.with_padding(logits), self._tokens[None]
