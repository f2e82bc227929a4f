"""The draft stage.

For each position, the drafter takes either a *suggestion*, which lookup or recall copies from earlier text,
or the draft model's choice, whichever it has learned to trust more. A token that needs no pass of the model
is called *free*. A draft ends when it is no longer likely to be accepted. Each step of the loop in `_draft`
is one kernel for the whole batch.
"""

from collections.abc import Sequence
from itertools import starmap

import numpy as np
from msgspec.structs import replace

from inference import precompile
from inference.cache.input_batch import SCHEDULED_SEQUENCE, grown
from inference.cache.model_runner import ModelRunner
from inference.drafter import draft
from inference.drafter.chain import Chain
from inference.drafter.confidence import KIND_STATS, MAX_PENDING, PENDING, Calibrator
from inference.drafter.draft import Drafts, Memory
from inference.drafter.grammar_guide import GrammarGuide
from inference.drafter.lookup import Index
from inference.drafter.model import DraftModel, next_pass
from inference.drafter.proposals import KINDS
from inference.drafter.recall import CAPACITY, Recall, remember
from inference.drafter.token_choice import add_free_tokens, add_model_tokens
from inference.kernels.compiling import Array
from inference.sampler.metadata import SamplingMetadata
from inference.stage import Stage
from protocol.branches import answer_with_branches
from protocol.messages import (
    CONFIDENCE_SCALE,
    DraftCall,
    DraftSequence,
    Fork,
    ModelOutput,
    Sampling,
    StageReply,
)

_UNLIMITED_WIDTH = 2**31  # A drafter without a model can handle any token id.
_FIRST_COPY = -16  # the ids of branches count down from here
_BRANCH_LAG = 2  # the most tokens before its correction that a branch computes for itself


