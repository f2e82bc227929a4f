"""What the draft and verify stages share: taking calls, and keeping one failure to itself."""

import logging
import time
from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

from msgspec.structs import replace

from inference.cache.runner import History, Runner
from inference.sampler.grammar import Grammars
from protocol import DraftCall, DraftFeed, Outcome, Reply, VerifyCall, VerifyFeed

logger = logging.getLogger(__name__)
Call = TypeVar("Call", DraftCall, VerifyCall)


class Stage(ABC, Generic[Call]):
    def __init__(self, runner: Runner | None) -> None:
        self.runner = runner
        self.grammars: Grammars | None = None  # for its model's tokenizer
        self.histories: dict[int, History] = {}
        self._batch_failures = 0

    @abstractmethod
    def _answer(self, call: Call) -> list[Outcome]:
        """Every feed's base is known. May be repeated with the same feeds."""

    def _knows(self, feed: DraftFeed | VerifyFeed) -> bool:
        if feed.sampling is not None and feed.sequence not in self.histories:
            grammars = self.grammars if feed.sampling.grammar else None
            constraint = grammars.constraint(feed.sampling) if grammars else None
            self.histories[feed.sequence] = History(feed.sampling, constraint=constraint)
        history = self.histories.get(feed.sequence)
        return history is not None and feed.base <= len(history.tokens)

    def handle(self, call: Call) -> Reply:
        began = time.perf_counter()
        missing = [feed.sequence for feed in call.feeds if not self._knows(feed)]
        feeds: list[Any] = [feed for feed in call.feeds if feed.sequence not in missing]
        batch = replace(call, feeds=feeds)
        if self.runner:
            self.runner.take_cores(call.alone)
        try:
            outcomes = self._answer(batch) if feeds else []
        except Exception as error:
            outcomes, failed = self._answer_singly(batch)
            if not failed:
                self._report_batch_failure(len(feeds), error)
            return Reply(time.perf_counter() - began, outcomes, missing, failed, retried_singly=not failed)
        return Reply(time.perf_counter() - began, outcomes, missing)

    def _answer_singly(self, call: Call) -> tuple[list[Outcome], dict[int, str]]:
        outcomes, failed = [], {}
        for feed in call.feeds:
            try:
                outcomes += self._answer(replace(call, feeds=[feed]))
            except Exception as error:
                logger.exception("Sequence %d failed", feed.sequence)
                failed[feed.sequence] = f"{type(error).__name__}: {error}"
        self.release(list(failed))
        return outcomes, failed

    def _report_batch_failure(self, sequences: int, error: Exception) -> None:
        """It may happen in every round, so only the first, second, fourth and so on are logged."""
        self._batch_failures += 1
        if self._batch_failures.bit_count() == 1:
            message = "A batch of %d sequences failed, and each passed alone. That makes %d such batches."
            logger.error(message, sequences, self._batch_failures, exc_info=error)

    def release(self, sequences: list[int]) -> None:
        for sequence in sequences:
            if (history := self.histories.pop(sequence, None)) and self.runner:
                self.runner.truncate(history, 0)

    @property
    def kv_used(self) -> float:
        return 1 - len(self.runner.pool.free) / len(self.runner.pool.users) if self.runner else 0.0
