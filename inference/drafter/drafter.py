"""The draft stage.

For each token it takes a cheap source's suggestion or the model's choice, whichever it has learned to trust
more. It stops when the draft is no longer likely to hold. Each step below is one kernel for the whole batch.
"""

from itertools import starmap

import numpy as np
from msgspec.structs import replace

from inference.cache.input_batch import FEED, grown
from inference.cache.model_runner import ModelRunner
from inference.drafter import draft
from inference.drafter.chain import Chain
from inference.drafter.confidence import MOST_UNTESTED, RECORD, UNTESTED, Calibrator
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

_ANY_TOKEN = 2**31  # as a width
_FIRST_COPY = -16  # the ids of branches count down from here
_BRANCH_LAG = 2  # the most tokens before its correction that a branch computes for itself


class Drafter(Stage[DraftCall]):
    def __init__(
        self,
        runner: ModelRunner | None,
        width: int = 0,
        vocabulary: np.ndarray | None = None,
        copy: bool = True,
        rng: np.random.Generator | None = None,
        recall: bool = False,
    ) -> None:
        """Without a runner, drafts from the cheap sources alone. Without `copy`, from the model alone.

        `width` is the number of ids that both models know. `vocabulary` gives the token of each
        logit, for a model whose head is cut. With `recall`, it also copies from earlier answers.
        """
        super().__init__(runner, rng)
        self.width, self.copy, self._known = width, copy, width if runner else _ANY_TOKEN
        self.vocabulary = np.arange(width) if vocabulary is None else vocabulary
        self._model = DraftModel(runner, self.vocabulary) if runner else None
        self._copies: list[int] = []  # the ids of the branches that are being drafted
        self._branches: list[ModelOutput] = []  # of the current call
        calibrator = Calibrator(
            np.zeros(KINDS, RECORD), np.zeros((0, MOST_UNTESTED), UNTESTED), np.zeros(0, int)
        )
        self._memory = Memory(
            np.empty(0), np.empty(0), Index.empty(), Recall.empty(CAPACITY * recall), calibrator
        )

    @property
    def memory(self) -> Memory:
        """It grows with the table."""
        _, text, index, recall, (records, untested, waiting) = self._memory
        if text is not self.table.text:
            rows = len(self.table.rows)
            calibrator = Calibrator(records, grown(untested, rows), grown(waiting, rows))
            self._memory = Memory(
                self.table.rows, self.table.text, index.grown(self.table), recall, calibrator
            )
        return self._memory

    def _trial(self, sequence: int, sampling: Sampling) -> DraftCall:
        return DraftCall([DraftSequence(sequence, 0, [0], 1, 1, sampling=sampling)])

    def release(self, sequences: list[int]) -> None:
        for sequence in sequences:
            if (row := self.rows.get(sequence)) is not None:
                state, prompt_length = self.table.rows[row], self.table.samplings[row].prompt_length
                remember(
                    self.memory.recall,
                    self.table.text[row, : state["settled"]],
                    prompt_length,
                    state["scope"],
                )
                self.memory.calibrator.waiting[row] = 0
        super().release(sequences)

    def handle(self, call: DraftCall) -> StageReply:
        if not self._model:
            return super().handle(call)
        self._model.passes, self._branches = [], []
        return replace(super().handle(call), passes=self._model.passes, branches=self._branches)

    def branch_off(self, sequence: int, position: int) -> int | None:
        row, runner = self.rows[sequence], self.runner
        if not runner or self.table.rows[row]["computed"] < position - _BRANCH_LAG:
            return None
        if (copy := runner.branch_off(row, position)) is None:
            return None
        self._copies.append(id_ := _FIRST_COPY - len(self._copies))
        self.rows[id_] = copy
        self.logits_processors.add(copy, self.table.samplings[row], None)
        return id_

    def _answer(self, call: DraftCall) -> list[ModelOutput]:
        if not any([feed.branching for feed in call.scheduled]):  # noqa: C419
            return self._draft(call)
        try:
            outcomes, branches = answer_with_branches(call, self, self._draft)
        finally:
            for id_ in self._copies:
                self.memory.calibrator.waiting[self.rows[id_]] = 0
            super().release(self._copies)  # a branch is no answer to remember
            self._copies.clear()
        self._branches += branches
        return outcomes

    def _draft(self, call: DraftCall) -> list[ModelOutput]:
        feeds, drafts = self._begin(call)
        guide = GrammarGuide(self.table, self.logits_processors, drafts.each, self._known)
        pass_price = call.floors.model / CONFIDENCE_SCALE
        while self._add_free_tokens(drafts, guide) >= pass_price:
            assert self._model
            steps, asked = next_pass(self.table.rows, drafts.each, self._entropy())
            questions = SamplingMetadata(
                asked,
                adjustments=self.logits_processors.adjustments(feeds, asked),
                masks=guide.masks_for(asked),
            )
            if self._model.chained and len(steps) == len(asked) and _needs_no_host(drafts, questions):
                self._replay(Chain(self._model, drafts.each, steps, asked), drafts, guide)
                break
            logits, tokens = self._model.step(steps, questions)
            if len(asked):
                add_model_tokens(self.memory, drafts, asked, logits, tokens)
        if self.runner:
            self.runner.share(feeds)
        return self._outcomes(call.scheduled, drafts)

    def _begin(self, call: DraftCall) -> tuple[Array, Drafts]:
        entries, tokens, longest = [], [], 0
        for feed in call.scheduled:
            row, size = self.rows[feed.sequence], len(feed.tokens)
            entries.append((row, feed.base, size, feed.unsettled, 0, feed.quota, feed.length))
            longest = max(longest, feed.base + size + feed.length)
            tokens += feed.tokens
        if max(tokens, default=0) >= self._known:
            # The verifier has ids that this model can't embed. Any stand-in only costs acceptance.
            tokens = [token if token < self._known else 0 for token in tokens]
        feeds = np.array(entries, FEED)
        unchanged = self.table.rewrite(feeds, tokens, longest + call.longest_copy)
        if self._model:
            self._model.prepare(feeds)
        self.logits_processors.follow(feeds)
        arrays = draft.begin(self.memory, feeds, unchanged, call.longest_copy, bool(self._model))
        floors = call.floors.token / CONFIDENCE_SCALE, call.floors.fork / CONFIDENCE_SCALE
        return feeds, Drafts._make(arrays + floors)

    def _add_free_tokens(self, drafts: Drafts, guide: GrammarGuide) -> float:
        """Returns what a pass of the model is then worth. It is negative if no draft needs one."""
        while True:
            guide.update()
            unguided, worth = add_free_tokens(self.memory, drafts, guide.masks, self.copy)
            if not unguided:
                return float(worth)

    def _replay(self, chain: Chain, drafts: Drafts, guide: GrammarGuide) -> None:
        """The passes have been paid for, so only the floor stops a draft."""
        while True:
            add_model_tokens(self.memory, drafts, *chain.step())
            if self._add_free_tokens(drafts, guide) < 0:
                return

    def _outcomes(self, feeds: list[DraftSequence], drafts: Drafts) -> list[ModelOutput]:
        room, confidences, outcomes = drafts.confidences.shape[1], drafts.confidences.tobytes(), []
        all_sources = drafts.sources.tobytes()
        tokens, counts = draft.results(self.table.rows, self.table.text, drafts.each, room)
        for at, (feed, own, count) in enumerate(zip(feeds, tokens.tolist(), counts.tolist(), strict=True)):
            size, forks, drawn, before, computed = count
            fresh = max(computed - before, 1)
            # The model's lag is the drafter's own affair: with a draft, it is as good as up to date.
            if not self.runner or (size and feed.quota):
                computed = feed.base + len(feed.tokens)
            sources = all_sources[at * room : at * room + size].rstrip(b"\0")
            if drawn:
                sizes = drafts.support_sizes[at, :size].tolist()
                supports = [
                    support[:size].tobytes()
                    for support, size in zip(drafts.supports[at], sizes, strict=False)
                ]
                outcomes.append(
                    ModelOutput(
                        feed.sequence, computed, fresh, own[:size], supports=supports, sources=sources
                    )
                )
            else:
                forked = list(starmap(Fork, drafts.forks[at, :forks].tolist())) if forks else []
                sure = confidences[at * room : at * room + size]
                outcomes.append(
                    ModelOutput(feed.sequence, computed, fresh, own[:size], sure, forked, sources=sources)
                )
        return outcomes


def _needs_no_host(drafts: Drafts, questions: SamplingMetadata) -> bool:
    return not (questions.adjustments or questions.masks or drafts.each["drawn"].any())
