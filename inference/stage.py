"""What the draft and verify stages share: taking calls, and keeping one failure to itself."""

import logging
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from inference.cache.input_batch import InputBatch
from inference.cache.model_runner import ModelRunner
from inference.engines.interface import EngineLost
from inference.engines.profiling import calibrate_once
from inference.models.errors import WeightsChanged
from inference.sampler.grammar import GrammarError, Grammars, MaskBudget
from inference.sampler.logits_processors import LogitsProcessors
from protocol.messages import (
    CLIENT_ERROR_PREFIX,
    DraftCall,
    DraftSequence,
    ModelOutput,
    PassSize,
    Sampling,
    StageReply,
    VerifyCall,
    VerifySequence,
)

logger = logging.getLogger(__name__)
Call = TypeVar("Call", DraftCall, VerifyCall)
_WARM_UP = -1  # a sequence that no controller has
# Between them these call every kernel.
_WARM_UP_SAMPLINGS = (Sampling(frequency_penalty=1.0, logprobs=1), Sampling(), Sampling())


class History(NamedTuple):
    sampling: Sampling
    tokens: list[int]
    computed: int


class Stage(ABC, Generic[Call]):
    def __init__(self, runner: ModelRunner | None, rng: np.random.Generator | None = None) -> None:
        self.runner, self.rng = runner, rng or np.random.default_rng()
        self.table = runner.table if runner else InputBatch()
        self.logits_processors = LogitsProcessors(self.table)
        self.grammars: Grammars | None = None  # for its model's tokenizer
        self.rows: dict[int, int] = {}  # each sequence's row in the table
        self._batch_failures = 0
        self.turn = threading.Lock()  # held for a call or a release. A draft head has its verifier's

    @abstractmethod
    def _answer(self, call: Call) -> list[ModelOutput]:
        """Every feed's base is known. May be repeated with the same feeds."""

    def _trial(self, sequence: int, sampling: Sampling) -> Call | None:
        """The smallest call that starts this sequence."""
        return None

    def time_calls(self, width: int) -> list[tuple[PassSize, float]]:
        """What calls of several sizes take, if it has a model. This also loads its kernels."""
        samples = calibrate_once(self.runner.engine, width) if self.runner else []
        least_s = math.inf
        for sampling in _WARM_UP_SAMPLINGS:
            if call := self._trial(_WARM_UP, sampling):
                least_s = min(least_s, self.handle(call).seconds)
                self.release([_WARM_UP])
        # The first sample is the pass of that smallest call. The rest of its time goes with every call.
        around_s = max(least_s - samples[0][1], 0) if samples and least_s < math.inf else 0
        return [(size, seconds + around_s) for size, seconds in samples]

    def _entropy(self) -> np.uint64:
        """For the draws of one pass's sequences that have no seed."""
        return np.uint64(self.rng.bit_generator.random_raw())

    def _add(self, sequence: int, sampling: Sampling) -> int:
        self.rows[sequence] = row = self.table.add(sampling)
        constraint = self.grammars.constraint(sampling) if self.grammars and sampling.grammar else None
        self.logits_processors.add(row, sampling, constraint)
        return row

    def _missing(self, feeds: Sequence[DraftSequence | VerifySequence]) -> list[int]:
        rows = self.rows
        for feed in feeds:
            if feed.sampling is not None and feed.sequence not in rows:
                self._add(feed.sequence, feed.sampling)
        lengths = self.table.rows["length"].tolist()
        return [f.sequence for f in feeds if f.sequence not in rows or f.base > lengths[rows[f.sequence]]]

    def handle(self, call: Call) -> StageReply:
        began = time.perf_counter()
        missing, self.logits_processors.budget = self._missing(call.scheduled), MaskBudget()
        feeds: list[Any] = (
            [f for f in call.scheduled if f.sequence not in missing] if missing else call.scheduled
        )
        batch = replace(call, scheduled=feeds)
        if self.runner:
            self.runner.take_cores(call.alone)
        try:
            outcomes = self._answer(batch) if feeds else []
        except WeightsChanged as error:
            raise EngineLost(str(error)) from None
        except Exception as error:
            outcomes, failed = self._answer_singly(batch)
            if not failed:
                self._report_batch_failure(len(feeds), error)
            return StageReply(
                time.perf_counter() - began, outcomes, missing, failed, retried_singly=not failed
            )
        return StageReply(time.perf_counter() - began, outcomes, missing)

    def _answer_singly(self, call: Call) -> tuple[list[ModelOutput], dict[int, str]]:
        outcomes, failed = [], {}
        for feed in call.scheduled:
            try:
                outcomes += self._answer(replace(call, scheduled=[feed]))
            except GrammarError as error:
                failed[feed.sequence] = f"{CLIENT_ERROR_PREFIX}{error}"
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
            if (row := self.rows.pop(sequence, None)) is not None:
                self.logits_processors.remove(row)
                (self.runner or self.table).remove(row)

    @property
    def histories(self) -> dict[int, History]:
        """A copy of what it holds, by sequence."""
        table = self.table
        return {
            sequence: History(table.samplings[row], table.history(row), int(table.rows[row]["computed"]))
            for sequence, row in self.rows.items()
        }

    def history_since(self, sequence: int, position: int) -> list[int] | None:
        """None if it does not have the sequence."""
        row = self.rows.get(sequence)
        return None if row is None else self.table.history(row, position)

    @property
    def kv_used(self) -> float:
        return 1 - len(self.runner.pool.free) / len(self.runner.pool.users) if self.runner else 0.0
