"""Drives the scheduler with real stages, for the gateways that connect to it."""

import asyncio
import logging
import math
import os
import secrets
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

from msgspec import structs

from deployments.link import PULSE_S, Link, Locate, follow, listen, settle
from deployments.stage import StageFacts
from deployments.telemetry import Telemetry
from deployments.tls import tls_context
from policies import PolicyName
from policies.costs import PassCost
from policies.paper.models import Shape
from policies.scheduler import AT_ONCE, Scheduler
from policies.state import Options, StageName
from protocol import Output, Outputs, Pulse, Release, Reply, Request, Sampling

logger = logging.getLogger(__name__)
QUICK_DRAFT_S = 0.008


@dataclass(frozen=True)
class StageHandle:
    model: str
    shape: Shape | None
    locate: Locate


class Controller:
    """Runs on one event loop, and never awaits between an event and the calls that follow it."""

    def __init__(
        self, lane: int, policy: PolicyName, options: Options, stages: dict[StageName, StageHandle], host: str
    ) -> None:
        self.scheduler, self._handles = Scheduler(policy, options), stages
        self._private_seeds = options.private_seeds and policy == "adaptive"
        models = {name: stage.model for name, stage in stages.items()}
        self.telemetry = Telemetry(lane, self.scheduler, models, time.monotonic())
        self._listener, address = listen(host)
        self._tls = tls_context(server_side=True)
        self.address = replace(address, about=os.getpid())
        self._loop, self._ids = asyncio.get_running_loop(), count()
        self._links: dict[StageName, Link] = {}
        self._gateways: dict[Link, dict[int, int]] = {}  # a gateway's ids for its sequences, to ours
        self._owners: dict[int, tuple[Link, int]] = {}
        self._timer: asyncio.Handle | None = None
        self._unsent: list[Output] = []
        self._chores: list[Callable[[], None]] = []
        self._draining = False
        self._fault: BaseException | None = None
        self._tasks = [
            asyncio.create_task(
                follow(
                    stage.locate,
                    partial(self._opened, name),
                    partial(self._from_stage, name),
                    partial(self._closed, name),
                )
            )
            for name, stage in stages.items()
        ]
        self._tasks.append(asyncio.create_task(self._serve_gateways()))

    async def _serve_gateways(self) -> None:
        gateway = partial(Link, self._from_gateway, self._gateway_left, self.address.secret)
        server = await self._loop.create_server(gateway, sock=self._listener, ssl=self._tls)
        try:
            while True:
                await asyncio.sleep(PULSE_S)
                self._pulse()
        finally:
            server.close()
            for link in self._gateways:
                link.close()

    def _outputs(self, outputs: list[Output]) -> Outputs:
        verify = self.scheduler.state.verify
        return Outputs(outputs, verify.capacity.context if verify.up else 0)

    def _pulse(self) -> None:
        for link in self._gateways:
            link.send(self._outputs([]))

    def _seeded(self, sampling: Sampling) -> Sampling:
        """With a seed, drafts may stop early and fork. A random one leaves the distribution as it is."""
        if self._private_seeds and not sampling.deterministic:
            return structs.replace(sampling, seed=secrets.randbits(64))
        return sampling

    def _from_gateway(self, link: Link, message: Request | Release, size: int) -> None:
        if link not in self._gateways:
            self._gateways[link] = {}
            link.send(self._outputs([]))
        ids = self._gateways[link]
        if isinstance(message, Request):
            ids[message.sequence] = own = next(self._ids)
            self._owners[own] = (link, message.sequence)
            request = structs.replace(message, sequence=own, sampling=self._seeded(message.sampling))
            self.scheduler.arrive(request, time.monotonic())
        else:
            for own in [ids.pop(theirs) for theirs in message.sequences if theirs in ids]:
                del self._owners[own]
                self.scheduler.cancel(own)
        self._step_at(AT_ONCE)  # after whatever else came in the same read

    def _gateway_left(self, link: Link) -> None:
        if link in self._gateways:
            self._from_gateway(link, Release(list(self._gateways[link])), 0)
            del self._gateways[link]

    def _core_ratios(self) -> dict[StageName, float] | None:
        """None unless the stages are on one node, and one of them can use the other's cores."""
        known = {name: watched.facts for name, watched in self.telemetry.stages.items() if watched.facts}
        ratios = {name: facts.core_ratio for name, facts in known.items()}
        together = len(known) == 2 and known["draft"].node == known["verify"].node
        return ratios if together and max(ratios.values()) > 1 else None

    def _opened(self, name: StageName, link: Link, facts: StageFacts) -> None:
        self._links[name], self.telemetry.stages[name].facts = link, facts
        cost = PassCost.calibrated(facts.calibration)
        self.scheduler.connected(name, facts.capacity, cost, self._handles[name].shape)
        self.scheduler.share_cores(self._core_ratios())
        self._pulse()
        self._step()

    def _closed(self, name: StageName) -> None:
        if self._draining and name == "verify":
            return self.close()  # the gateway moves the streams to our successor
        if not self._draining:
            logger.warning("Lost the %s stage of lane %d.", name, self.telemetry.lane)
        self.telemetry.metrics.fallbacks[f"{name}_lost"].inc()
        self.telemetry.stages[name].pulse = Pulse(0, 0.0)
        self.scheduler.lost(name)
        self._pulse()
        self._step()

    def _from_stage(self, name: StageName, link: Link, message: Reply | Pulse, size: int) -> None:
        stage, now = self.scheduler.stages[name], time.monotonic()
        if isinstance(message, Pulse):
            self.telemetry.stages[name].pulse = message
        elif call := stage.call:
            times = (stage.sent_at, stage.due_at, now)
            self.scheduler.replied(call, message, now)
            self._chores.append(partial(self.telemetry.replied, name, call, message, size, times))
            self._step(now)

    def _step_at(self, moment: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None
        if moment < math.inf:
            # A millisecond late, because the loop's timers may round down.
            delay = moment - time.monotonic() + 1e-3
            self._timer = (
                self._loop.call_later(delay, self._step) if delay > 0 else self._loop.call_soon(self._step)
            )

    def _step(self, now: float | None = None) -> None:
        began = time.monotonic()
        try:
            work = self.scheduler.step(now or began)
        except Exception as error:
            return self._break(error)
        seconds = time.monotonic() - began
        sizes = [(name, self._links[name].send(message)) for name, message in work.messages]
        self._chores.append(partial(self.telemetry.stepped, work, seconds, sizes))
        self._unsent += work.outputs
        if work.job:
            self._loop.run_in_executor(None, work.job).add_done_callback(self._planned)
        if work.wake_at == AT_ONCE:
            return self._step()
        # While the verifier waits for a quick draft, the CPU is the drafter's: on one machine they
        # share it with the gateway. The rest can happen during the verifier's pass.
        draft, verify = self.scheduler.state.draft, self.scheduler.state.verify
        if draft.call and not verify.call and began < draft.due_at < draft.sent_at + QUICK_DRAFT_S:
            self._step_at(min(work.wake_at, draft.due_at + QUICK_DRAFT_S))
        else:
            self._step_at(work.wake_at)
            self._catch_up()
            if verify.call:
                try:
                    self.scheduler.reflect(time.monotonic())
                except Exception as error:
                    self._break(error)

    def _catch_up(self) -> None:
        deliveries: dict[Link, list[Output]] = defaultdict(list)
        for output in self._unsent:
            if owner := self._owners.get(output.sequence):
                link, theirs = owner
                deliveries[link].append(structs.replace(output, sequence=theirs))
                if output.finish:
                    del self._owners[output.sequence], self._gateways[link][theirs]
        for link, outputs in deliveries.items():
            link.send(self._outputs(outputs))
        for chore in self._chores:
            chore()
        self._unsent, self._chores = [], []

    def _planned(self, job: "asyncio.Future[Any]") -> None:
        if error := job.exception():
            return self._break(error)
        job.result()()
        self._step()

    def _break(self, error: BaseException) -> None:
        """The state can't be trusted. Serve replaces this replica, and the gateway resubmits."""
        logger.error("The scheduler failed.", exc_info=error)
        self._fault = error
        self.close()

    def report(self, topic: str) -> Any:
        self._catch_up()
        telemetry, now = self.telemetry, time.monotonic()
        if topic == "metrics":
            return telemetry.collect(now)
        if topic == "profile":
            return telemetry.profile()
        return telemetry.status(now) | ({"timeline": telemetry.timeline(now)} if topic == "timeline" else {})

    def check_health(self) -> None:
        if self._fault:
            raise RuntimeError("The scheduler failed.") from self._fault

    async def drain(self) -> None:
        self._draining = True
        await settle(lambda: self._gateways, lambda: self._owners, quiet_s=2)
        self.close()

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
