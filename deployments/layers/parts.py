"""Shares the layers of a split model among the verifier and its workers, and builds the pipeline."""

import gc
import logging
import os
import socket
import threading
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import NamedTuple, cast

import psutil

from deployments.layers.remote_worker import Refused, RemoteWorker
from inference.budget import memory_for_layers
from inference.engine_choice import is_tuned
from inference.engines.interface import Engine
from inference.layers.model_layers import ModelLayers
from inference.layers.pipeline import PipelineEngine, RemotePart, SplitVerifier
from inference.layers.trial import DIFFERENT_BITS, time_trial, trial_chunk
from inference.layers.worker import WorkRecord
from inference.loading import load_engine, load_runner
from inference.models.errors import ModelError
from inference.models.network.slices import crossing, sliced, total_width
from protocol.layer_plan import Machine, ranges, share_layers
from protocol.layers import ChunkFields, RunLayers
from protocol.messages import LayersStatus

logger = logging.getLogger(__name__)

_WEIGHT_SHARE = 0.8  # A part's weights may take this share of its memory. The rest is for its KV.
_GIB = 2**30
_POLL_S = 0.1
_SPARE = "the model's layers are all held by other machines"


class _Reference(NamedTuple):
    """The trial pass on the verifier's own machine."""

    hidden: bytes
    seconds: float


