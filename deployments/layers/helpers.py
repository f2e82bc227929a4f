"""Gives layers to the helpers of a verifier that has the whole model, once it has checked their results."""

import logging
import secrets
import time
from concurrent.futures import wait
from functools import cache, partial
from typing import cast

import numpy as np

from deployments.layers.remote_worker import Refused, RemoteWorker
from deployments.link import HEARTBEAT_S
from inference.engines.batch import STEP
from inference.engines.cpu.engine import CpuEngine
from inference.layers.helped_verifier import HelpedVerifier
from inference.layers.helper import Helper
from inference.layers.model_layers import ModelLayers
from inference.layers.partial_passes import Cut, EarlyLayers
from inference.layers.trial import DIFFERENT_BITS, trial_chunk
from protocol.layer_plan import LONG_PROMPT_CHUNK, LONG_PROMPT_TOKENS, HelperCosts, plan_helper
from protocol.layers import ChunkFields, ReadAhead
from protocol.messages import Sampling

logger = logging.getLogger(__name__)

_WEIGHT_SHARE = 0.5  # A helper's weights may take this share of the memory that it offers.
# A helper loads the layers that it would need if it were this much faster. The planner can then follow a
# change in either machine's speed without another download.
_HEADROOM = 1.3
_WORTH_A_RELOAD = 1.08  # More layers must promise this much more than those that a helper has.
_TRIALS = 2  # The first pass also pages the memory in, so each machine is timed on the faster of two.


class Helpers:
    """Tries each worker on a few layers, and then gives it as many as would pay."""

    def __init__(self, verifier: HelpedVerifier, model: ModelLayers) -> None:
        self._verifier = verifier
        self._model = model
        self._engine = cast(CpuEngine, verifier.runner.engine)
        self._cut_at = cache(partial(Cut, self._engine))

    def admit(self, worker: RemoteWorker) -> None:
        """Keeps a worker as a helper until it is lost or refused."""
        try:
            cuts = self._affordable_cuts(worker)
            end = self._model.trial.stop
            while True:
                helper = self._load_and_check(worker, end)
                end = self._use_until_outgrown(worker, helper, cuts)
        except Refused as refusal:
            logger.warning("%s on %s gets no layers: %s.", worker.record.name, worker.record.host, refusal)
            worker.unload(f"it is refused, as {refusal}")

    def _affordable_cuts(self, worker: RemoteWorker) -> list[int]:
        model = self._model
        if self._engine.uses_amx:
            raise Refused("the verifier uses AMX, whose results no other instruction set gives")
        if not model.cuts:
            raise Refused("the model's layers share their KV, so it can't be cut")
        cuts = [
            cut for cut in model.cuts if model.weight_bytes(0, cut) <= _WEIGHT_SHARE * worker.memory_bytes
        ]
        if model.trial.stop not in cuts:
            raise Refused("it has too little memory")
        return cuts

    def _load_and_check(self, worker: RemoteWorker, end: int) -> Helper:
        """Has the worker load the first layers, and compares its work on them with the verifier's own."""
        layers = range(end)
        worker.set_idle("it is loading its layers")
        if not worker.load(layers, self._model.kv_bytes(layers, worker.memory_bytes)).is_tuned:
            raise Refused("its processor lacks the tuned path, which needs ARM64 or AVX2")
        cut = self._cut_at(end)
        context = min(worker.capacity.context, self._engine.capacity.context)
        chunk = trial_chunk(self._model.spec.width, context)
        count = len(chunk.tokens)
        server_times, helper_times = [], []
        for _ in range(_TRIALS):
            call = ReadAhead(cast(ChunkFields, chunk), end, wants_result=True)
            result = worker.call(call, count * cut.hidden_bytes, count * cut.kv_bytes).result()
            expected, seconds = self._run_here(cut, list(chunk.tokens))
            if (result.hidden, result.kv) != (expected.hidden.tobytes(), expected.kv.tobytes()):
                raise Refused(DIFFERENT_BITS)
            server_times.append(seconds / (count * end))
            helper_times.append(result.seconds / (count * end))
        cuts = [self._cut_at(layer) for layer in self._model.cuts if layer <= end]
        return Helper(worker, self._verifier.runner, cuts, min(server_times), min(helper_times))

    def _run_here(self, cut: Cut, tokens: list[int]) -> tuple[EarlyLayers, float]:
        """Runs the layers before a cut between two of the verifier's passes. Also returns the time taken."""
        runner = self._verifier.runner
        with self._verifier.turn:
            # The salt keeps this KV, which the later layers lack, from ever being found in the prefix cache.
            row = runner.add_row(Sampling(cache_salt=secrets.token_bytes()), tokens)
            try:
                began = time.perf_counter()
                early = runner.compute(np.array([(row, 0, len(tokens), 0, 0)], STEP), cut.run_before)
                return early, time.perf_counter() - began
            finally:
                runner.remove(row)

    def _use_until_outgrown(self, worker: RemoteWorker, helper: Helper, cuts: list[int]) -> int:
        """Lets the verifier use a helper until more layers would clearly pay. Returns how many to load."""
        if end := _better_end(helper, cuts):
            return end
        verifier = self._verifier
        verifier.helpers.append(helper)
        worker.status = partial(verifier.status_of, helper)
        try:
            while not (end := _better_end(helper, cuts)) or helper.jobs:
                if wait([worker.lost], HEARTBEAT_S).done:
                    raise worker.lost_error()
            return end
        finally:
            verifier.retire(helper)


def _better_end(helper: Helper, cuts: list[int]) -> int | None:
    """Returns the number of layers to load in place of the helper's, or None if more would not pay."""

    def plan(costs: HelperCosts) -> tuple[int, float]:
        return plan_helper(costs, cuts, LONG_PROMPT_TOKENS, LONG_PROMPT_CHUNK)

    costs = helper.costs
    cut, gain = plan(costs)
    if gain < _WORTH_A_RELOAD * helper.plan().gain:
        return None
    cut_with_headroom, _ = plan(costs._replace(helper_s=costs.helper_s / _HEADROOM))
    return max(cut, cut_with_headroom)
