"""The Ray Serve deployments: the gateway, the controller, a drafter or verifier, and a verifier's part.

Each one only hosts a class that knows nothing of Ray, and tells the other deployments how to link to it.
"""

import asyncio
import gc
import logging
import os
import resource
import socket
import time
from collections.abc import Mapping, Sequence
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
from deployments.api.request_log import Style, keep_log
from deployments.api.served_model import ServedModel
from deployments.controller import Controller, StageHandle
from deployments.guests.listener import GuestConfig
from deployments.lanes import Lane, Lanes
from deployments.link import Address, UnavailableError, settle
from deployments.pooling_deployment import call_replica
from deployments.port import Port
from deployments.serve_internals import (
    keep_grpc_on_the_nodes_address,
    running_http_options,
    when_draining_begins,
)
from inference.heap import trim_heap
from inference.models.sources.locate import locate
from inference.models.tokenizer import load_tokenizer, without_torch
from inference.pair import Pair
from inference.pooling.spec import PoolingSpec
from inference.progress import print_reports
from inference.spec import StageSpec
from monitoring.metrics import GatewayMetrics
from policies.names import PolicyName
from policies.paper.models import Shape
from policies.state.lane import Options, StageName

logger = logging.getLogger(__name__)

Handle = DeploymentHandle[Any]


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


def _worker_address(handle: Handle, model: str, node: str) -> Address | None:
    """Asks a replica for its worker's address. It blocks until the deployment has a replica."""
    address: Address | None = handle.worker_address.remote(model, node).result()
    return address


def start_replica(spec: StageSpec, by_node: Mapping[str, StageSpec] | None) -> tuple[StageSpec, str, str]:
    """Starts a replica that runs a model. Returns its spec for this node, and the node's address and id."""
    # The stages' modules are imported late, so that the gateway and the controller don't load numba (85 MB).
    from inference.engines.memory import usable_cores

    keep_grpc_on_the_nodes_address()
    print_reports()
    node = ray.get_runtime_context().get_node_id()
    spec = (by_node or {}).get(node, spec)
    # `threads` is 0 if this node had not yet joined the cluster when the application was built.
    return replace(spec, threads=spec.threads or usable_cores()), ray.util.get_node_ip_address(), node


class StageDeployment:
    """Hosts a drafter or a verifier. A drafter's replica can also be a helper of its lane's verifier."""

    def __init__(
        self,
        name: StageName,
        spec: StageSpec,
        workers: Sequence[Handle] = (),
        by_node: Mapping[str, StageSpec] | None = None,
    ) -> None:
        """`workers` are a verifier's other parts or its helpers. `by_node` replaces `spec` on those nodes."""
        from deployments.stage_host import StageHost

        self._spec, self._host, self._node = start_replica(spec, by_node)
        self._name = name
        self._helper_port: Port | None = None
        locators = [partial(_worker_address, handle, spec.model, self._node) for handle in workers]
        self.stage_host = StageHost(name, self._spec, self._host, self._node, locators)
        # If a replacement raised, Serve would start one replica after another, and log a traceback for each.
        # So such a replica stays, and waits until the model can be loaded again.
        self.stage_host.start(may_retry=lambda: not _is_being_deployed())

    async def address(self, model: str, of_head: bool = False) -> Address | str:
        """Returns the address of the stage or of its draft head, or the reason why it is not up."""
        _require_same_model(self._spec.model, model)
        return self.stage_host.address(of_head)

    async def guest_address(self, model: str) -> Address | None:
        _require_same_model(self._spec.model, model)
        return self.stage_host.guest_address

    async def worker_address(self, model: str, verifiers_node: str) -> Address | None:
        """Returns where a drafter takes a verifier's layers. It takes none on that verifier's own node."""
        _require_same_model(self._spec.verifier, model)
        if verifiers_node == self._node:
            return None
        if not self._helper_port:
            from deployments.layers.layer_worker import LayerWorker, helper_spec

            worker = LayerWorker(helper_spec(self._spec.threads), socket.gethostname(), self._node)
            self._helper_port = Port(self._host, worker.serve)
        return self._helper_port.address

    async def check_health(self) -> None:
        self.stage_host.check_health()

    async def __del__(self) -> None:
        """Drains and closes the stage. Serve awaits this for up to the drain time."""
        stage_host = getattr(self, "stage_host", None)  # The constructor may have raised before it set this.
        if not stage_host:
            return
        if self._name == "verify" and stage_host.server:  # No stream depends on a drafter.
            await stage_host.server.drain()
        stage_host.close()


class PartDeployment:
    """Hosts a part of a split verifier, other than the last. The verifier tells it which layers to load."""

    def __init__(self, spec: StageSpec, by_node: Mapping[str, StageSpec]) -> None:
        from deployments.layers.layer_worker import LayerWorker

        spec, host, node = start_replica(spec, by_node)
        self._model = spec.model
        self._worker = LayerWorker(spec, socket.gethostname(), node)
        self._port = Port(host, self._worker.serve)

    async def worker_address(self, model: str, verifiers_node: str) -> Address:
        _require_same_model(self._model, model)
        return self._port.address

    async def __del__(self) -> None:
        """Waits until the verifier has left, or has sent no call for a few seconds."""
        if worker := getattr(self, "_worker", None):
            from deployments.stage_server import DRAIN_QUIET_S

            await settle(
                lambda: worker.is_linked, lambda: time.monotonic() < worker.called_at + 1, DRAIN_QUIET_S
            )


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
            calls = _SharedCalls(handle)
            locate_stage = partial(_stage_address, calls, replica_model, spec.is_head)
            label, shape = _label_and_shape(spec)
            return StageHandle(label, shape, locate_stage, partial(calls, "guest_address", replica_model))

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
        pooling: Sequence[tuple[PoolingSpec, Handle]],
    ) -> None:
        # These imports come late, so that the other replicas and the launcher don't pay for them (25 MB).
        from deployments.api.pooling import PoolingHandle
        from deployments.api.prompts.builder import Prompts
        from deployments.gateway import Gateway

        keep_grpc_on_the_nodes_address()
        model = verify.model
        access = access.with_keys_from(os.environ)
        if access.keys_file and _is_being_deployed():  # A later mistake in the file must not stop a restart.
            access.current_keys()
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
        handles = {
            spec.task: PoolingHandle(spec.label, partial(call_replica, handle, spec.model, recovery_s))
            for spec, handle in pooling
        }
        self.gateway = Gateway(
            Lanes(lanes, GatewayMetrics(), recovery_s),
            prompts,
            policy,
            access,
            cors_origins,
            log_style,
            handles,
        )
        self._loop = asyncio.get_running_loop()
        when_draining_begins(partial(self.end_streams, drain_s))
        gc.freeze()
        trim_heap()

    def end_streams(self, after_s: float = 0.0) -> None:
        """Ends every open response with an error after a delay, before Serve would cut it off.

        Any thread may call this.
        """
        self._loop.call_soon_threadsafe(self._loop.call_later, after_s, self.gateway.lanes.shut_down)

    def __serve_build_asgi_app__(self) -> FastAPI:
        return self.gateway.app
