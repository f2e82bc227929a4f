"""The gateway's side of the controllers: sequences go to the least loaded lane, and move on from
a lane that is lost with all that they have generated so far."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count, groupby
from operator import attrgetter
from typing import Any

from msgspec import structs

from deployments.link import HEARTBEAT_S, Link, Locate, follow
from monitoring.metrics import GatewayMetrics
from protocol.messages import Release, Request, RequestOutput, RequestOutputs

MAX_MOVES = 5  # without a token in between: more suggests that the sequence is the cause
_SHUT_DOWN = "The server shut down before the answer was complete."


@dataclass(eq=False)
class Lane:
    locate: Locate
    report: Callable[[str], Awaitable[Any]]
    link: Link | None = None
    pid: int | None = None
    ready: bool = False
    generations: dict[int, "Generation"] = field(default_factory=dict)
    context: int = 0  # the longest sequence that it took when it was last ready


@dataclass
class Times:
    """Where a sequence's went, in seconds."""

    queue: float = 0.0
    prompt: float = 0.0  # up to its first token
    decoding: float = 0.0


@dataclass(eq=False)
class Generation:
    """One sequence. It has a new id on each lane, so that output from an old one finds no taker."""

    request: Request
    on_output: Callable[[RequestOutput], None]
    tokens: list[int] = field(default_factory=list)
    place: tuple[Lane, int] | None = None
    moves: int = 0
    submitted_at: float = field(default_factory=time.monotonic)
    heard_at: float = field(default_factory=time.monotonic)
    placed_at: float = 0.0
    times: Times = field(default_factory=Times)


class Lanes:
    """A live generation is on exactly one lane, or in `_unplaced`."""

    def __init__(self, lanes: Sequence[Lane], metrics: GatewayMetrics, recovery_s: float) -> None:
        self.lanes, self.metrics, self.recovery_s = lanes, metrics, recovery_s
        self._unplaced: dict[Generation, float] = {}  # with the time at which each gives up
        self._ids, self._loads = count(), Counter[int]()
        self._is_shut_down = False
        self._asking: dict[str, asyncio.Future[list[Any]]] = {}
        self._tasks = [asyncio.create_task(self._expire())]
        for lane in lanes:
            callbacks = (
                partial(self._opened, lane),
                partial(self._received, lane),
                partial(self._closed, lane),
            )
            self._tasks.append(asyncio.create_task(follow(lane.locate, *callbacks)))

    @property
    def ready(self) -> int:
        return 0 if self._is_shut_down else sum(lane.ready for lane in self.lanes)

    @property
    def context(self) -> int:
        """The longest sequence that every lane takes, once one has said."""
        return min((lane.context for lane in self.lanes if lane.context), default=0)

    @property
    def load(self) -> int:
        return len(self._unplaced) + sum(len(lane.generations) for lane in self.lanes)

    def load_of(self, client: int) -> int:
        return self._loads[client]

    def submit(self, generation: Generation) -> None:
        if self._is_shut_down:
            return self._fail(generation, _SHUT_DOWN)
        self._loads[generation.request.client] += generation not in self._unplaced
        if not (ready := [lane for lane in self.lanes if lane.ready]):
            self._unplaced.setdefault(generation, time.monotonic() + self.recovery_s)
            return
        self._unplaced.pop(generation, None)
        lane, id_ = min(ready, key=lambda lane: len(lane.generations)), next(self._ids)
        lane.generations[id_], generation.place = generation, (lane, id_)
        request, done, generation.placed_at = generation.request, generation.tokens, time.monotonic()
        assert lane.link
        lane.link.send(
            structs.replace(
                request, sequence=id_, tokens=request.tokens + done, max_tokens=request.max_tokens - len(done)
            )
        )

    def cancel(self, generation: Generation) -> None:
        if self._unplaced.pop(generation, None) or generation.place:
            self._loads[generation.request.client] -= 1
        if generation.place:
            (lane, id_), generation.place = generation.place, None
            del lane.generations[id_]
            if lane.link:
                lane.link.send(Release([id_]))

    def finish(self, generation: Generation) -> None:
        self.metrics.request.observe(time.monotonic() - generation.submitted_at)
        self.cancel(generation)

    def _fail(self, generation: Generation, reason: str) -> None:
        self.cancel(generation)
        generation.on_output(RequestOutput(-1, [], finish="error", error=reason))

    def shut_down(self) -> None:
        """Fails every sequence, and any that comes later, so that no client takes a cut answer for whole."""
        self._is_shut_down = True
        placed = [generation for lane in self.lanes for generation in lane.generations.values()]
        for generation in [*self._unplaced, *placed]:
            self._fail(generation, _SHUT_DOWN)

    def _opened(self, lane: Lane, link: Link, pid: int) -> None:
        lane.link, lane.pid = link, pid
        link.send(Release([]))  # asks whether the lane is ready

    def _closed(self, lane: Lane) -> None:
        lane.link, lane.ready = None, False
        self._evacuate(lane)

    def _evacuate(self, lane: Lane) -> None:
        for generation in list(lane.generations.values()):
            self.cancel(generation)
            generation.moves += 1
            if generation.moves > MAX_MOVES:
                self._fail(generation, f"The request lost its lane {generation.moves} times in a row.")
            else:
                self.metrics.resubmitted.inc()
                self.submit(generation)

    def _received(self, lane: Lane, link: Link, message: RequestOutputs, size: int) -> None:
        now = time.monotonic()
        for sequence, outputs in groupby(message.outputs, attrgetter("sequence")):
            if generation := lane.generations.get(sequence):
                self._deliver(generation, list(outputs), now)
        lane.ready = message.context > 0
        if lane.ready:
            lane.context = message.context
            for generation in list(self._unplaced):
                self.submit(generation)
        elif self.ready:  # otherwise its controller keeps them until the verifier is back
            self._evacuate(lane)

    def _first_token(self, generation: Generation, queued_s: float, now: float) -> None:
        times = generation.times
        times.queue = generation.placed_at - generation.submitted_at + queued_s
        times.prompt = max(now - generation.submitted_at - times.queue, 0)
        self.metrics.queue.observe(times.queue)
        self.metrics.prompt_tokens.inc(len(generation.request.tokens))

    def _deliver(self, generation: Generation, outputs: list[RequestOutput], now: float) -> None:
        before = len(generation.tokens)
        for output in outputs:
            generation.tokens += output.tokens
        if new := len(generation.tokens) - before:
            if before:
                generation.times.decoding += now - generation.heard_at
            else:
                self._first_token(generation, sum(output.queued_s for output in outputs), now)
            histogram = self.metrics.inter_token if before else self.metrics.first_token
            histogram.observe((now - generation.heard_at) / (new if before else 1))
            generation.heard_at, generation.moves = now, 0
        for output in outputs:
            if not generation.place:  # an earlier one has ended it, as by a stop string
                break
            if output.finish:
                self.cancel(generation)
            generation.on_output(output)

    async def _expire(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_S)
            for generation in [g for g, deadline in self._unplaced.items() if deadline < time.monotonic()]:
                self._fail(generation, f"No verifier was available for {self.recovery_s:g} s.")

    async def reports(self, topic: str) -> list[Any]:
        """One a lane; None where its controller does not answer. Those who ask at once share one answer."""

        async def ask(lane: Lane) -> Any:
            try:
                return await asyncio.wait_for(lane.report(topic), 2.0) if lane.link else None
            except Exception:
                return None

        if topic not in self._asking or self._asking[topic].done():
            self._asking[topic] = asyncio.gather(*map(ask, self.lanes))
        return await asyncio.shield(self._asking[topic])

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
