"""The four Serve deployments. Each only hosts its Ray-free counterpart, and tells where it is."""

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
from deployments.api.prompts.builder import Prompts, Served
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
_RETRY_S = 2.0


class _Calls:
    """Calls a deployment's methods. A caller that gives up leaves its call for the next one to wait for.

    So no call is ever cancelled, which Serve would answer with tracebacks, and none pile up.
    """

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self._tasks: dict[tuple[Any, ...], asyncio.Task[Any]] = {}

    async def _call(self, method: str, *args: Any) -> Any:
        return await getattr(self._handle, method).remote(*args)

    async def __call__(self, *call: Any) -> Any:
        if call not in self._tasks or self._tasks[call].done():
            # In the context of an HTTP request, Serve would cancel the call when that client hangs up.
            self._tasks[call] = asyncio.create_task(self._call(*call), context=Context())
            # An error that nobody waits for any more is not worth a line in the log.
            self._tasks[call].add_done_callback(lambda task: task.cancelled() or task.exception())
        await asyncio.wait([task := self._tasks[call]])
        if task.cancelled():
            raise ConnectionError("The replica cancelled the call.")
        return task.result()


async def _stage_address(calls: _Calls, model: str, of_its_head: bool) -> Address:
    found: Address | str = await calls("address", model, of_its_head)
    if isinstance(found, str):
        raise UnavailableError(found)
    return found


def _is_being_deployed() -> bool:
    """Otherwise a new replica replaces one that had been running."""
    try:
        name = serve.get_replica_context().app_name
    except RayServeException:  # as under `tandem doctor`
        return True
    application = serve.status().applications.get(name)
    return not application or application.status not in ("RUNNING", "UNHEALTHY")


def _same_model(ours: str, theirs: str) -> None:
    """During a redeployment, old and new replicas can meet. Their tokens must not mix."""
    if ours != theirs:
        raise LookupError(f"This replica serves {ours}, not {theirs}.")


def _loader(name: StageName, spec: StageSpec) -> Callable[[], Any]:
    if spec.model == LOOKUP:  # which is spared the engines
        from inference.drafter.drafter import Drafter

        return partial(Drafter, None, recall=spec.recall)
    from inference.loading import load_drafter, load_verifier

    return partial(load_drafter if name == "draft" else load_verifier, spec)


def _head_loader(spec: StageSpec, verifier: Any) -> Callable[[], Any]:
    from inference.loading_heads import load_head

    return partial(load_head, spec, verifier)


class StageDeployment:
    """A verifier's replica also serves its draft head, if it has one, as a stage of its own."""

    def __init__(self, name: StageName, spec: StageSpec) -> None:
        # Here, so that the gateway and the controller are spared numba and its 85 MB.
        from deployments.stage_server import StageServer
        from inference.engines.memory import usable_cores
        from inference.sampler.stage_grammars import with_grammars

        keep_grpc_on_the_nodes_address()
        print_reports()
        self.name, self.model, node = name, spec.model, ray.get_runtime_context().get_node_id()
        spec = replace(spec, threads=spec.threads or usable_cores())  # 0, if its node had yet to join
        host = ray.util.get_node_ip_address()

        def server_for(load: Callable[[], Any]) -> StageServer:
            return StageServer(partial(with_grammars, spec, load), host, node, spec.width)

        self._spec, self._serve = spec, server_for
        self.server: StageServer | None = None
        self.head_server: StageServer | None = None
        self._problem = ""
        try:
            self._start()
        except ModelError as error:
            if _is_being_deployed():
                raise
            # Serve would start replica after replica, each with its traceback. This one waits for the model.
            self._problem = str(error)
            threading.Thread(target=self._keep_trying, daemon=True).start()

    def _start(self) -> None:
        server = self._serve(_loader(self.name, self._spec))
        try:
            if self._spec.head:
                self.head_server = self._serve(_head_loader(self._spec, server.stage))
        except BaseException:
            server.close()
            raise
        self.server = server
        gc.freeze()  # or a full collection would walk all of torch in the middle of a round

    def _keep_trying(self) -> None:
        while not self.server:
            time.sleep(_RETRY_S)
            try:
                self._start()
            except Exception as error:
                self._problem = str(error)

    async def address(self, model: str, of_its_head: bool = False) -> Address | str:
        """Or why it has none."""
        _same_model(self.model, model)
        server = self.head_server if of_its_head else self.server
        return server.address if server else self._problem

    async def check_health(self) -> None:
        for server in filter(None, (self.server, self.head_server)):
            server.check_health()

    async def __del__(self) -> None:
        """Serve awaits this for up to the drain time. No stream depends on a drafter."""
        if server := getattr(self, "server", None):
            if self.name == "verify":
                await server.drain()
            for each in filter(None, (server, self.head_server)):
                each.close()


