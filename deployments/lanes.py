"""Routes the gateway's sequences to the lanes' controllers.

Each sequence goes to the least loaded lane. If that lane is lost, the sequence continues on another, with all
the tokens that it has generated so far.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count, groupby
from operator import attrgetter
from typing import Any, NamedTuple

from msgspec import structs

from deployments.link import HEARTBEAT_S, Link, Locate, follow
from monitoring.metrics import GatewayMetrics
from protocol.messages import Release, Request, RequestOutput, RequestOutputs

# A sequence that loses more lanes than this, with no token in between, is probably what brings them down.
MAX_RESUBMISSIONS = 5
_REPORT_TIMEOUT_S = 2.0
_SHUTDOWN_MESSAGE = "The server shut down before the answer was complete."


@dataclass(eq=False)
class Lane:
    """The gateway's view of one controller, and the sequences that run there."""

    locate: Locate  # finds the controller's address
    report: Callable[[str], Awaitable[Any]]  # asks the controller for its report on a topic
    link: Link | None = None
    pid: int | None = None
    ready: bool = False
    generations: dict[int, "Generation"] = field(default_factory=dict)
    context: int = 0  # the context length that the lane reported when it was last ready


@dataclass
class SequenceTimes:
    """The seconds that a sequence spent in each phase."""

    queue: float = 0.0  # the wait for admission, and then for the stages' work on other sequences
    prompt: float = 0.0  # the rest of the time to the first token
    decoding: float = 0.0


class Placement(NamedTuple):
    """The lane that runs a sequence, and the id that the sequence has there."""

    lane: Lane
    sequence: int


@dataclass(eq=False)
class Generation:
    """One sequence that is being generated.

    It gets a new id each time that it is placed, so late output from an earlier lane is ignored.
    """

    request: Request
    on_output: Callable[[RequestOutput], None]
    tokens: list[int] = field(default_factory=list)
    placement: Placement | None = None
    resubmissions: int = 0  # since its last token
    submitted_at: float = field(default_factory=time.monotonic)
    last_token_at: float = field(default_factory=time.monotonic)
    placed_at: float = 0.0
    ended_at: float = 0.0
    times: SequenceTimes = field(default_factory=SequenceTimes)


