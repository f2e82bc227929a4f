"""The response to one completion request, whole or as server-sent events."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

from fastapi import Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from deployments.api.answer.choice import Choice, Delta
from deployments.api.answer.formats import timings
from deployments.api.answer.reading import Reading
from deployments.api.answer.writers import CompletionWriter, Writer
from deployments.api.errors import ApiError, json_response
from deployments.api.request_log import HUNG_UP, current_record
from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.lanes import Generation, Lanes
from protocol.messages import CLIENT_ERROR_PREFIX, Request, RequestOutput

# Each write costs Serve's proxy about a millisecond of CPU, which the stages could use. So the
# gateway writes at most this often, over all streams, and a chunk carries what came meanwhile.
WRITES_PER_S = 100
FASTEST_WRITE_S, SLOWEST_WRITE_S = 0.04, 0.25  # for one stream
_KEEP_ALIVE_S = 5.0  # proxies hang up on a stream that is silent for long, as while a long prompt is read
_FEW_PIECES = 256  # tokens. More, each with its log-probabilities, are written on a thread
_LOGGED = {
    "cached": "cache_n", "tokens_out": "predicted_n", "drafted": "draft_n", "accepted": "draft_n_accepted",
    "queue_ms": "queue_ms", "prompt_ms": "prompt_ms", "decoding_ms": "predicted_ms",
}  # fmt: skip


class Answer(Response):
    """Generates from the moment that it is made, and stops however its connection ends."""

    def __init__(
        self,
        lanes: Lanes,
        tokenizer: Any,
        body: Completion | ChatCompletion,
        requests: list[Request],
        model: str,
        readings: Sequence[Reading] = (),
        writer: Writer | None = None,
    ) -> None:
        super().__init__()
        self._lanes, self._streams = lanes, body.stream
        self._writer = writer or CompletionWriter(tokenizer, body, model)
        self._prompt_tokens = sum(len(request.tokens) for request in requests[:: body.n])
        text, echo = isinstance(body, Completion), isinstance(body, Completion) and body.echo
        choice_for = partial(Choice, tokenizer, continues=text, echo=echo, generate=body.max_tokens != 0)
        self._choices = [
            choice_for(request, body.stops, reading=reading)
            for request, reading in zip_longest(requests, readings)
        ]
        self._news, self._done = asyncio.Event(), asyncio.Event()
        self._error: ApiError | None = None
        self._generations = [Generation(r, partial(self._add, index)) for index, r in enumerate(requests)]
        self._record, self._n = current_record(), body.n
        for choice, generation in zip(self._choices, self._generations, strict=True):
            choice.times = generation.times
            lanes.submit(generation)

    def _add(self, index: int, output: RequestOutput) -> None:
        choice = self._choices[index]
        if self._error:  # its other choices may fail too, as in a shutdown
            return
        if output.error:
            reason = output.error.removeprefix(CLIENT_ERROR_PREFIX)
            self._error = ApiError(
                400 if reason != output.error else 500 if self._lanes.ready else 503, reason
            )
            self._lanes.metrics.errors[self._error.kind].inc()
            self._cancel()
        else:
            choice.add(output)
            if choice.finish:
                self._lanes.finish(self._generations[index])
        if self._error or (choice.finish and all(other.finish for other in self._choices)):
            self._done.set()
        self._news.set()

    def _cancel(self) -> None:
        for generation in self._generations:
            self._lanes.cancel(generation)

    def _account(self) -> None:
        """For the log and the metrics, however it has ended."""
        reasons = [choice.finish or ("error" if self._error else "cancelled") for choice in self._choices]
        for reason in reasons:
            self._lanes.metrics.finished[reason].inc()
        record, took = self._record, timings(self._choices, self._prompt_tokens, self._n)
        record.status = self._error.status if self._error else HUNG_UP if "cancelled" in reasons else 200
        record.figures = {"finish": ",".join(dict.fromkeys(reasons)), "tokens_in": self._prompt_tokens}
        record.figures |= {ours: round(took[theirs]) for ours, theirs in _LOGGED.items()}

    def _written(self, deltas: Sequence[tuple[int, Delta]]) -> str:
        return "".join(self._writer.more(index, self._choices[index], delta) for index, delta in deltas)

    def _written_whole(self) -> Response:
        deltas = [delta for choice in self._choices if (delta := choice.take())]
        return json_response(self._writer.whole(self._choices, deltas, self._prompt_tokens))

    async def _events(self) -> AsyncIterator[str]:
        writer, opened, done = self._writer, False, False
        quiet_until = time.monotonic() + _KEEP_ALIVE_S
        while not done:
            if (left_s := quiet_until - time.monotonic()) <= 0:
                yield writer.keep_alive()
                quiet_until = time.monotonic() + (left_s := _KEEP_ALIVE_S)
            try:
                async with asyncio.timeout(left_s):
                    await self._news.wait()
            except TimeoutError:
                continue
            self._news.clear()
            done, events = self._done.is_set(), ""
            deltas = [
                (index, delta) for index, choice in enumerate(self._choices) if (delta := choice.take())
            ]
            if (deltas or done) and not opened:
                events, opened = writer.opening(self._choices, self._prompt_tokens), True
            is_long = sum(len(delta.pieces) for _, delta in deltas) > _FEW_PIECES
            events += await asyncio.to_thread(self._written, deltas) if is_long else self._written(deltas)
            if done:
                events += (
                    writer.failure(self._error)
                    if self._error
                    else writer.closing(self._choices, self._prompt_tokens)
                )
            if events:
                yield events
                quiet_until = time.monotonic() + _KEEP_ALIVE_S
                if not done:
                    pause = min(max(self._lanes.load / WRITES_PER_S, FASTEST_WRITE_S), SLOWEST_WRITE_S)
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(pause):
                            await self._done.wait()

    async def _whole(self, receive: Receive) -> Response:
        hang_up = asyncio.ensure_future(receive())  # the body is read, so only that can come
        hang_up.add_done_callback(lambda _: self._done.set())
        try:
            await self._done.wait()
        finally:
            hang_up.cancel()
        if self._error:
            return self._writer.refusal(self._error)
        if not all(choice.finish for choice in self._choices):
            return Response(status_code=HUNG_UP)
        is_long = sum(choice.tokens + choice.untaken for choice in self._choices) > _FEW_PIECES
        return await asyncio.to_thread(self._written_whole) if is_long else self._written_whole()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if self._streams:
                headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
                response: Response = StreamingResponse(self._events(), 200, headers, "text/event-stream")
            else:
                response = await self._whole(receive)
            await response(scope, receive, send)
        finally:
            self._cancel()
            self._account()
