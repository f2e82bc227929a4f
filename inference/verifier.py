"""The verify stage: one pass over prompts, plain steps and drafts alike."""

import numpy as np

from inference.runner import History, Runner, Step
from inference.sampling import accept, score
from inference.stage import Stage
from protocol import Outcome, VerifyCall, VerifyFeed


class Verifier(Stage[VerifyCall]):
    runner: Runner

    def __init__(self, runner: Runner, rng: np.random.Generator | None = None) -> None:
        super().__init__(runner)
        self.rng = rng or np.random.default_rng()

    def _answer(self, call: VerifyCall) -> list[Outcome]:
        steps, cached = [], []
        for feed in call.feeds:
            history = self.histories[feed.sequence]
            self.runner.rewrite(history, feed.base, feed.tokens)
            sampling, length = history.sampling, len(history.tokens)
            scoring = sampling.score_prompt and history.computed < sampling.prompt_length - 1
            cached.append(0 if scoring else self.runner.reuse(history, length))
            count, outputs, forks = min(length - history.computed, feed.quota), 0, []
            if history.computed + count == length:
                history.tokens += (guesses := feed.draft + [fork.token for fork in feed.forks])
                count, outputs = count + len(guesses), len(guesses) + 1
                forks = [length + fork.depth for fork in feed.forks]
            steps.append(Step(history, count, count if scoring else outputs, forks))

        starts = [step.history.computed for step in steps]
        try:
            logits = self.runner.run(steps)
            return list(map(self._judge, call.feeds, starts, cached, logits))
        except Exception:
            # Undo the pass, so that the retry of each feed alone also yields its prompt's scores.
            for step, start in zip(steps, starts, strict=True):
                self.runner.truncate(step.history, min(start, step.history.computed))
            raise

    def _accept(self, feed: VerifyFeed, history: History, rows: np.ndarray) -> list[int]:
        """Leaves the logits of the tokens that it returns at the top of `rows`."""
        known, drafted, sampling = history.tokens, len(feed.draft), history.sampling
        tokens = accept(rows[: drafted + 1], known, feed.draft, feed.supports, sampling, self.rng)
        for at, fork in enumerate(feed.forks, drafted):
            if (fork.depth, fork.token) == (len(tokens) - 1, tokens[-1]):
                self.runner.move(history, len(known) + at, len(known) + fork.depth)
                rows[len(tokens)] = rows[at + 1]
                return tokens + accept(rows[at + 1 : at + 2], known + tokens, [], [], sampling, self.rng)
        return tokens

    def _judge(self, feed: VerifyFeed, start: int, cached: int, logits: np.ndarray) -> Outcome:
        history: History = self.histories[feed.sequence]
        sampling, length = history.sampling, feed.base + len(feed.tokens)
        tokens, first = [], history.computed - len(logits) + 1  # what the first row predicts
        if history.computed >= length:
            del history.tokens[length:]
            tokens = self._accept(feed, history, logits[length - first :])
            history.tokens += tokens
            self.runner.truncate(history, len(history.tokens) - 1)
        self.runner.publish(history, history.computed)

        scores = []
        if sampling.logprobs is not None:
            scored = enumerate(zip(logits, history.tokens[first:], strict=False), first)
            scores = [score(row, token, at, sampling.logprobs) for at, (row, token) in scored]
        computed = min(history.computed, length)
        return Outcome(feed.sequence, computed, computed - start, tokens, scores=scores, cached=cached)