class Lanes:
    """Places sequences on lanes. A live generation is on exactly one lane, or else in `_unplaced`."""

    def __init__(self, lanes: Sequence[Lane], metrics: GatewayMetrics, recovery_s: float) -> None:
        self.lanes = lanes
        self.metrics = metrics
        self.recovery_s = recovery_s
        self._unplaced: dict[Generation, float] = {}  # each with the time at which it fails
        self._ids = count()
        self._loads = Counter[int]()  # the live generations, by client
        self._is_shut_down = False
        self._pending_reports: dict[str, asyncio.Future[list[Any]]] = {}
        self._tasks = [asyncio.create_task(self._expire_unplaced())]
        for lane in lanes:
            callbacks = (
                partial(self._on_open, lane),
                partial(self._on_message, lane),
                partial(self._on_close, lane),
            )
            self._tasks.append(asyncio.create_task(follow(lane.locate, *callbacks)))

    @property
    def ready(self) -> int:
        """The number of lanes that can generate now."""
        return 0 if self._is_shut_down else sum(lane.ready for lane in self.lanes)

    @property
    def context(self) -> int:
        """The longest sequence that every lane accepts, or 0 until a lane has reported that."""
        return min((lane.context for lane in self.lanes if lane.context), default=0)

    @property
    def load(self) -> int:
        """The number of sequences that are running or waiting for a lane."""
        return len(self._unplaced) + sum(len(lane.generations) for lane in self.lanes)

    def load_of(self, client: int) -> int:
        return self._loads[client]

    def submit(self, generation: Generation) -> None:
        """Sends a sequence to the least loaded lane. If no lane is ready, it waits up to `recovery_s`."""
        if self._is_shut_down:
            self._fail(generation, _SHUTDOWN_MESSAGE)
            return
        request = generation.request
        if generation not in self._unplaced:
            self._loads[request.client] += 1
        ready = [lane for lane in self.lanes if lane.ready]
        if not ready:
            self._unplaced.setdefault(generation, time.monotonic() + self.recovery_s)
            return

        self._unplaced.pop(generation, None)
        lane = min(ready, key=lambda lane: len(lane.generations))
        sequence = next(self._ids)
        lane.generations[sequence] = generation
        generation.placement = Placement(lane, sequence)
        generation.placed_at = time.monotonic()
        # What a lost lane has generated becomes part of the prompt.
        tokens = request.tokens + generation.tokens
        max_tokens = request.max_tokens - len(generation.tokens)
        assert lane.link
        lane.link.send(structs.replace(request, sequence=sequence, tokens=tokens, max_tokens=max_tokens))

    def cancel(self, generation: Generation) -> None:
        """Takes a sequence off its lane or out of the queue. It does nothing to one that has ended."""
        if self._unplaced.pop(generation, None) or generation.placement:
            self._loads[generation.request.client] -= 1
            generation.ended_at = time.monotonic()
        if generation.placement:
            lane, sequence = generation.placement
            generation.placement = None
            del lane.generations[sequence]
            if lane.link:
                lane.link.send(Release([sequence]))

    def finish(self, generation: Generation) -> None:
        """Ends a sequence whose answer is complete, and records how long it took."""
        self.metrics.request.observe(time.monotonic() - generation.submitted_at)
        self.cancel(generation)

    def _fail(self, generation: Generation, reason: str) -> None:
        self.cancel(generation)
        generation.on_output(RequestOutput(-1, [], finish="error", error=reason))

    def shut_down(self) -> None:
        """Fails all present and later sequences, so that no client mistakes a cut answer for a whole one."""
        self._is_shut_down = True
        placed = [generation for lane in self.lanes for generation in lane.generations.values()]
        for generation in [*self._unplaced, *placed]:
            self._fail(generation, _SHUTDOWN_MESSAGE)

    def _on_open(self, lane: Lane, link: Link, pid: int) -> None:
        lane.link, lane.pid = link, pid
        link.send(Release([]))  # The controller's reply says whether the lane is ready.

    def _on_close(self, lane: Lane) -> None:
        lane.link = None
        lane.ready = False
        self._evacuate(lane)

    def _evacuate(self, lane: Lane) -> None:
        """Resubmits the sequences of a lane that is lost."""
        for generation in list(lane.generations.values()):
            self.cancel(generation)
            generation.resubmissions += 1
            if generation.resubmissions > MAX_RESUBMISSIONS:
                self._fail(
                    generation, f"The request lost its lane {generation.resubmissions} times in a row."
                )
            else:
                self.metrics.resubmitted.inc()
                self.submit(generation)

    def _on_message(self, lane: Lane, link: Link, message: RequestOutputs, size: int) -> None:
        now = time.monotonic()
        for sequence, outputs in groupby(message.outputs, attrgetter("sequence")):
            if generation := lane.generations.get(sequence):
                self._deliver(generation, list(outputs), now)
        lane.ready = message.context > 0
        if lane.ready:
            lane.context = message.context
            for generation in list(self._unplaced):
                self.submit(generation)
        elif self.ready:
            # If no other lane is ready, the sequences stay here until this lane's verifier is back.
            self._evacuate(lane)

    def _record_first_token(self, generation: Generation, queued_s: float, now: float) -> None:
        times = generation.times
        times.queue = generation.placed_at - generation.submitted_at + queued_s
        times.prompt = max(now - generation.submitted_at - times.queue, 0)
        self.metrics.queue.observe(times.queue)
        self.metrics.prompt_tokens.inc(len(generation.request.tokens))

    def _deliver(self, generation: Generation, outputs: list[RequestOutput], now: float) -> None:
        """Records a sequence's new tokens and their timing, and passes its outputs to its callback."""
        previous_count = len(generation.tokens)
        for output in outputs:
            generation.tokens += output.tokens
        new_count = len(generation.tokens) - previous_count
        if new_count:
            elapsed_s = now - generation.last_token_at
            if previous_count:
                generation.times.decoding += elapsed_s
                self.metrics.inter_token.observe(elapsed_s / new_count)
            else:
                self._record_first_token(generation, sum(output.queued_s for output in outputs), now)
                self.metrics.first_token.observe(elapsed_s)
            generation.last_token_at = now
            generation.resubmissions = 0
        for output in outputs:
            if not generation.placement:  # An earlier output has ended it, for example at a stop string.
                break
            if output.finish:
                self.cancel(generation)
            generation.on_output(output)

    async def _expire_unplaced(self) -> None:
        """Fails each sequence that has waited `recovery_s` for a lane."""
        while True:
            await asyncio.sleep(HEARTBEAT_S)
            now = time.monotonic()
            expired = [generation for generation, deadline in self._unplaced.items() if deadline < now]
            for generation in expired:
                self._fail(generation, f"No verifier was available for {self.recovery_s:g} s.")

    async def reports(self, topic: str) -> list[Any]:
        """Returns each lane's report on a topic, with None where the controller does not answer.

        Concurrent callers share one round of requests.
        """

        async def ask(lane: Lane) -> Any:
            try:
                return await asyncio.wait_for(lane.report(topic), _REPORT_TIMEOUT_S) if lane.link else None
            except Exception:
                return None

        if topic not in self._pending_reports or self._pending_reports[topic].done():
            self._pending_reports[topic] = asyncio.gather(*map(ask, self.lanes))
        return await asyncio.shield(self._pending_reports[topic])

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
