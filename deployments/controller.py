"""The controller of a lane. It drives the scheduler with real stages, for the gateways that connect to it."""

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
from deployments.telemetry import CallTimes, Telemetry
from policies.costs.contention import MAX_CONTENTION
from policies.costs.pass_cost import PassCost
from policies.names import PolicyName
from policies.paper.models import Shape
from policies.scheduler import AT_ONCE, Scheduler
from policies.state.drafter import Backoff
from policies.state.lane import VERIFIER, Options
from policies.state.sequence import OWN_DRAFTER
from protocol.messages import Heartbeat, LayersStatus, Release, Request, RequestOutputs, Sampling, StageReply

logger = logging.getLogger(__name__)
# Output is held back for a draft that takes less than this. Twice this is still shorter than HOLD_S.
_QUICK_DRAFT_S = 0.008
_METRICS_BATCH = 64  # Metrics are updated in batches, which run with their code in the CPU's caches.
_TIMER_SLACK_S = 0.001  # The event loop's timers may round down by this much.


@dataclass(frozen=True)
class StageHandle:
    """What a controller knows of a stage before it has linked to it."""

    model: str
    shape: Shape | None
    locate: Locate
    locate_guest_port: Locate | None = None  # A verifier takes trusted guests there.


class Controller:
    """It runs on one event loop, and never awaits between an event and the calls that follow from it."""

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
        """`stages` must have "draft" and "verify". Any other name is a further drafter's.

        `guests_run` is the guests' model and its shape, if they differ from those of "draft".
        """
        self._handles = stages
        self._guest_model, self._guest_shape = guests_run or (
            stages[OWN_DRAFTER].model,
            stages[OWN_DRAFTER].shape,
        )
        self._private_seeds = options.private_seeds and policy == "adaptive"
        if guests and guests.paths and not self._private_seeds:
            # Rejection sampling would take a guest's word for its distribution, which could bias the text.
            raise ValueError("Guests need policy=adaptive, with private seeds.")
        self.scheduler = Scheduler(policy, options, leases=True)
        for name in stages:
            if name not in (OWN_DRAFTER, VERIFIER):
                self.scheduler.add_drafter(name)
        models = {name: stage.model for name, stage in stages.items()}
        self.telemetry = Telemetry(lane, self.scheduler, models, time.monotonic())

        self._listener, address, self._tls = listen(host)
        self.address = replace(address, about=os.getpid())
        self._loop = asyncio.get_running_loop()
        self._outbox = Outbox()
        self._links: dict[str, Link | GuestLink] = {}
        self._timer: asyncio.Handle | None = None
        self._timer_at = math.inf
        self._has_new_replies = False
        self._metric_updates: list[Callable[[], None]] = []
        self._is_draining = False
        self._fault: BaseException | None = None

        self._tasks = [asyncio.create_task(self._follow_stage(name, stage)) for name, stage in stages.items()]
        self._tasks.append(asyncio.create_task(self._serve_gateways()))
        if guests:
            sessions = GuestSessions(
                guests.width,
                self._handler(self._on_guest_joined),
                self._handler(self._on_stage_message),
                self._handler(self._on_stage_lost),
                self.telemetry.drafter_status,
            )
            listener = GuestListener(guests, sessions.host, stages[VERIFIER].locate_guest_port)
            self._tasks.append(asyncio.create_task(listener.serve()))

    def _handler(self, method: Callable[..., None], *first_arguments: Any) -> Callable[..., None]:
        """Wraps a method as an event's callback. Every event must come through such a wrapper.

        After an error, the scheduler's state can't be trusted. So the controller closes, Serve replaces its
        replica, and the gateways resubmit their requests.
        """

        def handle(*arguments: Any) -> None:
            if self._fault:
                return
            try:
                method(*first_arguments, *arguments)
            except Exception as error:
                logger.error("The scheduler failed.", exc_info=error)
                self._fault = error
                self.close()

        return handle

    # The gateways.

    async def _serve_gateways(self) -> None:
        on_message, on_close = self._handler(self._on_gateway_message), self._handler(self._on_gateway_lost)
        new_link = partial(Link, on_message, on_close, self.address.secret)
        server = await self._loop.create_server(new_link, sock=self._listener, ssl=self._tls)
        try:
            while True:
                await asyncio.sleep(HEARTBEAT_S)
                self._send_heartbeats()
                self._update_metrics()
        finally:
            server.close()
            for link in self._outbox.gateways:
                link.close()

    @property
    def _context(self) -> int:
        verify = self.scheduler.state.verify
        return verify.capacity.context if verify.up else 0

    def _send_heartbeats(self) -> None:
        for link in self._outbox.gateways:
            link.send(RequestOutputs([], self._context))

    def _seeded(self, sampling: Sampling) -> Sampling:
        """Adds a random seed, which leaves the distribution as it is but lets drafts stop early and fork."""
        if self._private_seeds and not sampling.deterministic:
            return structs.replace(sampling, seed=secrets.randbits(64))
        return sampling

    def _on_gateway_message(self, link: Link, message: Request | Release, size: int) -> None:
        if link not in self._outbox.gateways:
            self._outbox.gateways[link] = {}
            link.send(RequestOutputs([], self._context))
        if isinstance(message, Request):
            sequence = self._outbox.open(link, message.sequence)
            request = structs.replace(message, sequence=sequence, sampling=self._seeded(message.sampling))
            self.scheduler.arrive(request, time.monotonic())
        else:
            self._cancel(link, message.sequences)
        # The step is deferred, so that it also sees whatever else came in the same read.
        self._step_by(AT_ONCE)

    def _on_gateway_lost(self, link: Link) -> None:
        if link in self._outbox.gateways:
            self._cancel(link, list(self._outbox.gateways[link]))
            del self._outbox.gateways[link]
            self._step_by(AT_ONCE)

    def _cancel(self, link: Link, gateway_sequences: list[int]) -> None:
        for gateway_sequence in gateway_sequences:
            sequence = self._outbox.close(link, gateway_sequence)
            if sequence is not None:
                self.scheduler.cancel(sequence)

    # The stages.

    async def _follow_stage(self, name: str, stage: StageHandle) -> None:
        await follow(
            stage.locate,
            self._handler(self._on_stage_linked, name),
            self._handler(self._on_stage_message, name),
            self._handler(self._on_stage_lost, name),
            self._handler(self.telemetry.unavailable, name),
        )

    def _share_cores(self) -> None:
        """Tells the scheduler if the stages are on one node, and can lend cores or can't work at once."""
        draft, verify = self.telemetry.stages[OWN_DRAFTER].info, self.telemetry.stages[VERIFIER].info
        if not (draft and verify and draft.node == verify.node):
            return
        # Two processes on one GPU take slices of its time, just as on one core.
        has_one_processor = verify.gpu == draft.gpu if verify.gpu else verify.cores == 1
        if has_one_processor:
            self.scheduler.state.own_drafter.contention.assume(MAX_CONTENTION)
        if has_one_processor or draft.capacity.hosted or max(draft.core_ratio, verify.core_ratio) > 1:
            self.scheduler.share_cores({"draft": draft.core_ratio, "verify": verify.core_ratio})

    def _note_layers(self, machines: list[LayersStatus]) -> None:
        """Tells the scheduler which drafters are on machines that also run layers of the verify model."""
        places = {(machine.node, machine.host) for machine in machines if machine.end_layer}
        for name, drafter in self.scheduler.state.drafters.items():
            info = self.telemetry.stages[name].info
            drafter.runs_layers = bool(info and (info.node, info.host) in places)

    def _on_stage_linked(self, name: str, link: Link, info: StageInfo) -> None:
        self._links[name] = link
        self.telemetry.linked(name, info, time.monotonic())
        cost = PassCost.calibrated(info.calibration)
        self.scheduler.connected(name, info.capacity, cost, self._handles[name].shape)
        if name in (OWN_DRAFTER, VERIFIER):
            self._share_cores()
        self._send_heartbeats()
        self._step()

    def _on_guest_joined(
        self, name: str, link: GuestLink, info: StageInfo, cost: PassCost, backoff: Backoff
    ) -> None:
        self._update_metrics()  # Some updates may be for the last guest of this name.
        self._links[name] = link
        self.scheduler.add_drafter(name, backoff)
        self.telemetry.linked(name, info, time.monotonic(), self._guest_model)
        self.scheduler.connected(name, info.capacity, cost, self._guest_shape)
        self._step()

    def _on_stage_lost(self, name: str) -> None:
        if self._is_draining and name == VERIFIER:
            self.close()  # The gateways move their streams to the controller that replaces this one.
            return
        if not self._is_draining and name in self._handles:
            logger.warning("Lost the %s stage of lane %d.", name, self.telemetry.lane)
        self.telemetry.lost(name)
        self.scheduler.lost(name, time.monotonic())
        self._send_heartbeats()
        self._step()

    def _on_stage_message(
        self, name: str, link: Link | GuestLink, message: StageReply | Heartbeat, size: int
    ) -> None:
        now = time.monotonic()
        stage, record = self.scheduler.state.stage(name), self.telemetry.stages[name]
        record.heard_at = now
        if isinstance(message, Heartbeat):
            record.heartbeat = message
            if name == VERIFIER:
                self._note_layers(message.layers)
        elif call := stage.call:
            times = CallTimes(
                stage.sent_at, stage.due_at, answered_at=max(now - message.held_s, stage.sent_at)
            )
            self.scheduler.replied(call, message, times.answered_at)
            self._metric_updates.append(partial(self.telemetry.replied, name, call, message, size, times))
            self._has_new_replies = True
        # Replies that came together get one step, after the last of them.
        if self._has_new_replies and not link.next_size():
            self._step()

    # Stepping the scheduler.

    def _step(self) -> None:
        """Gives the stages their work first. What would delay them comes after that."""
        self._has_new_replies = False
        wake_at = self._dispatch_work()
        while wake_at == AT_ONCE:
            wake_at = self._dispatch_work()

        now = time.monotonic()
        if self._awaits_quick_draft(now):
            # Sending output would wake the gateway, which on one machine takes the drafter's core. So the
            # rest is left for the verifier's pass.
            draft_is_late_at = self.scheduler.state.own_drafter.stage.due_at + _QUICK_DRAFT_S
            self._step_by(min(wake_at, draft_is_late_at))
            return
        if self._outbox.due_at <= now:
            self._outbox.send(self._context, now)
        self._step_by(min(wake_at, self._outbox.due_at))
        if len(self._metric_updates) >= _METRICS_BATCH:
            self._update_metrics()
        if self.scheduler.state.verify.call:
            self.scheduler.run_deferred_work(now)

    def _awaits_quick_draft(self, now: float) -> bool:
        state = self.scheduler.state
        draft = state.own_drafter.stage
        if state.verify.call or not draft.call:
            return False
        return now < draft.due_at < draft.sent_at + _QUICK_DRAFT_S

    def _dispatch_work(self) -> float:
        """Steps the scheduler once, and sends its messages. Returns the time at which to step it again."""
        began_at = time.monotonic()
        work = self.scheduler.step(began_at)
        step_s = time.monotonic() - began_at
        sent_bytes = []
        for name, group in groupby(work.messages, itemgetter(0)):
            sent_bytes.append((name, self._links[name].send(*[message for _, message in group])))
        self._metric_updates.append(partial(self.telemetry.stepped, work, step_s, sent_bytes))
        self._outbox.add(work.outputs)
        if work.job:
            self._loop.run_in_executor(None, work.job).add_done_callback(self._handler(self._on_job_done))
        return work.wake_at

    def _on_job_done(self, job: "asyncio.Future[Any]") -> None:
        apply_result = job.result()
        apply_result()
        self._step()

    def _step_by(self, deadline: float) -> None:
        """Makes sure of a step by this time.

        An earlier timer is left to run, as a rare needless step costs less than a new timer in each round.
        """
        if deadline >= self._timer_at:
            return
        if self._timer:
            self._timer.cancel()
        delay_s = deadline - time.monotonic() + _TIMER_SLACK_S
        on_timer = self._handler(self._on_timer)
        self._timer = (
            self._loop.call_later(delay_s, on_timer) if delay_s > 0 else self._loop.call_soon(on_timer)
        )
        self._timer_at = deadline

    def _on_timer(self) -> None:
        self._timer = None
        self._timer_at = math.inf
        self._step()

    def _update_metrics(self) -> None:
        updates = self._metric_updates
        self._metric_updates = []
        for update in updates:
            update()

    # What the deployment calls.

    def report(self, topic: str) -> Any:
        """Returns the lane's "metrics", "profile", "status" or "timeline". The last includes the status."""
        self._update_metrics()
        now = time.monotonic()
        if topic == "metrics":
            return self.telemetry.collect(now)
        if topic == "profile":
            return self.telemetry.profile()
        status = self.telemetry.status(now)
        if topic == "timeline":
            status["timeline"] = self.telemetry.timeline(now)
        return status

    def check_health(self) -> None:
        if self._fault:
            raise RuntimeError("The scheduler failed.") from self._fault

    async def drain(self) -> None:
        """Waits for the open requests to end, and then closes."""
        self._is_draining = True
        await settle(lambda: self._outbox.gateways, lambda: self._outbox.owners, quiet_s=2)
        self.close()

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
