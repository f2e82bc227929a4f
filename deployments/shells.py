"""The four Serve deployments. Each only hosts its Ray-free counterpart, and tells where it is."""

import asyncio
import gc
import os
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import ray
from fastapi import FastAPI
from ray import serve
from ray.serve.exceptions import RayServeException
from ray.serve.handle import DeploymentHandle

from deployments.api.keys import DEFAULT_NAME, parse_keys
from deployments.api.limits import Limits
from deployments.api.prompts import Prompts, Served
from deployments.api.records import Style, keep_log
from deployments.controller import Controller, StageHandle
from deployments.gateway import Gateway
from deployments.guests.door import Terms
from deployments.lanes import Lane, Lanes
from deployments.link import Address, UnavailableError
from inference.models import ModelError
from inference.models.sources.locate import LOOKUP, locate
from inference.models.tokenizer import load_tokenizer, without_torch
from inference.pair import Pair, StageSpec
from inference.progress import print_reports
from monitoring.metrics import GatewayMetrics
from policies import PolicyName
from policies.paper.models import Shape
from policies.state import Options, StageName

Handle = DeploymentHandle[Any]
_RETRY_S = 2.0


async def _call(handle: Handle, method: str, *args: Any) -> Any:
    response = getattr(handle, method).remote(*args)
    try:
        return await response
    except asyncio.CancelledError:
        response.cancel()  # or it would stay queued for a replica that may never come
        raise


async def _stage_address(handle: Handle, model: str, of_its_head: bool) -> Address:
    found: Address | str = await _call(handle, "address", model, of_its_head)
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
        from inference.drafter import Drafter

        return partial(Drafter, None, recall=spec.recall)
    from inference.loading import load_drafter, load_verifier

    return partial(load_drafter if name == "draft" else load_verifier, spec)


def _head_loader(spec: StageSpec, verifier: Any) -> Callable[[], Any]:
    from inference.loading_heads import load_head

    return partial(load_head, spec, verifier)


class StageShell:
    """A verifier's replica also serves its draft head, if it has one, as a stage of its own."""

    def __init__(self, name: StageName, spec: StageSpec) -> None:
        # Here, so that the gateway and the controller are spared numba and its 85 MB.
        from deployments.stage import StageServer
        from inference.engines.memory import usable_cores
        from inference.sampler.stage_grammars import with_grammars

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


class ControllerShell:
    async def __init__(  # type: ignore[misc]
        self,
        lane: int,
        policy: PolicyName,
        options: Options,
        pair: Pair,
        draft: Handle | None,
        verify: Handle,
        more_drafters: Sequence[Handle] = (),
        guests: Terms | None = None,
    ) -> None:
        """A head is the lane's own drafter, and any of these handles' is then a further one."""

        def stage(spec: StageSpec, handle: Handle) -> StageHandle:
            served = pair.verify.model if spec.is_head else spec.model
            return StageHandle(*_described(spec), partial(_stage_address, handle, served, spec.is_head))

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
class GatewayShell:
    async def __init__(  # type: ignore[misc]
        self,
        controllers: list[Handle],
        model: str,
        served: Served,
        limits: Limits,
        policy: str,
        api_key: str | None,
        recovery_s: float,
        cors_origins: Sequence[str] = (),
        api_keys: dict[str, str] | None = None,
        log_style: Style = "plain",
        log_dir: str | None = None,
    ) -> None:
        # The application may have been built on a node that is not told the keys.
        api_key = os.environ.get("TANDEM_API_KEY") if api_key is None else api_key
        keys = parse_keys(os.environ.get("TANDEM_API_KEYS", "")) if api_keys is None else api_keys
        keys = {DEFAULT_NAME: api_key} | keys if api_key else keys
        keep_log(log_dir)
        with without_torch():
            prompts = Prompts(load_tokenizer(model, locate(model, weights=False)), served, limits)
        lanes = [
            Lane(partial(_call, handle, "address", model), partial(_call, handle, "report"))
            for handle in controllers
        ]
        self.gateway = Gateway(
            Lanes(lanes, GatewayMetrics(), recovery_s), prompts, policy, keys, cors_origins, log_style
        )
        gc.freeze()

    def __serve_build_asgi_app__(self) -> FastAPI:
        return self.gateway.app
