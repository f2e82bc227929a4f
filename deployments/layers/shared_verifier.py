"""Sets up a verifier whose layers other machines run: as helpers if the model fits here, or else as parts."""

import threading
from collections.abc import Sequence
from typing import Any

from deployments.layers.helpers import Helpers
from deployments.layers.parts import Parts
from deployments.layers.remote_worker import RemoteWorker
from deployments.layers.sources import LocateWorker, WorkerSources
from deployments.link import Address
from inference.engine_choice import is_tuned, refuse_what_needs_the_tuned_path
from inference.engines.memory import usable_memory
from inference.layers.helped_verifier import HelpedVerifier
from inference.layers.model_layers import ModelLayers
from inference.loading import load_engine, load_runner, load_verifier
from inference.models.errors import ModelError
from inference.spec import StageSpec
from inference.stage import Stage
from inference.verifier.verifier import Verifier
from protocol.messages import LayersStatus


class SharedVerifier:
    """Finds a verifier's workers, and loads the kind of verifier that can use them."""

    def __init__(self, spec: StageSpec, host: str, node: str, replicas: Sequence[LocateWorker]) -> None:
        """`replicas` are the other parts under `pipeline_parallel`, and else the helpers on SBS nodes."""
        self.parts: Parts | None = None
        self.guest_address: Address | None = None
        self.awaits_guests = False
        self._spec = spec
        self._sources: WorkerSources | None = None
        self._helpers: Helpers
        self._is_loaded = threading.Event()
        if not is_tuned(spec):
            refuse_what_needs_the_tuned_path(spec)
            if spec.pipeline_parallel == 1:
                return  # Only the tuned path takes helpers, so the SBS nodes just draft.

        self._model = model = ModelLayers(spec)
        too_large = spec.trusts_guests and model.weight_bytes(0, model.count) > usable_memory()
        if spec.pipeline_parallel > 1 or too_large:
            if spec.prefix_cache_dir:
                raise ModelError("verify.prefix_cache_dir can't be used for a model that is split.")
            self.parts = Parts(model, node)
            self.awaits_guests = spec.trusts_guests
        self._sources = WorkerSources(model, self.parts.admit if self.parts else self._admit_helper)
        if not too_large or spec.pipeline_parallel > 1:
            self._sources.follow(replicas, have_the_model=spec.pipeline_parallel > 1)
        if spec.trusts_guests:
            self.guest_address = self._sources.accept_guests(host)

    def load(self) -> Verifier:
        if self.parts:
            return self.parts.load_verifier()
        if not self._sources:
            return load_verifier(self._spec)
        return HelpedVerifier(load_runner(self._spec, load_engine(self._spec)))

    def take_helpers(self, verifier: Stage[Any]) -> None:
        """Starts to admit helpers. That waits until the verifier has been timed, which overwrites its KV."""
        if isinstance(verifier, HelpedVerifier):
            self._helpers = Helpers(verifier, self._model)
            self._is_loaded.set()

    def _admit_helper(self, worker: RemoteWorker) -> None:
        self._is_loaded.wait()
        self._helpers.admit(worker)

    def statuses(self) -> list[LayersStatus]:
        """Returns the status of each part in order, and then that of each other worker."""
        workers = list(self._sources.workers) if self._sources else []
        others = [worker.status() for worker in workers if not worker.record.is_part]
        return [*self.parts.statuses(), *others] if self.parts else others

    def close(self) -> None:
        if self.parts:
            self.parts.close()
        if self._sources:
            self._sources.close()
