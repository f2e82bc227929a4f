"""The Ray Serve deployments: the gateway, the controller, and the stage, which runs as drafter or verifier.

Each one only hosts a class that knows nothing of Ray, and tells the other deployments how to link to it.
"""

import asyncio
import gc
import logging
import os
import resource
import threading
import time
from collections.abc import Callable, Sequence
from contextvars import Context
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import ray
from fastapi import FastAPI
from ray import serve
from ray.serve.exceptions import RayServeException
from ray.serve.handle import DeploymentHandle

from deployments.api.access import Access
from deployments.api.limits import Limits, open_files_warning
from deployments.api.prompts.builder import Prompts, ServedModel
from deployments.api.request_log import Style, keep_log
from deployments.controller import Controller, StageHandle
from deployments.gateway import Gateway
from deployments.guests.listener import GuestConfig
from deployments.lanes import Lane, Lanes
from deployments.link import Address, UnavailableError
from deployments.serve_internals import (
    keep_grpc_on_the_nodes_address,
    running_http_options,
    when_draining_begins,
)
from inference.models.errors import ModelError
from inference.models.sources.locate import locate
from inference.models.sources.resolve import LOOKUP
from inference.models.tokenizer import load_tokenizer, without_torch
from inference.pair import Pair
from inference.progress import print_reports
from inference.spec import StageSpec
from monitoring.metrics import GatewayMetrics
from policies.names import PolicyName
from policies.paper.models import Shape
from policies.state.lane import Options, StageName

logger = logging.getLogger(__name__)

Handle = DeploymentHandle[Any]
_LOAD_RETRY_S = 2.0


class _SharedCalls:
    """Calls a deployment's methods. Callers with the same method and arguments share one call in flight.

    A caller that gives up leaves its call running for the next caller to wait for. So calls never pile up,
    and none is ever cancelled, which would make Serve log tracebacks.
    """

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self._tasks: dict[tuple[Any, ...], asyncio.Task[Any]] = {}

    async def _call_remote(self, method: str, *arguments: Any) -> Any:
        return await getattr(self._handle, method).remote(*arguments)

    async def __call__(self, method: str, *arguments: Any) -> Any:
        key = (method, *arguments)
        task = self._tasks.get(key)
        if task is None or task.done():
            # The task gets an empty context. In that of an HTTP request, Serve would cancel the call when
            # the client hangs up.
            task = asyncio.create_task(self._call_remote(method, *arguments), context=Context())
            task.add_done_callback(_mark_error_as_seen)
            self._tasks[key] = task
        await asyncio.wait([task])  # Unlike `await task`, this lets the task run on if we are cancelled.
        if task.cancelled():
            raise ConnectionError("The replica cancelled the call.")
        return task.result()


def _mark_error_as_seen(task: asyncio.Task[Any]) -> None:
    """Keeps asyncio from logging the error of a call that nobody waits for any more."""
    if not task.cancelled():
        task.exception()


async def _stage_address(calls: _SharedCalls, model: str, of_head: bool) -> Address:
    """Asks a stage's replica for its address. Raises UnavailableError if its model could not be loaded."""
    address_or_error: Address | str = await calls("address", model, of_head)
    if isinstance(address_or_error, str):
        raise UnavailableError(address_or_error)
    return address_or_error


def _is_being_deployed() -> bool:
    """Returns True during a deployment, and False if this replica replaces one of a running application."""
    try:
        name = serve.get_replica_context().app_name
    except RayServeException:  # `tandem doctor` loads a stage outside Serve.
        return True
    application = serve.status().applications.get(name)
    return not application or application.status not in ("RUNNING", "UNHEALTHY")


def _require_same_model(served: str, requested: str) -> None:
    """Refuses a peer with another model. Old and new replicas can meet during a redeployment."""
    if served != requested:
        raise LookupError(f"This replica serves {served}, not {requested}.")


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


class StageDeployment:
    """Hosts a drafter or a verifier. A verifier's replica also serves any draft head, as a second stage."""

    def __init__(self, name: StageName, spec: StageSpec) -> None:
        # These are imported here so that the gateway and the controller don't load numba, which takes 85 MB.
        from deployments.stage_server import StageServer
        from inference.engines.memory import usable_cores
        from inference.sampler.stage_grammars import with_grammars

        keep_grpc_on_the_nodes_address()
        print_reports()
        node = ray.get_runtime_context().get_node_id()
        host = ray.util.get_node_ip_address()
        # `threads` is 0 if this node had not yet joined the cluster when the application was built.
        spec = replace(spec, threads=spec.threads or usable_cores())

        def start_server(load: Callable[[], Any]) -> StageServer:
            return StageServer(partial(with_grammars, spec, load), host, node, spec.width)

        self.name = name
        self.model = spec.model
        self.server: StageServer | None = None
        self.head_server: StageServer | None = None
        self._spec = spec
        self._start_server = start_server
        self._load_error = ""
        try:
            self._load()
        except ModelError as error:
            if _is_being_deployed():
                raise
            # If this raised, Serve would start one replica after another, and log a traceback for each.
            # So this replica stays, and waits until the model can be loaded again.
            self._load_error = str(error)
            threading.Thread(target=self._retry_loading, daemon=True).start()

    def _load(self) -> None:
        """Loads the stage and any draft head, and starts their servers."""
        server = self._start_server(_stage_loader(self.name, self._spec))
        try:
            if self._spec.head:
                self.head_server = self._start_server(_head_loader(self._spec, server.stage))
        except BaseException:
            server.close()
            raise
        self.server = server
        gc.freeze()  # Otherwise a full collection would walk all of torch's objects in the middle of a round.

    def _retry_loading(self) -> None:
        while not self.server:
            time.sleep(_LOAD_RETRY_S)
            try:
                self._load()
            except Exception as error:
                self._load_error = str(error)

    async def address(self, model: str, of_head: bool = False) -> Address | str:
        """Returns the address of the stage or of its draft head, or the error that keeps it from loading."""
        _require_same_model(self.model, model)
        server = self.head_server if of_head else self.server
        return server.address if server else self._load_error

    async def check_health(self) -> None:
        for server in (self.server, self.head_server):
            if server:
                server.check_health()

    async def __del__(self) -> None:
        """Drains and closes the stage. Serve awaits this for up to the drain time."""
        server = getattr(self, "server", None)  # The constructor may have raised before it set this.
        if not server:
            return
        if self.name == "verify":  # A drafter need not drain, because no stream depends on it.
            await server.drain()
        server.close()
        if self.head_server:
            self.head_server.close()


