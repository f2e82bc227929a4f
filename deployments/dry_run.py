"""Runs some requests through real stages and their links, with a controller of its own and no HTTP."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from deployments.controller import Controller, StageHandle
from deployments.lanes import Generation, Lane, Lanes
from deployments.link import Address
from monitoring.metrics import GatewayMetrics
from policies.state.lane import Options, StageName
from protocol.messages import Request, RequestOutput

_LINK_S, _POLL_S = 15.0, 0.02


class DryRun(NamedTuple):
    outputs: list[list[RequestOutput]]  # of each request
    seconds: float
    status: dict[str, Any]  # the controller's, at the end


def _at_once(function: Callable[..., Any]) -> Callable[..., Any]:
    async def call(*arguments: Any) -> Any:
        return function(*arguments)

    return call


async def _generate(
    lanes: Lanes, request: Request, on_output: Callable[[RequestOutput], None]
) -> list[RequestOutput]:
    outputs, ended = [], asyncio.Event()

    def add(output: RequestOutput) -> None:
        outputs.append(output)
        on_output(output)
        if output.finish:
            ended.set()

    lanes.submit(Generation(request, add))
    await ended.wait()
    if error := outputs[-1].error:
        raise RuntimeError(error)
    return outputs


async def run_trial(
    addresses: dict[StageName, Address],
    options: Options,
    batches: Sequence[Sequence[Request]],
    on_output: Callable[[RequestOutput], None] = lambda _: None,
) -> DryRun:
    """The requests of a batch run together, under `adaptive`. Any other controller loses these stages."""
    handles = {
        name: StageHandle(name, None, _at_once(lambda own=own: own)) for name, own in addresses.items()
    }
    controller = Controller(0, "adaptive", options, handles, addresses["verify"].host)
    lane = Lane(_at_once(lambda: controller.address), _at_once(controller.report))
    lanes, deadline = Lanes([lane], GatewayMetrics(), options.recovery_s), time.monotonic() + _LINK_S
    try:
        while down := [
            name for name, stage in controller.scheduler.stages.items() if not (stage.up and lanes.ready)
        ]:
            if time.monotonic() > deadline:
                raise ConnectionError(f"No link to the {down[-1]} stage within {_LINK_S:g} s.")
            await asyncio.sleep(_POLL_S)
        began, outputs = time.monotonic(), []
        for batch in batches:
            outputs += await asyncio.gather(*(_generate(lanes, request, on_output) for request in batch))
        return DryRun(outputs, time.monotonic() - began, controller.report("status"))
    finally:
        lanes.close()
        controller.close()
