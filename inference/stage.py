"""The base class of the draft and verify stages. It handles calls, and isolates a sequence that fails."""

import logging
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from inference import precompile
from inference.cache.input_batch import InputBatch
from inference.cache.model_runner import ModelRunner
from inference.engines.interface import EngineLost
from inference.engines.profiling import calibrate_once
from inference.models.errors import WeightsChanged
from inference.sampler.grammar import GrammarError, Grammars, MaskBudget
from inference.sampler.host_sampler import warm_up_masks
from inference.sampler.logits_processors import LogitsProcessors
from protocol.messages import (
    CLIENT_ERROR_PREFIX,
    Capacity,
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
_WARM_UP_SEQUENCE = -1  # No controller uses this id.
# Calls with these settings run every kernel at least once.
_WARM_UP_SAMPLINGS = (Sampling(frequency_penalty=1.0, logprobs=1), Sampling(), Sampling())


class History(NamedTuple):
    """A copy of what a stage holds for one sequence."""

    sampling: Sampling
    tokens: list[int]
    computed: int  # the number of tokens that have KV


class Stage(ABC, Generic[Call]):
    """Holds the state of the running sequences, and executes the controller's calls on them.

    A drafter that only copies tokens has no model, and so no `runner`.
    """

    KERNELS: ClassVar[precompile.Group | None] = None  # the group that has the stage's own kernels

    def __init__(self, runner: ModelRunner | None, rng: np.random.Generator | None = None) -> None:
        self.runner = runner
        self.rng = rng or np.random.default_rng()
        self.input_batch = runner.input_batch if runner else InputBatch()
        self.logits_processors = LogitsProcessors(self.input_batch)
        self.grammars: Grammars | None = None  # compiles grammars for the model's tokenizer
        self.rows: dict[int, int] = {}  # each sequence's row in the input batch
        self._batch_failures = 0
        # The caller holds this lock during a call or a release. A draft head shares its verifier's lock.
        self.turn = threading.Lock()

    @abstractmethod
    def _execute(self, call: Call) -> list[ModelOutput]:
        """Runs a call in which the stage has the prefix that every sequence builds on.

        Running the same sequences again must be safe, because a batch that fails is retried.
        """

    def _warm_up_call(self, sequence: int, sampling: Sampling) -> Call | None:
        """Returns the smallest call that starts a sequence, or None if the stage needs no warm-up."""
        return None

    def warm_up(self) -> float:
        """Runs each kernel once, so that no request waits for one. Returns the shortest call's time."""
        if self.runner:
            warm_up_masks()
        smallest_call_s = math.inf
        for sampling in _WARM_UP_SAMPLINGS:
            if call := self._warm_up_call(_WARM_UP_SEQUENCE, sampling):
                smallest_call_s = min(smallest_call_s, self.handle(call).seconds)
                self.release([_WARM_UP_SEQUENCE])
        return smallest_call_s

    def time_calls(self, width: int) -> list[tuple[PassSize, float]]:
        """Loads the kernels, and returns the seconds that calls of several sizes take.

        The list is empty if the stage has no model.
        """
        if self.KERNELS:
            precompile.wait_for(self.KERNELS)
        samples = calibrate_once(self.runner.engine, width) if self.runner else []
        smallest_call_s = self.warm_up()
        if not samples or smallest_call_s == math.inf:
            return list(samples)
        # The first sample is the forward pass of the smallest call. The rest of that call's time is host
        # overhead, which every call pays.
        _, smallest_pass_s = samples[0]
        overhead_s = max(smallest_call_s - smallest_pass_s, 0)
        return [(size, seconds + overhead_s) for size, seconds in samples]

    def _entropy(self) -> np.uint64:
        """Returns random bits for one pass. They stand in for the seed of any sequence that has none."""
        return np.uint64(self.rng.bit_generator.random_raw())

    def _add_sequence(self, sequence: int, sampling: Sampling) -> None:
        row = self.input_batch.add(sampling)
        self.rows[sequence] = row
        constraint = self.grammars.constraint(sampling) if self.grammars and sampling.grammar else None
        self.logits_processors.add(row, sampling, constraint)

    def _add_new_sequences(self, sequences: Sequence[DraftSequence | VerifySequence]) -> None:
        """Adds each unknown sequence that comes with sampling settings, as it does in its first call."""
        for item in sequences:
            if item.sampling is not None and item.sequence not in self.rows:
                self._add_sequence(item.sequence, item.sampling)

    def _missing(self, sequences: Sequence[DraftSequence | VerifySequence]) -> list[int]:
        """Returns the ids of the sequences that build on a prefix which this stage does not have."""
        rows = self.rows
        lengths = self.input_batch.rows["length"].tolist()
        return [
            item.sequence
            for item in sequences
            if item.sequence not in rows or item.base > lengths[rows[item.sequence]]
        ]

    def handle(self, call: Call) -> StageReply:
        """Runs one call. If the batch raises, each sequence is retried alone, so only the faulty ones fail.

        Raises EngineLost if the model's files have changed since they were loaded.
        """
        began = time.perf_counter()
        self._add_new_sequences(call.scheduled)
        missing = self._missing(call.scheduled)
        self.logits_processors.budget = MaskBudget()
        runnable: list[Any] = call.scheduled
        if missing:
            runnable = [item for item in runnable if item.sequence not in missing]
        runnable_call = replace(call, scheduled=runnable)
        if self.runner:
            self.runner.set_threads(call.alone)
        try:
            outputs = self._execute(runnable_call) if runnable else []
        except WeightsChanged as error:
            raise EngineLost(str(error)) from None
        except Exception as error:
            outputs, failed = self._execute_singly(runnable_call)
            if not failed:
                self._report_batch_failure(len(runnable), error)
            seconds = time.perf_counter() - began
            return StageReply(seconds, outputs, missing, failed, retried_singly=not failed)
        return StageReply(time.perf_counter() - began, outputs, missing)

    def _execute_singly(self, call: Call) -> tuple[list[ModelOutput], dict[int, str]]:
        """Runs each sequence alone, and releases those that fail. Returns the outputs and the failures."""
        outputs = []
        failed = {}
        for item in call.scheduled:
            try:
                outputs += self._execute(replace(call, scheduled=[item]))
            except GrammarError as error:
                failed[item.sequence] = f"{CLIENT_ERROR_PREFIX}{error}"
            except Exception as error:
                logger.exception("Sequence %d failed", item.sequence)
                failed[item.sequence] = f"{type(error).__name__}: {error}"
        self.release(list(failed))
        return outputs, failed

    def _report_batch_failure(self, sequences: int, error: Exception) -> None:
        """Logs the first, second, fourth and so on of these failures, as there may be one in every round."""
        self._batch_failures += 1
        if self._batch_failures.bit_count() == 1:
            message = "A batch of %d sequences failed, and each passed alone. That makes %d such batches."
            logger.error(message, sequences, self._batch_failures, exc_info=error)

    def release(self, sequences: list[int]) -> None:
        """Forgets these sequences and frees their KV blocks. Unknown ids are ignored."""
        for sequence in sequences:
            row = self.rows.pop(sequence, None)
            if row is None:
                continue
            self.logits_processors.remove(row)
            self._remove_row(row)

    def _remove_row(self, row: int) -> None:
        if self.runner:
            self.runner.remove(row)
        else:
            self.input_batch.remove(row)

    @property
    def capacity(self) -> Capacity:
        """What a stage that has a model can hold, in the tokens that the controller counts."""
        assert self.runner
        return self.runner.engine.capacity

    @property
    def histories(self) -> dict[int, History]:
        """A copy of what the stage holds, by sequence id."""
        batch = self.input_batch
        return {
            sequence: History(batch.samplings[row], batch.history(row), int(batch.rows[row]["computed"]))
            for sequence, row in self.rows.items()
        }

    def history_since(self, sequence: int, position: int) -> list[int] | None:
        """Returns a sequence's tokens from `position` on, or None if the stage does not have the sequence."""
        row = self.rows.get(sequence)
        return None if row is None else self.input_batch.history(row, position)

    @property
    def kv_used(self) -> float:
        """The fraction of the KV blocks that sequences are using."""
        if not self.runner:
            return 0.0
        return 1 - len(self.runner.pool.free) / len(self.runner.pool.ref_counts)