class Parts:
    """The machines that may hold a split model. The verifier's own always has the last layers."""

    def __init__(self, model: ModelLayers, node: str) -> None:
        spec = model.spec
        if len(model.cuts) + 1 < max(spec.pipeline_parallel, 2):
            raise ModelError(
                f"{spec.label or spec.model} can be split into at most {len(model.cuts) + 1} parts, since "
                "each needs a layer, and layers that share KV must stay together."
            )
        self.waiting_for = ""  # While `load_verifier` waits for machines, this tells the user which.
        self._model = model
        self._spec = spec
        self._node = node
        self._memory_bytes = memory_for_layers(spec)
        self._closed = threading.Event()
        self._trying = threading.Lock()
        self._reference: _Reference | None = None
        self._slowness: dict[RemoteWorker, float] = {}  # Of each worker that has passed its trial.
        self._refusals: dict[RemoteWorker, str] = {}
        self._parts: list[RemoteWorker] = []
        self._bounds: list[int] = []
        self._last_part: Engine | None = None
        self._pipeline: PipelineEngine | None = None

    # Trials.

    def admit(self, worker: RemoteWorker) -> None:
        """Makes a worker a candidate for a part, once it has passed its trial."""
        try:
            # Another process on the verifier's own node has the same speed and gives the same bits.
            slowness = 1.0 if worker.record.node == self._node else self._try(worker)
        except Refused as refusal:
            self._refuse(worker, refusal)
        else:
            worker.unload(_SPARE if self._pipeline else "the server is still short of machines")
            self._slowness[worker] = slowness

    def _refuse(self, worker: RemoteWorker, refusal: Refused) -> None:
        logger.warning("The machine %s gets no layers: %s.", worker.record.host, refusal)
        worker.unload(f"it is refused, as {refusal}")
        self._refusals[worker] = f"The machine {worker.record.host} can't hold a part, as {refusal}."
        self._slowness.pop(worker, None)

    def _try(self, worker: RemoteWorker) -> float:
        """Runs the trial pass there and here. Returns the worker's time over this machine's."""
        model = self._model
        worker.set_idle("it is loading its layers")
        if model.weight_bytes(0, model.trial.stop) > _WEIGHT_SHARE * worker.memory_bytes:
            raise Refused("it has too little memory")
        loaded = worker.load(model.trial, model.kv_bytes(model.trial, worker.memory_bytes))
        if loaded.is_tuned != is_tuned(self._spec):
            raise Refused("only one of it and the verifier's machine has the tuned path")
        with self._trying:
            self._reference = reference = self._reference or self._run_trial_here()
        chunk = trial_chunk(self._spec.width, worker.capacity.context)
        result = worker.call(RunLayers([cast(ChunkFields, chunk)]), len(reference.hidden)).result()
        if loaded.is_tuned and result.hidden != reference.hidden:
            raise Refused(DIFFERENT_BITS)
        return max(loaded.pass_s / reference.seconds, 0.01)

    def _run_trial_here(self) -> _Reference:
        model, width = self._model, self._spec.width
        kv_mb = model.kv_bytes(model.trial, self._memory_bytes) / 2**20
        engine = load_engine(replace(self._spec, head=None, kv_memory_mb=kv_mb), layers=model.trial)
        seconds = time_trial(engine, sliced(model.network, model.trial), width)
        return _Reference(engine.forward([trial_chunk(width, engine.capacity.context)]).tobytes(), seconds)

    # Planning.

    def _machines(self, workers: Sequence[RemoteWorker]) -> list[Machine]:
        remote = [(worker.memory_bytes, self._slowness[worker]) for worker in workers]
        return [
            Machine(int(_WEIGHT_SHARE * size), slowness)
            for size, slowness in (*remote, (self._memory_bytes, 1.0))
        ]

    def _share(self, workers: Sequence[RemoteWorker]) -> list[int] | None:
        """Returns the bounds of the parts. The last bounds stay if they fit, so no weights have to move."""
        model, machines = self._model, self._machines(workers)
        if len(self._bounds) == len(machines) + 1:
            sizes = [model.weight_bytes(layers.start, layers.stop) for layers in ranges(self._bounds)]
            if all(size <= machine.memory_bytes for size, machine in zip(sizes, machines, strict=True)):
                return self._bounds
        return share_layers(model.cuts, model.count, model.weight_bytes, machines)

    def _in_last_order(self, workers: Sequence[RemoteWorker]) -> list[RemoteWorker]:
        """Keeps each surviving part in its place, and puts the other workers in the places that are free."""
        if len(workers) != len(self._parts):
            return list(workers)
        newcomers = iter(worker for worker in workers if worker not in self._parts)
        return [part if part in workers else next(newcomers) for part in self._parts]

    def _plan(self) -> tuple[list[RemoteWorker], list[int]] | None:
        """Returns the workers and the bounds of the parts, or None if there are too few workers so far.

        Every Ray replica holds a part. Guests are added only until the model fits, the largest first.
        """
        for worker in [*self._slowness, *self._refusals]:
            if worker.is_lost:
                self._slowness.pop(worker, None)
                self._refusals.pop(worker, None)
        for worker, refusal in list(self._refusals.items()):
            if not worker.record.is_guest:
                raise ModelError(refusal)
        candidates = sorted(
            self._slowness.copy(), key=lambda worker: (worker.record.is_guest, -worker.memory_bytes)
        )
        replicas = sum(not worker.record.is_guest for worker in candidates)
        if missing := self._spec.pipeline_parallel - 1 - replicas:
            self.waiting_for = f"It waits for {missing} of its {self._spec.pipeline_parallel} parts to start."
            return None
        for count in range(max(replicas, 1), len(candidates) + 1):
            workers = self._in_last_order(candidates[:count])
            if bounds := self._share(workers):
                return workers, bounds
        self.waiting_for = self._shortfall(candidates)
        return None

    def _shortfall(self, workers: Sequence[RemoteWorker]) -> str:
        """Says how much memory is missing. Raises ModelError if no guest could bring it."""
        model = self._model
        total = model.weight_bytes(0, model.count)
        room = sum(machine.memory_bytes for machine in self._machines(workers))
        # Layers can't be divided, so even a small shortfall takes a machine with room for the trial's.
        needed = max(total - room, model.weight_bytes(0, model.trial.stop)) / _WEIGHT_SHARE
        machines = f"its {len(workers) + 1} machines have" if workers else "this machine has"
        sizes = (
            f"The weights of {self._spec.label or self._spec.model} need {total / _GIB:,.2f} GiB, "
            f"and {machines} room for {room / _GIB:,.2f} GiB of them."
        )
        if not self._spec.trusts_guests:
            raise ModelError(f"{sizes} Raise verify.pipeline_parallel, or take a smaller dtype or model.")
        return f"{sizes} It waits for guests with {needed / _GIB:,.2f} GiB more of free memory."

    # The pipeline.

    def _kv_bytes(self, layers: range, memory_bytes: int) -> int:
        if self._spec.kv_memory_mb is not None:
            return int(self._spec.kv_memory_mb * 2**20)
        return self._model.kv_bytes(layers, memory_bytes)

    def _load_part(self, worker: RemoteWorker, layers: range) -> RemotePart:
        if worker.record.layers != layers:
            worker.set_idle("it is loading its layers")
            try:
                worker.load(layers, self._kv_bytes(layers, worker.memory_bytes))
            except Refused as refusal:
                self._refuse(worker, refusal)
                raise ModelError(self._refusals[worker]) from None
        return RemotePart(worker, total_width(crossing(self._model.network, layers.stop)))

    def _load_last_part(self, layers: range, is_unchanged: bool) -> Engine:
        if not (self._last_part and is_unchanged):
            self._last_part = None
            gc.collect()  # The trial's layers and any old ones are freed first.
            kv_mb = self._kv_bytes(layers, self._memory_bytes) / 2**20
            self._last_part = load_engine(replace(self._spec, kv_memory_mb=kv_mb), layers=layers)
        return self._last_part

    def load_verifier(self) -> SplitVerifier:
        """Waits for enough machines, and has each load its layers. After a loss, the others keep theirs."""
        if self._pipeline:  # Its verifier has stopped, and nothing more of its work may reach the workers.
            self._pipeline.close()
            self._pipeline = None
        for worker in self._parts:
            worker.set_idle("another part is missing")
        while not (plan := self._plan()):
            if self._closed.wait(_POLL_S):
                raise ModelError("The verifier has stopped.")
        try:
            return self._assemble(*plan)
        finally:
            self.waiting_for = ""

    def _assemble(self, workers: list[RemoteWorker], bounds: list[int]) -> SplitVerifier:
        self.waiting_for = "Its parts are loading their layers."
        is_unchanged = bounds[-2:] == self._bounds[-2:]
        self._parts, self._bounds = workers, bounds
        *remote_layers, last_layers = ranges(self._bounds)
        with ThreadPoolExecutor(len(self._parts)) as pool:
            loading = pool.map(self._load_part, self._parts, remote_layers)
            last_part = self._load_last_part(last_layers, is_unchanged)
            remote_parts = list(loading)

        model = self._model
        weight_share = model.weight_bytes(last_layers.start, model.count) / model.weight_bytes(0, model.count)
        pipeline = PipelineEngine(
            remote_parts, last_part, self._own_record(last_part, last_layers), weight_share
        )
        for index, worker in enumerate(self._parts):
            worker.record.name, worker.record.is_part = f"part-{index + 1}", True
            worker.status = lambda index=index: pipeline.statuses()[index]  # type: ignore[misc]
        for worker in set(self._slowness) - set(self._parts):
            worker.record.is_part = False
            worker.unload(_SPARE)
        self._pipeline = pipeline
        return SplitVerifier(load_runner(self._spec, pipeline))

    def _own_record(self, engine: Engine, layers: range) -> WorkRecord:
        return WorkRecord(
            name=f"part-{len(self._parts) + 1}",
            is_guest=False,
            node=self._node,
            host=socket.gethostname(),
            pid=os.getpid(),
            model_layers=self._model.count,
            is_part=True,
            layers=layers,
            engine=engine.description,
            memory_bytes=psutil.Process().memory_info().rss,
        )

    @property
    def is_broken(self) -> bool:
        return any(worker.is_lost for worker in self._parts)

    def wait_until_broken(self) -> str:
        """Waits until a part is lost, and returns a sentence that says which and why."""
        wait([worker.lost for worker in self._parts], return_when=FIRST_COMPLETED)
        return f"{next(worker for worker in self._parts if worker.is_lost).lost_error()}."

    def statuses(self) -> list[LayersStatus]:
        pipeline = self._pipeline
        return pipeline.statuses() if pipeline else []

    def close(self) -> None:
        self._closed.set()