class Drafter(Stage[DraftCall]):
    """Proposes draft tokens, with its confidence in each."""

    KERNELS = precompile.DRAFTER

    def __init__(
        self,
        runner: ModelRunner | None,
        width: int = 0,
        vocabulary: np.ndarray | None = None,
        copy: bool = True,
        rng: np.random.Generator | None = None,
        recall: bool = False,
        characters: Sequence[int] = (),
    ) -> None:
        """Without a `runner`, the drafter only copies tokens. Without `copy`, it only uses the model.

        `width` is the number of token ids that both models know. `vocabulary` gives the token of each logit,
        for a model with a pruned output layer. With `recall`, the drafter also copies from earlier answers.
        DraftModel explains `characters`.
        """
        super().__init__(runner, rng)
        self.width = width
        self.copy = copy
        self._token_limit = width if runner else _UNLIMITED_WIDTH
        self.vocabulary = np.arange(width) if vocabulary is None else vocabulary
        self._model = DraftModel(runner, self.vocabulary, characters) if runner else None
        self._copies: list[int] = []  # the ids of the branches that are being drafted
        self._branches: list[ModelOutput] = []  # of the current call
        self._memory = Memory(
            rows=np.empty(0),
            token_ids=np.empty(0),
            lookup=Index.empty(),
            recall=Recall.empty(CAPACITY if recall else 0),
            calibrator=Calibrator(
                np.zeros(KINDS, KIND_STATS), np.zeros((0, MAX_PENDING), PENDING), np.zeros(0, int)
            ),
        )

    @property
    def memory(self) -> Memory:
        """The state that lasts between calls. Reading it grows its arrays to match the input batch."""
        memory = self._memory
        batch = self.input_batch
        if memory.token_ids is not batch.token_ids:
            stats, pending, pending_counts = memory.calibrator
            row_count = len(batch.rows)
            calibrator = Calibrator(stats, grown(pending, row_count), grown(pending_counts, row_count))
            lookup = memory.lookup.grown(batch)
            self._memory = Memory(batch.rows, batch.token_ids, lookup, memory.recall, calibrator)
        return self._memory

    def _warm_up_call(self, sequence: int, sampling: Sampling) -> DraftCall:
        return DraftCall([DraftSequence(sequence, 0, [0], 1, 1, sampling=sampling)])

    def release(self, sequences: list[int]) -> None:
        """Stores each sequence's answer for recall, and then releases the sequence."""
        for sequence in sequences:
            row = self.rows.get(sequence)
            if row is None:
                continue
            state = self.input_batch.rows[row]
            history = self.input_batch.token_ids[row, : state["settled"]]
            prompt_length = self.input_batch.samplings[row].prompt_length
            remember(self.memory.recall, history, prompt_length, state["scope"])
            self.memory.calibrator.pending_counts[row] = 0
        super().release(sequences)

    def handle(self, call: DraftCall) -> StageReply:
        """Runs one call, and adds the sizes of the model's passes to the reply."""
        if not self._model:
            return super().handle(call)
        self._model.passes = []
        self._branches = []
        reply = super().handle(call)
        return replace(reply, passes=self._model.passes, branches=self._branches)

    def branch_off(self, sequence: int, position: int) -> int | None:
        row, runner = self.rows[sequence], self.runner
        if not runner or self.input_batch.rows[row]["computed"] < position - _BRANCH_LAG:
            return None
        if (copy := runner.branch_off(row, position)) is None:
            return None
        self._copies.append(id_ := _FIRST_COPY - len(self._copies))
        self.rows[id_] = copy
        self.logits_processors.add(copy, self.input_batch.samplings[row], None)
        return id_

    def _execute(self, call: DraftCall) -> list[ModelOutput]:
        if not any([item.branching for item in call.scheduled]):  # noqa: C419
            return self._draft(call)
        try:
            outputs, branches = answer_with_branches(call, self, self._draft)
        finally:
            for id_ in self._copies:
                self.memory.calibrator.pending_counts[self.rows[id_]] = 0
            super().release(self._copies)  # a branch is no answer to remember
            self._copies.clear()
        self._branches += branches
        return outputs

    def _draft(self, call: DraftCall) -> list[ModelOutput]:
        """Alternates between free tokens and passes of the model, for as long as a pass is worth its cost."""
        scheduled, drafts = self._begin(call)
        grammar_guide = GrammarGuide(
            self.input_batch, self.logits_processors, drafts.states, self._token_limit
        )
        pass_cost = call.thresholds.model / CONFIDENCE_SCALE
        while True:
            pass_value = self._add_free_tokens(drafts, grammar_guide)
            if pass_value < pass_cost:
                break
            assert self._model
            steps, sampling_rows = next_pass(self.input_batch.rows, drafts.states, self._entropy())
            metadata = SamplingMetadata(
                sampling_rows,
                adjustments=self.logits_processors.adjustments(scheduled, sampling_rows),
                masks=grammar_guide.masks_for(sampling_rows),
            )
            every_step_samples = len(steps) == len(sampling_rows)
            if self._model.chained and every_step_samples and not _needs_host(drafts, metadata):
                self._replay(Chain(self._model, drafts.states, steps, sampling_rows), drafts, grammar_guide)
                break
            logits, tokens = self._model.step(steps, metadata)
            if len(sampling_rows):
                add_model_tokens(self.memory, drafts, sampling_rows, logits, tokens)
        if self._model:
            self._model.publish(scheduled)
        return self._outputs(call.scheduled, drafts)

    def _begin(self, call: DraftCall) -> tuple[Array, Drafts]:
        """Writes the call into the input batch. Returns its sequences as an array, and their empty drafts."""
        records = []
        tokens = []
        longest = 0
        for item in call.scheduled:
            row = self.rows[item.sequence]
            new_tokens = len(item.tokens)
            records.append((row, item.base, new_tokens, item.unsettled, 0, item.quota, item.length))
            longest = max(longest, item.base + new_tokens + item.length)
            tokens += item.tokens
        if max(tokens, default=0) >= self._token_limit:
            # The verifier has ids that this model can't embed. Replacing them can only lower acceptance.
            tokens = [token if token < self._token_limit else 0 for token in tokens]
        scheduled = np.array(records, SCHEDULED_SEQUENCE)
        unchanged = self.input_batch.rewrite(scheduled, tokens, longest + call.longest_copy)
        if self._model:
            self._model.prepare(scheduled)
        self.logits_processors.follow(scheduled)
        arrays = draft.begin(self.memory, scheduled, unchanged, call.longest_copy, bool(self._model))
        thresholds = call.thresholds.token / CONFIDENCE_SCALE, call.thresholds.fork / CONFIDENCE_SCALE
        return scheduled, Drafts._make(arrays + thresholds)

    def _add_free_tokens(self, drafts: Drafts, grammar_guide: GrammarGuide) -> float:
        """Adds free tokens, and returns the value of a pass after them. It is negative if none is needed."""
        while True:
            grammar_guide.update()
            needs_masks, pass_value = add_free_tokens(self.memory, drafts, grammar_guide.masks, self.copy)
            if not needs_masks:
                return float(pass_value)

    def _replay(self, chain: Chain, drafts: Drafts, grammar_guide: GrammarGuide) -> None:
        """Builds the drafts from a chain's passes. Those have already run, so their cost stops no draft."""
        while True:
            sampling_rows, logits, tokens = chain.step()
            add_model_tokens(self.memory, drafts, sampling_rows, logits, tokens)
            if self._add_free_tokens(drafts, grammar_guide) < 0:
                return

    def _outputs(self, sequences: list[DraftSequence], drafts: Drafts) -> list[ModelOutput]:
        """Converts the drafts' arrays into one ModelOutput for each sequence."""
        max_size = drafts.confidences.shape[1]
        all_confidences = drafts.confidences.tobytes()
        all_sources = drafts.sources.tobytes()
        batch = self.input_batch
        all_tokens, summaries = draft.results(batch.rows, batch.token_ids, drafts.states, max_size)
        per_sequence = zip(sequences, all_tokens.tolist(), summaries.tolist(), strict=True)
        outputs = []
        for index, (item, padded_tokens, summary) in enumerate(per_sequence):
            size, fork_count, rejection_sampled, computed_before, computed = summary
            tokens = padded_tokens[:size]
            fresh = max(computed - computed_before, 1)
            # The model may lag behind copied tokens, but the drafter catches up by itself. So a sequence that
            # has a draft is reported as fully computed.
            if not self.runner or (size and item.quota):
                computed = item.base + len(item.tokens)
            start = index * max_size
            # `DraftSource.MODEL` is 0, and a message leaves it out at the end.
            sources = all_sources[start : start + size].rstrip(b"\0")
            if rejection_sampled:
                support_sizes = drafts.support_sizes[index, :size].tolist()
                supports = [
                    support[:support_size].tobytes()
                    for support, support_size in zip(drafts.supports[index], support_sizes, strict=False)
                ]
                output = ModelOutput(
                    item.sequence, computed, fresh, tokens, supports=supports, sources=sources
                )
            else:
                forks = list(starmap(Fork, drafts.forks[index, :fork_count].tolist())) if fork_count else []
                confidences = all_confidences[start : start + size]
                output = ModelOutput(
                    item.sequence, computed, fresh, tokens, confidences, forks, sources=sources
                )
            outputs.append(output)
        return outputs


def _needs_host(drafts: Drafts, metadata: SamplingMetadata) -> bool:
    """Returns whether the host must see each pass's tokens before the next pass can run."""
    return bool(metadata.adjustments or metadata.masks or drafts.states["rejection_sampled"].any())
