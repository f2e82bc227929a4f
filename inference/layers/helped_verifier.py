"""A verifier that has the whole model, and lets a helper run the first layers of its prompts."""

import time

from msgspec import structs

from inference.cache.model_runner import ModelRunner
from inference.engines.batch import Batch
from inference.layers.helper import Helper
from inference.sampler import host_sampler
from inference.sampler.metadata import SamplerOutput, SamplingMetadata
from inference.verifier.verifier import Verifier
from protocol.messages import LayersStatus, StageReply, VerifyCall

# A helper is replaced only by one that promises this much more, since it has the recent prompts' KV.
_WORTH_A_CHANGE = 1.1


class HelpedVerifier(Verifier):
    """Uses the best of its helpers. The others stand by, and take over if it leaves or slows down.

    One helper at its best cut already keeps up with the verifier on any number of prompts.
    """

    def __init__(self, runner: ModelRunner) -> None:
        super().__init__(runner)
        self.helpers: list[Helper] = []  # The links' threads add these.
        self._active: Helper | None = None
        self._was_helped = False

    def status_of(self, helper: Helper) -> LayersStatus:
        active = self._active
        return helper.status(stands_by=bool(active and active is not helper and not active.worker.is_lost))

    def retire(self, helper: Helper) -> None:
        """Stops using a helper. Once this returns, it is sent no more calls. Any thread may call this."""
        with self.turn:
            self.helpers.remove(helper)
            if self._active is helper:
                self._active = None

    def _choose_helper(self) -> Helper | None:
        active = self._active
        if active and active.jobs and not active.worker.is_lost:
            return active
        helpers = [helper for helper in list(self.helpers) if not helper.worker.is_lost]

        def merit(helper: Helper) -> tuple[float, bool]:
            plan = helper.plan()
            bonus = _WORTH_A_CHANGE if helper is active and plan.cut else 1
            return plan.gain * bonus, helper.is_due_for_timing

        return max(helpers, key=merit, default=None)

    def _has_prompt_to_read(self, batch: Batch) -> bool:
        steps = batch.steps
        return bool((steps["start"] + steps["count"] < self.input_batch.rows["length"][steps["row"]]).any())

    def _run_pass(self, batch: Batch, metadata: SamplingMetadata) -> SamplerOutput:
        is_reading = self._active and self._active.jobs
        if not is_reading and not (self.helpers and self._has_prompt_to_read(batch)):
            return super()._run_pass(batch, metadata)
        self._active = helper = self._choose_helper()
        if not helper:
            return super()._run_pass(batch, metadata)

        began = time.perf_counter()
        helper.advance(batch)
        cut, helped = helper.arrived(batch)
        logits = cut.forward(batch, helped) if helped else self.runner.engine.forward(batch)
        self._was_helped |= bool(helped)
        if any(row in helper.jobs for row in batch.steps["row"].tolist()):
            helped_work = cut.layer * sum(len(early.hidden) for early in helped.values())
            helper.count_pass(len(batch.rows.tokens), helped_work, time.perf_counter() - began)
        return host_sampler.decide(logits, metadata)

    def handle(self, call: VerifyCall) -> StageReply:
        self._was_helped = False
        reply = super().handle(call)
        return structs.replace(reply, overlapped=True) if self._was_helped else reply

    def release(self, sequences: list[int]) -> None:
        for sequence in sequences:
            if self._active and sequence in self.rows:
                self._active.end_job(self.rows[sequence])
        super().release(sequences)