def _described(spec: StageSpec) -> tuple[str, Shape | None]:
    shape = spec.shape
    return spec.label or spec.model, Shape(shape.layers, shape.hidden, shape.ffn) if shape else None


class ControllerDeployment:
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
        """A head is the lane's own drafter, and any of these handles' is then a further one."""

        def stage(spec: StageSpec, handle: Handle) -> StageHandle:
            served = pair.verify.model if spec.is_head else spec.model
            return StageHandle(
                *_described(spec), partial(_stage_address, _Calls(handle), served, spec.is_head)
            )

        keep_grpc_on_the_nodes_address()
        drafters = [stage(pair.verify.head, verify)] if pair.verify.head else []
        own, *others = drafters + [
            stage(pair.draft, each) for each in (draft, *more_drafters) if each is not None
        ]
        stages = {"draft": own, "verify": stage(pair.verify, verify)}
        stages |= {f"draft-{number}": each for number, each in enumerate(others, 2)}
        self.model, host = pair.verify.model, ray.util.get_node_ip_address()
        self.controller = Controller(lane, policy, options, stages, host, guests, _described(pair.draft))
        gc.freeze()

    async def address(self, model: str) -> Address:
        _same_model(self.model, model)
        return self.controller.address

    async def report(self, topic: str) -> Any:
        return self.controller.report(topic)

    async def check_health(self) -> None:
        self.controller.check_health()

    async def __del__(self) -> None:
        if controller := getattr(self, "controller", None):
            await controller.drain()


@serve.ingress()
class GatewayDeployment:
    async def __init__(  # type: ignore[misc]
        self,
        controllers: list[Handle],
        verify: StageSpec,
        served: Served,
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
        access, model = access.with_keys_from(os.environ), verify.model
        if http := running_http_options():
            access.check_listening_on(http.host or "0.0.0.0")
        if warning := open_files_warning(resource.getrlimit(resource.RLIMIT_NOFILE)[0], limits):
            logger.warning("%s", warning)
        if verify.stamp:
            verify.stamp.check(Path(model))
        keep_log(log_dir)
        with without_torch():
            prompts = Prompts(load_tokenizer(model, locate(model, weights=False)), served, limits)
        lanes = [
            Lane(partial(calls, "address", model), partial(calls, "report"))
            for calls in map(_Calls, controllers)
        ]
        self.gateway = Gateway(
            Lanes(lanes, GatewayMetrics(), recovery_s), prompts, policy, access, cors_origins, log_style
        )
        self._loop = asyncio.get_running_loop()
        when_draining_begins(partial(self.end_streams, drain_s))
        gc.freeze()

    def end_streams(self, after_s: float = 0.0) -> None:
        """Ends every open answer with an error, before Serve would cut it off. Any thread may call this."""
        self._loop.call_soon_threadsafe(self._loop.call_later, after_s, self.gateway.lanes.shut_down)

    def __serve_build_asgi_app__(self) -> FastAPI:
        return self.gateway.app
