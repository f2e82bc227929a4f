"""The verify stage: one pass over prompts, plain steps and drafts alike."""

from functools import partial

import numpy as np

from inference.cache.runner import History, Runner, Step
from inference.engines.device import DeviceEngine
from inference.stage import Stage
from inference.verifier.verdicts import Job, Verdict, from_answers, from_logits, questions
from protocol import Outcome, VerifyCall, VerifyFeed

_SCORED_ROWS = 64  # of prompts, in a pass: their logits take 64 MB at a vocabulary of 262,144
_GRAMMAR_WAIT_S = 0.01  # for one that is being compiled, when no other sequence has work


def _scores_prompt(history: History) -> bool:
    return history.sampling.score_prompt and history.computed < history.sampling.prompt_length - 1


class Verifier(Stage[VerifyCall]):
    runner: Runner

    def __init__(self, runner: Runner, rng: np.random.Generator | None = None) -> None:
        super().__init__(runner)
        self.rng = rng or np.random.default_rng()

    def _answer(self, call: VerifyCall) -> list[Outcome]:
        histories = [self.histories[feed.sequence] for feed in call.feeds]
        scored_rows = max(_SCORED_ROWS // max(sum(map(_scores_prompt, histories)), 1), 1)
        jobs = [self._prepare(feed, scored_rows) for feed in call.feeds]
        working = [job for job in jobs if job.step.rows]
        if not working and histories[0].constraint:
            histories[0].constraint.is_ready(_GRAMMAR_WAIT_S)
        try:
            verdicts = iter(self._verdicts(working) if working else ())
            return [
                self._commit(job, next(verdicts) if job.step.rows else Verdict([], None, [])) for job in jobs
            ]
        except Exception:
            # Undo the pass, so that the retry of each feed alone also yields its prompt's scores.
            for job in jobs:
                self.runner.truncate(job.history, min(job.start, job.history.computed))
            raise

    def _prepare(self, feed: VerifyFeed, scored_rows: int) -> Job:
        history = self.histories[feed.sequence]
        if history.sampling.grammar and not history.constraint:
            raise ValueError("This verifier has no tokenizer, so it can't follow a grammar.")
        self.runner.rewrite(history, feed.base, feed.tokens)
        settled, scores_prompt = len(history.tokens), _scores_prompt(history)
        cached = 0 if scores_prompt else self.runner.reuse(history, settled)

        # Until its grammar is compiled, a sequence stops short of its last token, and the others go on.
        compiling = history.constraint is not None and not history.constraint.is_ready()
        quota = min(feed.quota, scored_rows) if scores_prompt else feed.quota
        rows = min(settled - compiling - history.computed, quota)
        outputs, speculated, fork_positions = 0, 0, []
        if history.computed + rows == settled:  # this pass reads the prompt to its end
            speculated = len(feed.draft) + len(feed.forks)
            rows, outputs = rows + speculated, speculated + 1
            fork_positions = [settled + fork.depth for fork in feed.forks]
        step = Step(history, rows, rows if scores_prompt else outputs, fork_positions, speculated)
        return Job(feed, step, settled, history.computed, cached)

    def _verdicts(self, jobs: list[Job]) -> list[Verdict]:
        engine, decide = self.runner.engine, None
        if isinstance(engine, DeviceEngine):
            decide = partial(
                engine.decide, questions=[each for job in jobs for each in questions(job, self.rng)]
            )
        for job in jobs:
            if job.decodes:
                job.history.tokens += job.feed.draft + [fork.token for fork in job.feed.forks]
        rows = self.runner.run([job.step for job in jobs], decide)
        for job in jobs:
            del job.history.tokens[job.settled :]
        return list(map(from_answers if decide else partial(from_logits, rng=self.rng), jobs, rows))

    def _commit(self, job: Job, verdict: Verdict) -> Outcome:
        feed, history = job.feed, job.history
        if verdict.fork is not None:
            computed_at = job.settled + len(feed.draft) + verdict.fork
            self.runner.move(history, computed_at, job.settled + feed.forks[verdict.fork].depth)
        if verdict.tokens:
            history.tokens += verdict.tokens
            self.runner.truncate(history, len(history.tokens) - 1)
        self.runner.publish(history, history.computed)
        computed = min(history.computed, job.settled)
        fresh = computed - job.start
        return Outcome(
            feed.sequence, computed, fresh, verdict.tokens, scores=verdict.scores, cached=job.cached
        )