def _label_and_shape(spec: StageSpec) -> tuple[str, Shape | None]:
    """Returns a model's name for display, and its sizes for the paper's cost model."""
    label = spec.label or spec.model
    if not spec.shape:
        return label, None
    return label, Shape(spec.shape.layers, spec.shape.hidden, spec.shape.ffn)


class ControllerDeployment:
    """Hosts one lane's controller."""

    async def __init__(  # type: ignore[misc]
        self,
        lane: int,
        policy: PolicyName,
        options: Options,
        pair: Pair,
        draft: Handle | None,
        verify: Handle,
        more_drafters: Sequence[Handle] = (),
        guests: GuestConfig | None = None,
    ) -> None:
        """Starts the controller. Its drafters are any draft head, then `draft`, then `more_drafters`.

        The first of those is named "draft", and the others "draft-2", "draft-3" and so on.
        """

        def stage_handle(spec: StageSpec, handle: Handle) -> StageHandle:
            # A draft head is served by its verifier's replica.
            replica_model = pair.verify.model if spec.is_head else spec.model
            locate_stage = partial(_stage_address, _SharedCalls(handle), replica_model, spec.is_head)
            label, shape = _label_and_shape(spec)
            return StageHandle(label, shape, locate_stage)

        keep_grpc_on_the_nodes_address()
        drafters = []
        if pair.verify.head:
            drafters.append(stage_handle(pair.verify.head, verify))
        for handle in (draft, *more_drafters):
            if handle is not None:
                drafters.append(stage_handle(pair.draft, handle))
        stages = {"draft": drafters[0], "verify": stage_handle(pair.verify, verify)}
        for number, drafter in enumerate(drafters[1:], start=2):
            stages[f"draft-{number}"] = drafter

        self.model = pair.verify.model
        host = ray.util.get_node_ip_address()
        self.controller = Controller(
            lane, policy, options, stages, host, guests, _label_and_shape(pair.draft)
        )
        gc.freeze()

    async def address(self, model: str) -> Address:
        """Returns the address that a gateway for this model links to."""
        _require_same_model(self.model, model)
        return self.controller.address

    async def report(self, topic: str) -> Any:
        return self.controller.report(topic)

    async def check_health(self) -> None:
        self.controller.check_health()

    async def __del__(self) -> None:
        """Drains the controller, unless the constructor raised before making it. Serve awaits this."""
        if controller := getattr(self, "controller", None):
            await controller.drain()


@serve.ingress()
class GatewayDeployment:
    """Hosts the HTTP gateway, which links to every lane's controller."""

    async def __init__(  # type: ignore[misc]
        self,
        controllers: list[Handle],
        verify: StageSpec,
        served: ServedModel,
        limits: Limits,
        policy: str,
        access: Access,
        recovery_s: float,
        drain_s: float,
        cors_origins: Sequence[str],
        log_style: Style,
        log_dir: str | None,
    ) -> None:
        keep_grpc_on_the_nodes_address()
        model = verify.model
        access = access.with_keys_from(os.environ)
        if http := running_http_options():
            access.check_listening_on(http.host or "0.0.0.0")
        max_open_files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if warning := open_files_warning(max_open_files, limits):
            logger.warning("%s", warning)
        if verify.stamp:
            verify.stamp.check(Path(model))
        keep_log(log_dir)
        with without_torch():
            prompts = Prompts(load_tokenizer(model, locate(model, weights=False)), served, limits)
        lanes = [
            Lane(partial(calls, "address", model), partial(calls, "report"))
            for calls in map(_SharedCalls, controllers)
        ]
        self.gateway = Gateway(
            Lanes(lanes, GatewayMetrics(), recovery_s), prompts, policy, access, cors_origins, log_style
        )
        self._loop = asyncio.get_running_loop()
        when_draining_begins(partial(self.end_streams, drain_s))
        gc.freeze()

    def end_streams(self, after_s: float = 0.0) -> None:
        """Ends every open response with an error after a delay, before Serve would cut it off.

        Any thread may call this.
        """
        self._loop.call_soon_threadsafe(self._loop.call_later, after_s, self.gateway.lanes.shut_down)

    def __serve_build_asgi_app__(self) -> FastAPI:
        return self.gateway.app
