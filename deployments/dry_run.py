"""Runs some requests through real stages and their links, with a controller of its own and no HTTP."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from deployments.controller import Controller, StageHandle
from deployments.lanes import Generation, Lane, Lanes
from deployments.link import Address, Locate
from monitoring.metrics import GatewayMetrics
from policies.state.lane import Options, StageName
from protocol.messages import Request, RequestOutput

_LINK_TIMEOUT_S = 15.0
_POLL_S = 0.02


class DryRun(NamedTuple):
    """The result of a dry run."""

    outputs: list[list[RequestOutput]]  # There is one list for each request.
    seconds: float
    status: dict[str, Any]  # The controller's status report, taken at the end.
    profile: dict[str, Any]  # The measured costs, with each stage on all of its machine's cores.

    @property
    def tokens(self) -> int:
        return sum(len(output.tokens) for outputs in self.outputs for output in outputs)

    @property
    def tokens_per_s(self) -> float:
        return self.tokens / self.seconds


def _locator(address: Address) -> Locate:
    """Stands in for Serve's lookup of a replica, since nothing moves during a dry run."""

    async def locate() -> Address:
        return address

    return locate


async def _wait_for_links(controller: Controller, lanes: Lanes) -> None:
    """Waits until every link is open. Raises ConnectionError if that takes too long."""
    deadline = time.monotonic() + _LINK_TIMEOUT_S
    while True:
        stages = controller.scheduler.stages
        unlinked = [name for name, stage in stages.items() if not (stage.up and lanes.ready)]
        if not unlinked:
            return
        if time.monotonic() > deadline:
            raise ConnectionError(f"No link to the {unlinked[-1]} stage within {_LINK_TIMEOUT_S:g} s.")
        await asyncio.sleep(_POLL_S)


async def _generate(
    lanes: Lanes, request: Request, on_output: Callable[[RequestOutput], None]
) -> list[RequestOutput]:
    """Runs one request to its end, and returns its outputs. Raises RuntimeError if the request fails."""
    outputs = []
    finished = asyncio.Event()

    def collect(output: RequestOutput) -> None:
        outputs.append(output)
        on_output(output)
        if output.finish:
            finished.set()

    lanes.submit(Generation(request, collect))
    await finished.wait()
    if error := outputs[-1].error:
        raise RuntimeError(error)
    return outputs


async def run_requests(
    addresses: dict[StageName, Address],
    options: Options,
    batches: Sequence[Sequence[Request]],
    on_output: Callable[[RequestOutput], None] = lambda _: None,
) -> DryRun:
    """Runs the batches one after another under the `adaptive` policy. A batch's requests run together.

    A stage serves one controller at a time, so any other controller loses these stages.
    """
    handles = {name: StageHandle(name, None, _locator(address)) for name, address in addresses.items()}
    controller = Controller(0, "adaptive", options, handles, addresses["verify"].host)

    async def report(topic: str) -> Any:
        return controller.report(topic)

    lanes = Lanes([Lane(_locator(controller.address), report)], GatewayMetrics(), options.recovery_s)
    try:
        await _wait_for_links(controller, lanes)
        started_at = time.monotonic()
        outputs = []
        for batch in batches:
            outputs += await asyncio.gather(*(_generate(lanes, request, on_output) for request in batch))
        seconds, status = time.monotonic() - started_at, controller.report("status")
        state = controller.scheduler.state
        state.take_turns(state.verify.cores is not None)
        return DryRun(outputs, seconds, status, controller.report("profile"))
    finally:
        lanes.close()
        controller.close()
