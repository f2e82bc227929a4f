"""Loads a stage and any draft head, serves them, and loads them again whenever that becomes possible."""

import gc
import logging
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from deployments.link import Address
from deployments.stage_server import StageServer
from inference import precompile
from inference.engines.interface import EngineLost
from inference.models.errors import ModelError
from inference.models.sources.resolve import LOOKUP
from inference.sampler.stage_grammars import with_grammars
from inference.spec import StageSpec
from policies.state.lane import StageName

if TYPE_CHECKING:
    from deployments.layers.shared_verifier import SharedVerifier
    from deployments.layers.sources import LocateWorker

logger = logging.getLogger(__name__)
_LOAD_RETRY_S = 2.0


def _stage_loader(name: StageName, spec: StageSpec) -> Callable[[], Any]:
    """Returns a function that loads the stage."""
    if spec.model == LOOKUP:  # A lookup drafter has no model, so it need not import the engines.
        from inference.drafter.drafter import Drafter

        return partial(Drafter, None, recall=spec.recall)
    from inference.loading import load_drafter, load_verifier

    return partial(load_drafter if name == "draft" else load_verifier, spec)


def _head_loader(spec: StageSpec, verifier: Any) -> Callable[[], Any]:
    """Returns a function that loads the verifier's draft head."""
    from inference.loading_heads import load_head

    return partial(load_head, spec, verifier)


class StageHost:
    """Hosts a drafter or a verifier. A verifier's host also serves any draft head, as a second stage."""

    def __init__(
        self, name: StageName, spec: StageSpec, host: str, node: str, workers: Sequence["LocateWorker"] = ()
    ) -> None:
        """Loads nothing yet. `workers` are a verifier's other parts if it is split, and else its helpers."""
        self.server: StageServer | None = None
        self.head_server: StageServer | None = None
        self._name = name
        self._spec = spec
        self._host = host
        self._node = node
        self._workers = workers
        self._shared: SharedVerifier | None = None
        self._problem = "It is loading."
        self._closed = threading.Event()

    def start(self, may_retry: Callable[[], bool] = lambda: False) -> None:
        """Loads the stage. A ModelError is raised, unless `may_retry()` says to try on in the background.

        A verifier that needs guests to hold its layers is only loaded in the background.
        """
        precompile.start([precompile.DRAFTER if self._name == "draft" else precompile.VERIFIER])
        try:
            self._find_workers()
            if not (self._shared and self._shared.awaits_guests):
                self._load()
        except ModelError as error:
            if not may_retry():
                self.close()
                raise
            self._problem = str(error)
        except (EngineLost, ConnectionError) as error:  # A part was lost while the others were loading.
            self._problem = str(error)
        threading.Thread(target=self._keep_loaded, daemon=True).start()

    def _find_workers(self) -> None:
        if not self._shared and (self._workers or self._spec.trusts_guests):
            from deployments.layers.shared_verifier import SharedVerifier

            self._shared = SharedVerifier(self._spec, self._host, self._node, self._workers)

    def _start_server(self, load: Callable[[], Any], **options: Any) -> StageServer:
        spec = self._spec
        return StageServer(
            partial(with_grammars, spec, load), self._host, self._node, spec.model_width, **options
        )

    def _load(self) -> None:
        """Loads the stage and any draft head, and starts their servers."""
        if shared := self._shared:
            server = self._start_server(shared.load, workers=shared.statuses)
        else:
            server = self._start_server(_stage_loader(self._name, self._spec))
        try:
            if self._spec.head:
                self.head_server = self._start_server(_head_loader(self._spec, server.stage))
        except BaseException:
            server.close()
            raise
        if shared:
            shared.take_helpers(server.stage)
        self.server = server
        gc.freeze()  # Otherwise a full collection would walk all of torch's objects in the middle of a round.

    def _keep_loaded(self) -> None:
        """Tries to load the stage until that works. A split verifier is loaded again after each loss."""
        while not self._closed.is_set():
            if not self.server:
                try:
                    self._find_workers()
                    self._load()
                except (Exception, EngineLost) as error:
                    self._problem = str(error)
                    self._closed.wait(_LOAD_RETRY_S)
            elif self._shared and self._shared.parts:
                self._problem = self._shared.parts.wait_until_broken()
                if not self._closed.is_set():
                    logger.warning("%s The requests wait until the model is whole again.", self._problem)
                    self._unload()
            else:
                return

    def _unload(self) -> None:
        """Stops the servers, and waits for any pass to end. The controller then sees a dead stage."""
        servers = [server for server in (self.server, self.head_server) if server]
        self.server = self.head_server = None
        for server in servers:
            server.close()
            server.run_on_stage_thread(lambda: None)
        gc.unfreeze()

    def address(self, of_head: bool = False) -> Address | str:
        """Returns the address of the stage or of its draft head, or the reason why it is not up."""
        if self.server and (server := self.head_server if of_head else self.server):
            return server.address
        parts = self._shared and self._shared.parts
        return (parts and parts.waiting_for) or self._problem

    @property
    def guest_address(self) -> Address | None:
        """Where the verifier takes trusted guests, or None if it does not yet."""
        return self._shared.guest_address if self._shared else None

    def check_health(self) -> None:
        try:
            for server in (self.server, self.head_server):
                if server:
                    server.check_health()
        except RuntimeError:
            # The loss of a part is mended here, so that the other parts keep their weights in memory.
            if not (self._shared and self._shared.parts and self._shared.parts.is_broken):
                raise

    def close(self) -> None:
        self._closed.set()
        for server in (self.server, self.head_server):
            if server:
                server.close()
        if self._shared:
            self._shared.close()
