"""From a sequence's rows of a pass to its verdict: from logits on the host, or by questions to the device.

Those rows are its tokens without KV, then its draft, then its forks. Each row's logits predict the token
after it, so those of the last settled token judge the first draft token.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inference.cache.runner import History, Step
from inference.engines.device import NO_TOKEN, Answer, Draw, Question
from inference.sampler.adjustment import adjustment
from inference.sampler.host import NOT_FINITE, accept, is_adjusted, score
from inference.sampler.race import race_key
from protocol import Score, VerifyFeed, agreement

_GREEDY = Question()


class Job(NamedTuple):
    """Its functions are to be called while the history holds no draft."""

    feed: VerifyFeed
    step: Step
    settled: int  # the length of the history
    start: int  # tokens that had KV before the pass
    cached: int  # those of them that came from the prefix cache just now

    @property
    def history(self) -> History:
        return self.step.history

    @property
    def decodes(self) -> bool:
        """Whether the pass reads the history to its end."""
        return self.start + self.step.rows >= self.settled

    @property
    def scored(self) -> range:
        """The positions in the prompt that its first rows of logits predict. None, unless it is scored."""
        decoding_rows = 1 + len(self.feed.draft) + len(self.feed.forks) if self.decodes else 0
        return range(self.start + 1, self.start + 1 + self.step.outputs - decoding_rows)


class Verdict(NamedTuple):
    tokens: list[int]  # the accepted ones and the verifier's own; and one more if that was a fork
    fork: int | None  # the index of that fork
    scores: list[Score]


def _fork_taken(feed: VerifyFeed, tokens: list[int]) -> int | None:
    """If the verifier's own token has been computed already as a fork, the logits after it are at hand."""
    own = (len(tokens) - 1, tokens[-1])
    return next((index for index, fork in enumerate(feed.forks) if (fork.depth, fork.token) == own), None)


def _rows_used(job: Job, tokens: list[int], fork: int | None) -> list[tuple[int, int]]:
    """Each row that gave or scored a token, with that token's position."""
    first = len(job.scored)
    rows = list(range(first + len(tokens)))
    if fork is not None:
        rows[-1] = first + 1 + len(job.feed.draft) + fork
    return list(zip(rows, [*job.scored, *range(job.settled, job.settled + len(tokens))], strict=True))


def from_logits(job: Job, logits: np.ndarray, rng: np.random.Generator) -> Verdict:
    feed, history, first = job.feed, job.history, len(job.scored)
    tokens: list[int] = []
    fork, sampling = None, history.sampling
    if job.decodes:
        drafted, forks = np.split(logits[first:], [1 + len(feed.draft)])
        tokens = accept(drafted, history.tokens, feed.draft, feed.supports, sampling, rng, history.constraint)
        if (fork := _fork_taken(feed, tokens)) is not None:
            tokens += accept(
                forks[fork, None], history.tokens + tokens, [], [], sampling, rng, history.constraint
            )
    if sampling.logprobs is None:
        return Verdict(tokens, fork, [])
    text, used = history.tokens + tokens, _rows_used(job, tokens, fork)
    return Verdict(tokens, fork, [score(logits[row], text[at], at, sampling.logprobs) for row, at in used])


def _shaping(history: History, path: list[int]) -> Question:
    """The adjustments and the mask of the row after the history and `path`."""
    sampling, constraint = history.sampling, history.constraint
    if not (is_adjusted(sampling) or constraint):
        return _GREEDY
    text = history.tokens + path
    adjusted = adjustment(text, sampling) if is_adjusted(sampling) else None
    return Question(adjustment=adjusted, allowed=constraint.bitmask(text) if constraint else None)


def _question(job: Job, path: list[int], rng: np.random.Generator, support: bytes = b"") -> Question:
    question, sampling = _shaping(job.history, path), job.history.sampling
    if sampling.logprobs is not None:
        question = question._replace(alternatives=sampling.logprobs)
    if sampling.greedy:
        return question
    seed = sampling.seed
    key = int(rng.integers(2**63)) if seed is None else race_key(seed, job.settled + len(path))
    draw = Draw(sampling.temperature, sampling.top_p, sampling.top_k, sampling.min_p, key)
    if support and seed is None:
        draw = draw._replace(drafted=job.feed.draft[len(path)], support=support, uniform=rng.random())
    return question._replace(draw=draw)


def _permits(question: Question, token: int) -> bool:
    return question.allowed is None or bool(question.allowed[token // 8] >> token % 8 & 1)


def questions(job: Job, rng: np.random.Generator) -> list[Question]:
    """One a row. A row after a token that the grammar forbids is never reached, so any question will do."""
    feed, history = job.feed, job.history
    prompt = [Question(alternatives=history.sampling.logprobs, given=history.tokens[at]) for at in job.scored]
    if not job.decodes:
        return prompt
    drafted: list[Question] = []
    for depth in range(1 + len(feed.draft)):
        if depth and not _permits(drafted[-1], feed.draft[depth - 1]):
            break
        support = feed.supports[depth] if depth < len(feed.supports) else b""
        drafted.append(_question(job, feed.draft[:depth], rng, support))
    forks = [
        _question(job, [*feed.draft[: fork.depth], fork.token], rng)
        if fork.depth < len(drafted) and _permits(drafted[fork.depth], fork.token)
        else _GREEDY
        for fork in feed.forks
    ]
    return prompt + drafted + [_GREEDY] * (1 + len(feed.draft) - len(drafted)) + forks


def from_answers(job: Job, answers: Sequence[Answer]) -> Verdict:
    feed, chosen = job.feed, [answer.token for answer in answers[len(job.scored) :]]
    tokens, fork = chosen[: 1 + agreement(feed.draft, chosen)], None
    if tokens and (fork := _fork_taken(feed, tokens)) is not None:
        tokens.append(chosen[1 + len(feed.draft) + fork])
    if NO_TOKEN in tokens:
        raise FloatingPointError(NOT_FINITE)
    used = _rows_used(job, tokens, fork) if job.history.sampling.logprobs is not None else []
    return Verdict(
        tokens, fork, [Score(at, answers[row].logprob, list(answers[row].top)) for row, at in used]
    )
