"""The response to one completion request, whole or as server-sent events."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator
from functools import partial
from typing import Any

from fastapi import Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from deployments.api.choice import Choice
from deployments.api.errors import ApiError, json_response
from deployments.api.formats import ChatFormat, TextFormat, usage
from deployments.api.schemas import ChatCompletion, Completion
from deployments.lanes import Generation, Lanes
from protocol import Output, Request

# Each write costs Serve's proxy about a millisecond of CPU, which the stages could use. So the
# gateway writes at most this often, over all streams, and a chunk carries what came meanwhile.
WRITES_PER_S = 100
FASTEST_WRITE_S, SLOWEST_WRITE_S = 0.04, 0.1  # for one stream


class Answer(Response):
    """Generates from the moment that it is made, and stops however its connection ends."""

    def __init__(
        self,
        lanes: Lanes,
        tokenizer: Any,
        body: Completion | ChatCompletion,
        requests: list[Request],
        model: str,
    ) -> None:
        super().__init__()
        self._lanes, self._body, text = lanes, body, isinstance(body, Completion)
        scored = requests[0].sampling.logprobs is not None
        self._format = (TextFormat if text else ChatFormat)(tokenizer, model, scored, body.stream)
        self._prompt_tokens = sum(len(request.tokens) for request in requests[:: body.n])
        echo = isinstance(body, Completion) and body.echo
        self._choices = [
            Choice(tokenizer, request, body.stops, continues=text, echo=echo, generate=body.max_tokens != 0)
            for request in requests
        ]
        self._news, self._done = asyncio.Event(), asyncio.Event()
        self._error: ApiError | None = None
        self._generations = [Generation(r, partial(self._add, index)) for index, r in enumerate(requests)]
        for generation in self._generations:
            lanes.submit(generation)

    def _add(self, index: int, output: Output) -> None:
        choice = self._choices[index]
        if output.error:
            self._error = ApiError(503 if self._lanes.ready == 0 else 500, output.error)
            self._lanes.metrics.errors["failed"].inc()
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

    def _usage(self) -> dict[str, Any]:
        return {"usage": usage(self._choices, self._prompt_tokens, self._body.n)}

    async def _events(self) -> AsyncIterator[str]:
        options, head, done = self._body.stream_options, self._format.head, False
        head = head | {"usage": None} if options.include_usage else head
        while not done:
            await self._news.wait()
            self._news.clear()
            events, done = [], self._done.is_set()
            for index, choice in enumerate(self._choices):
                if delta := choice.take():
                    marks = {"drafted": choice.marked(delta)} if options.mark_drafts else {}
                    events.append(head | {"choices": [self._format.choice(index, delta) | marks]})
            if self._error:
                events.append(self._error.body)
            elif done and options.include_usage:
                events.append(head | {"choices": []} | self._usage())
            if events:
                yield (
                    "".join(f"data: {json.dumps(event)}\n\n" for event in events) + "data: [DONE]\n\n" * done
                )
                if not done:
                    pause = min(max(self._lanes.load / WRITES_PER_S, FASTEST_WRITE_S), SLOWEST_WRITE_S)
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._done.wait(), pause)

    async def _whole(self, receive: Receive) -> Response:
        hang_up = asyncio.ensure_future(receive())  # the body is read, so only that can come
        hang_up.add_done_callback(lambda _: self._done.set())
        try:
            await self._done.wait()
        finally:
            hang_up.cancel()
        if self._error:
            return self._error.response()
        if not all(choice.finish for choice in self._choices):
            return Response(status_code=499)
        deltas = (choice.take() for choice in self._choices)
        choices = [self._format.choice(index, delta) for index, delta in enumerate(deltas) if delta]
        return json_response(self._format.head | {"choices": choices} | self._usage())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if self._body.stream:
                headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
                response: Response = StreamingResponse(self._events(), 200, headers, "text/event-stream")
            else:
                response = await self._whole(receive)
            await response(scope, receive, send)
        finally:
            self._cancel()
