"""Drives the scheduler with real stages, for the gateways that connect to it."""

import asyncio
import logging
import math
import os
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

from msgspec import structs

from deployments.guests.link import GuestLink
from deployments.guests.listener import GuestConfig, GuestListener
from deployments.guests.sessions import GuestSessions
from deployments.link import HEARTBEAT_S, Link, Locate, follow, listen, settle
from deployments.outbox import Outbox
from deployments.stage_info import StageInfo
from deployments.telemetry import Telemetry
from policies.costs.pass_cost import PassCost
from policies.names import PolicyName
from policies.paper.models import Shape
from policies.scheduler import AT_ONCE, Scheduler
from policies.state.drafter import Backoff
from policies.state.lane import Options
from policies.state.sequence import OWN
from protocol.messages import Heartbeat, Release, Request, RequestOutputs, Sampling, StageReply

logger = logging.getLogger(__name__)
QUICK_DRAFT_S = 0.008
_ONE_CORE_CONTENTION = 0.9  # the most that the planner reckons with
_MOST_CHORES = 64  # they are done together, while the code for them is in the CPU's caches


@dataclass(frozen=True)
class StageHandle:
    model: str
    shape: Shape | None
    locate: Locate


class Controller:
    """Runs on one event loop, and never awaits between an event and the calls that follow it."""

    def __init__(
        self,
        lane: int,
        policy: PolicyName,
        options: Options,
        stages: Mapping[Any, StageHandle],
        host: str,
        guests: GuestConfig | None = None,
        guests_run: tuple[str, Shape | None] | None = None,
    ) -> None:
        """`stages` has "draft" and "verify". Any other name is a further drafter's.

        `guests_run` is the guests' model and its shape, if not those of "draft".
        """
        self._guest_model, self._guest_shape = guests_run or (stages[OWN].model, stages[OWN].shape)
        self.scheduler, self._handles = Scheduler(policy, options, leases=True), stages
        for name in stages:
            if name not in self.scheduler.stages:
                self.scheduler.add_drafter(name)
        self._private_seeds = options.private_seeds and policy == "adaptive"
        models = {name: stage.model for name, stage in stages.items()}
        self.telemetry = Telemetry(lane, self.scheduler, models, time.monotonic())
        self._listener, address, self._tls = listen(host)
        self.address = replace(address, about=os.getpid())
        self._loop, self._outbox = asyncio.get_running_loop(), Outbox()
        self._links: dict[str, Link | GuestLink] = {}
        self._timer: asyncio.Handle | None = None
        self._timer_at, self._has_news = math.inf, False
        self._chores: list[Callable[[], None]] = []
        self._draining = False
        self._fault: BaseException | None = None
        self._tasks = [asyncio.create_task(self._follow(name, stage)) for name, stage in stages.items()]
        self._tasks.append(asyncio.create_task(self._serve_gateways()))
        if guests:
            if not self._private_seeds:  # without them, a sampled draft is judged by the drafter's own word
                raise ValueError("Guests need policy=adaptive, with private seeds.")
            events = (
                partial(self._guarded, event) for event in (self._guest_came, self._from_stage, self._closed)
            )
            hosting = GuestSessions(guests.width, *events, self.telemetry.standing)  # type: ignore[call-arg, arg-type]
            self._tasks.append(asyncio.create_task(GuestListener(guests, hosting.host).serve()))

    async def _follow(self, name: str, stage: StageHandle) -> None:
        events = (self._opened, self._from_stage, self._closed, self.telemetry.unavailable)
        await follow(stage.locate, *(partial(self._guarded, event, name) for event in events))

    async def _serve_gateways(self) -> None:
        gateway = partial(
            Link,
            partial(self._guarded, self._from_gateway),
            partial(self._guarded, self._gateway_left),
            self.address.secret,
        )
        server = await self._loop.create_server(gateway, sock=self._listener, ssl=self._tls)
        try:
            while True:
                await asyncio.sleep(HEARTBEAT_S)
                self._heartbeat()
                self._do_chores()
        finally:
            server.close()
            for link in self._outbox.gateways:
                link.close()

    def _guarded(self, event: Callable[..., None], *arguments: Any) -> None:
        """Every event comes through here. After an error the state can't be trusted, so Serve replaces this
        replica, and the gateway resubmits."""
        try:
            if not self._fault:
                event(*arguments)
        except Exception as error:
            logger.error("The scheduler failed.", exc_info=error)
            self._fault = error
            self.close()

    @property
    def _context(self) -> int:
        verify = self.scheduler.state.verify
        return verify.capacity.context if verify.up else 0

    def _heartbeat(self) -> None:
        for link in self._outbox.gateways:
            link.send(RequestOutputs([], self._context))

    def _seeded(self, sampling: Sampling) -> Sampling:
        """With a seed, drafts may stop early and fork. A random one leaves the distribution as it is."""
        if self._private_seeds and not sampling.deterministic:
            return structs.replace(sampling, seed=secrets.randbits(64))
        return sampling

    def _from_gateway(self, link: Link, message: Request | Release, size: int) -> None:
        if link not in self._outbox.gateways:
            self._outbox.gateways[link] = {}
            link.send(RequestOutputs([], self._context))
        if isinstance(message, Request):
            own = self._outbox.open(link, message.sequence)
            request = structs.replace(message, sequence=own, sampling=self._seeded(message.sampling))
            self.scheduler.arrive(request, time.monotonic())
        else:
            for theirs in message.sequences:
                if (ours := self._outbox.close(link, theirs)) is not None:
                    self.scheduler.cancel(ours)
        self._step_by(AT_ONCE)  # after whatever else came in the same read

    def _gateway_left(self, link: Link) -> None:
        if link in self._outbox.gateways:
            self._from_gateway(link, Release(list(self._outbox.gateways[link])), 0)
            del self._outbox.gateways[link]

    def _share_cores(self) -> None:
        """If the stages are on one node, and can use each other's cores or can't both work at once."""
        draft, verify = (self.telemetry.stages[name].facts for name in (OWN, "verify"))
        if not (draft and verify and draft.node == verify.node):
            return
        is_crowded = verify.cores == 1 and not verify.on_gpu
        if is_crowded:
            self.scheduler.state.contention.assume(_ONE_CORE_CONTENTION)
        if is_crowded or draft.capacity.hosted or max(draft.core_ratio, verify.core_ratio) > 1:
            self.scheduler.share_cores({"draft": draft.core_ratio, "verify": verify.core_ratio})

    def _opened(self, name: str, link: Link, facts: StageInfo) -> None:
        self._links[name] = link
        self.telemetry.linked(name, facts, time.monotonic())
        cost = PassCost.calibrated(facts.calibration)
        self.scheduler.connected(name, facts.capacity, cost, self._handles[name].shape)
        if name in (OWN, "verify"):
            self._share_cores()
        self._heartbeat()
        self._step()

    def _guest_came(
        self, name: str, link: GuestLink, facts: StageInfo, cost: PassCost, rest: Backoff
    ) -> None:
        self._do_chores()  # some may be of the last guest of this name
        self._links[name] = link
        self.scheduler.add_drafter(name, rest)
        self.telemetry.linked(name, facts, time.monotonic(), self._guest_model)
        self.scheduler.connected(name, facts.capacity, cost, self._guest_shape)
        self._step()

    def _closed(self, name: str) -> None:
        if self._draining and name == "verify":
            return self.close()  # the gateway moves the streams to our successor
        if not self._draining and name in self._handles:
            logger.warning("Lost the %s stage of lane %d.", name, self.telemetry.lane)
        self.telemetry.lost(name)
        self.scheduler.lost(name, time.monotonic())
        self._heartbeat()
        self._step()

    def _from_stage(
        self, name: str, link: Link | GuestLink, message: StageReply | Heartbeat, size: int
    ) -> None:
        stage, watched, now = self.scheduler.stages[name], self.telemetry.stages[name], time.monotonic()
        watched.heard_at = now
        if isinstance(message, Heartbeat):
            watched.heartbeat = message
        elif call := stage.call:
            answered_at = max(now - message.held_s, stage.sent_at)
            times = (stage.sent_at, stage.due_at, answered_at)
            self.scheduler.replied(call, message, answered_at)
            self._chores.append(partial(self.telemetry.replied, name, call, message, size, times))
            self._has_news = True
        if self._has_news and not link.next_size():
            self._step()

    def _step_by(self, moment: float) -> None:
        """An earlier timer is left to run: a rare needless step costs less than a timer each round."""
        if moment >= self._timer_at:
            return
        if self._timer:
            self._timer.cancel()
        # A millisecond late, because the loop's timers may round down.
        delay, wake = moment - time.monotonic() + 1e-3, partial(self._guarded, self._wake)
        self._timer = self._loop.call_later(delay, wake) if delay > 0 else self._loop.call_soon(wake)
        self._timer_at = moment

    def _wake(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._step()

    def _call_stages(self) -> float:
        """Steps the scheduler once, and sends what it says. Returns when it is to be stepped again."""
        began = time.monotonic()
        work = self.scheduler.step(began)
        seconds, sizes = time.monotonic() - began, []
        for name, group in groupby(work.messages, itemgetter(0)):
            sizes.append((name, self._links[name].send(*map(itemgetter(1), group))))
        self._chores.append(partial(self.telemetry.stepped, work, seconds, sizes))
        self._outbox.add(work.outputs)
        if work.job:
            self._loop.run_in_executor(None, work.job).add_done_callback(
                partial(self._guarded, self._planned)
            )
        return work.wake_at

    def _step(self) -> None:
        self._has_news, wake_at = False, AT_ONCE
        while wake_at == AT_ONCE:
            wake_at = self._call_stages()
        draft, verify, now = self.scheduler.state.draft, self.scheduler.state.verify, time.monotonic()
        # While the verifier waits for a quick draft, the CPU is the drafter's: on one machine they
        # share it with the gateway. The rest can happen during the verifier's pass.
        if draft.call and not verify.call and now < draft.due_at < draft.sent_at + QUICK_DRAFT_S:
            return self._step_by(min(wake_at, draft.due_at + QUICK_DRAFT_S))
        if self._outbox.due_at <= now:
            self._outbox.send(self._context, now)
        self._step_by(min(wake_at, self._outbox.due_at))
        if len(self._chores) >= _MOST_CHORES:
            self._do_chores()
        if verify.call:
            self.scheduler.reflect(now)

    def _do_chores(self) -> None:
        chores, self._chores = self._chores, []
        for chore in chores:
            chore()

    def _planned(self, job: "asyncio.Future[Any]") -> None:
        job.result()()
        self._step()

    def report(self, topic: str) -> Any:
        self._do_chores()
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
        await settle(lambda: self._outbox.gateways, lambda: self._outbox.owners, quiet_s=2)
        self.close()

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
