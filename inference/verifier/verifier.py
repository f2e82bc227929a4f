"""The verify stage: one pass over prompts, plain steps and drafts alike."""

from collections import defaultdict
from functools import partial
from itertools import accumulate, chain, islice, repeat

import numpy as np

from inference.cache.input_batch import FEED
from inference.cache.model_runner import ModelRunner
from inference.engines.device import answer
from inference.kernels.compiling import Array
from inference.sampler.metadata import (
    NO_PARENT,
    NO_SUPPORTS,
    NO_TOKEN,
    NOT_FINITE,
    SUPPORT,
    SamplerOutput,
    SamplingMetadata,
)
from inference.stage import Stage
from inference.verifier import tree
from protocol.messages import (
    MAX_SCORED_ROWS,
    ModelOutput,
    Sampling,
    TokenLogprobs,
    VerifyCall,
    VerifySequence,
)

_GRAMMAR_WAIT_S = 0.01  # for one that is being compiled, when no other sequence has work


class Verifier(Stage[VerifyCall]):
    runner: ModelRunner

    def __init__(self, runner: ModelRunner, rng: np.random.Generator | None = None) -> None:
        super().__init__(runner, rng)
        self._admissions: dict[int, int] = {}  # by row

    def _trial(self, sequence: int, sampling: Sampling) -> VerifyCall:
        return VerifyCall([VerifySequence(sequence, 0, [0], 1, sampling=sampling)])

    def _answer(self, call: VerifyCall) -> list[ModelOutput]:
        feeds, fork_depths = self._take_in(call.scheduled)
        cached = self.runner.follow(feeds, scoring=True)
        self.logits_processors.follow(feeds)
        self.logits_processors.compute_first_masks(feeds)
        steps, owners, forks = tree.plan(self.table.rows, feeds, fork_depths, MAX_SCORED_ROWS)
        starts = self.table.rows["computed"].take(feeds["row"]).tolist()
        questions = self._questions(call.scheduled, feeds, steps, owners, forks)
        try:
            tokens, counts, scores = self._commit(
                feeds, questions.rows, self._run(feeds, steps, forks, questions)
            )
        except Exception:
            # Undo the pass, so that the retry of each feed alone also yields its prompt's scores.
            for row, start in zip(feeds["row"].tolist(), starts, strict=True):
                self.runner.roll_back(row, min(start, self.table.rows[row]["computed"]))
            raise

        outcomes, end, reached = [], 0, self.table.rows["computed"].tolist()
        for at, (feed, start, count) in enumerate(zip(call.scheduled, starts, counts, strict=True)):
            row, end = self.rows[feed.sequence], end + count
            position = feed.base + len(feed.tokens)
            computed = position if count else reached[row]
            own = tokens[end - count : end]
            outcomes.append(
                ModelOutput(
                    feed.sequence,
                    computed,
                    computed - start,
                    own,
                    scores=scores.get(at, []),
                    cached=cached.get(row, 0),
                    admission=self._admissions[row],
                    position=position,
                )
            )
        return outcomes

    def _take_in(self, sent: list[VerifySequence]) -> tuple[Array, Array]:
        """Writes the feeds into the table, each with its draft and its forks after it."""
        entries, tokens, fork_depths, longest = [], [], [], 0
        for feed in sent:
            row, size, extra = (self.rows[feed.sequence], len(feed.tokens), len(feed.draft) + len(feed.forks))
            if feed.sampling and feed.sampling.grammar and not self.grammars:
                raise ValueError("This verifier has no tokenizer, so it can't follow a grammar.")
            if feed.sampling is not None:
                self._admissions[row] = feed.admission
            entries.append((row, feed.base, size, 0, extra, feed.quota, len(feed.draft)))
            longest = max(longest, feed.base + size + extra + 1)
            tokens += feed.tokens + feed.draft
            for fork in feed.forks:
                tokens.append(fork.token)
                fork_depths.append(fork.depth)
        feeds = np.array(entries, FEED)
        self.table.rewrite(feeds, tokens, longest)
        return feeds, np.array(fork_depths, np.int64)

    def _questions(
        self, sent: list[VerifySequence], feeds: Array, steps: Array, owners: Array, forks: Array
    ) -> SamplingMetadata:
        rows, supports = self.table.rows, NO_SUPPORTS
        asked = tree.questions_for(rows, self.table.text, steps, owners, forks, self._entropy())
        if any([feed.supports for feed in sent]):  # noqa: C419
            padded = (islice(chain(feed.supports, repeat(b"")), len(feed.draft)) for feed in sent)
            each = list(chain.from_iterable(padded))
            supports = np.frombuffer(bytearray().join(each), SUPPORT)
            tree.attach_supports(
                rows, feeds, asked, np.array([0, *accumulate(map(len, each))]) // SUPPORT.itemsize
            )
        return SamplingMetadata(
            asked,
            supports,
            self.logits_processors.adjustments(feeds, asked),
            self.logits_processors.masks(feeds, asked),
        )

    def _run(self, feeds: Array, steps: Array, forks: Array, questions: SamplingMetadata) -> SamplerOutput:
        if len(steps):
            return self.runner.compute(steps, partial(answer, self.runner.engine, questions=questions), forks)
        if constraint := self.logits_processors.constraints.get(feeds[0]["row"]):
            constraint.is_ready(_GRAMMAR_WAIT_S)
        return SamplerOutput(np.empty(0, np.int64))

    def _commit(
        self, feeds: Array, asked: Array, answers: SamplerOutput
    ) -> tuple[list[int], list[int], dict[int, list[TokenLogprobs]]]:
        """All the new tokens, how many each feed has, and each one's scores."""
        if NO_TOKEN in answers.tokens.tolist() and NO_TOKEN in answers.tokens[asked["parent"] == NO_PARENT]:
            raise FloatingPointError(NOT_FINITE)
        tokens, counts, used, moves = tree.accept(
            self.table.rows, self.table.text, feeds, asked, answers.tokens
        )
        for move in moves:
            self.runner.promote_fork(*move)
        self.runner.share(feeds)
        scores = defaultdict(list)
        for at, score in answers.scores.items():
            if used[at]:
                scores[int(asked[at]["feed"])].append(TokenLogprobs(int(asked[at]["position"]), *score))
        return tokens.tolist(), counts.tolist(), scores
