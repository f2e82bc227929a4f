"""The HTTP response to one generation request, sent whole or as server-sent events."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Sequence
from functools import partial
from typing import Any

from fastapi import Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from deployments.api.answer.choice import Choice, Delta
from deployments.api.answer.formats import timings
from deployments.api.answer.output_options import OutputOptions
from deployments.api.answer.writers import Writer
from deployments.api.errors import ApiError, json_response
from deployments.api.request_log import CLIENT_CLOSED, current_record
from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.lanes import Generation, Lanes
from protocol.messages import CLIENT_ERROR_PREFIX, Request, RequestOutput

# Each write costs Serve's proxy about a millisecond of CPU, which the stages could use. So the
# gateway writes at most this often, over all streams, and a chunk carries what came meanwhile.
WRITES_PER_S = 100
# The pause between two writes of one stream stays within these bounds.
FASTEST_WRITE_S, SLOWEST_WRITE_S = 0.04, 0.25
# Proxies hang up on a stream that is silent for long, as it is while a long prompt is read.
_KEEP_ALIVE_S = 5.0
# More tokens than this, each perhaps with its log-probabilities, are written on a thread.
_MAX_TOKENS_ON_LOOP = 256
# Each field of the request log, and the field of `timings` from which it is taken.
_LOGGED = {
    "cached": "cache_n",
    "tokens_out": "predicted_n",
    "drafted": "draft_n",
    "accepted": "draft_n_accepted",
}


class Answer(Response):
    """A response that starts its sequences when it is made, and cancels them however its connection ends."""

    def __init__(
        self,
        lanes: Lanes,
        tokenizer: Any,
        body: Completion | ChatCompletion,
        requests: list[Request],
        options: Sequence[OutputOptions],
        writer: Writer,
    ) -> None:
        """`requests` and `options` have one entry for each choice."""
        super().__init__()
        self._lanes = lanes
        self._writer = writer
        self._is_streamed = body.stream
        self._n = body.n
        self._record = current_record()
        # The n choices of a prompt are adjacent, and the prompt counts once.
        self._prompt_tokens = sum(len(request.tokens) for request in requests[:: body.n])
        continues = isinstance(body, Completion)
        generate = body.max_tokens != 0
        self._choices = [
            Choice(tokenizer, request, body.stops, choice_options, continues=continues, generate=generate)
            for request, choice_options in zip(requests, options, strict=True)
        ]
        self._has_output = asyncio.Event()
        self._done = asyncio.Event()
        self._error: ApiError | None = None
        self._generations = [
            Generation(request, partial(self._on_output, index)) for index, request in enumerate(requests)
        ]
        for choice, generation in zip(self._choices, self._generations, strict=True):
            choice.times = generation.times
            lanes.submit(generation)

    def _as_api_error(self, error: str) -> ApiError:
        if error.startswith(CLIENT_ERROR_PREFIX):
            return ApiError(400, error.removeprefix(CLIENT_ERROR_PREFIX))
        return ApiError(500 if self._lanes.ready else 503, error)

    def _on_output(self, index: int, output: RequestOutput) -> None:
        choice = self._choices[index]
        if self._error:  # Only the first failure counts. In a shutdown, the other choices fail too.
            return
        if output.error:
            self._error = self._as_api_error(output.error)
            self._lanes.metrics.errors[self._error.kind].inc()
            self._cancel()
        else:
            choice.add(output)
            if choice.finish:
                self._lanes.finish(self._generations[index])
        if self._error or (choice.finish and all(other.finish for other in self._choices)):
            self._done.set()
        self._has_output.set()

    def _cancel(self) -> None:
        for generation in self._generations:
            self._lanes.cancel(generation)

    def _record_result(self) -> None:
        """Records how the request ended, in the metrics and for the request log."""
        unfinished = "error" if self._error else "cancelled"
        reasons = [choice.finish or unfinished for choice in self._choices]
        for reason in reasons:
            self._lanes.metrics.finished[reason].inc()
        record = self._record
        if self._error:
            record.status = self._error.status
        else:
            record.status = CLIENT_CLOSED if "cancelled" in reasons else 200
        measured = timings(self._choices, self._prompt_tokens, self._n)
        record.stats = {"finish": ",".join(dict.fromkeys(reasons)), "tokens_in": self._prompt_tokens}
        record.stats |= {log_field: round(measured[timing]) for log_field, timing in _LOGGED.items()}
        # A prompt counts for its key once it has been read.
        by_prompt = zip(self._generations[:: self._n], self._choices[:: self._n], strict=True)
        read = [
            (len(generation.request.tokens), choice.cached)
            for generation, choice in by_prompt
            if generation.tokens
        ]
        record.tokens = {
            "prompt": sum(tokens for tokens, _ in read),
            "cached": sum(cached for _, cached in read),
            "output": round(measured["predicted_n"]),
        }
        record.phases = self._phases()

    def _phases(self) -> dict[str, float]:
        """Returns the phases of the sequence that ended last, which is what the client waited for."""
        last = max(self._generations, key=lambda generation: generation.ended_at)
        times = last.times
        # A sequence that ended without its next token was still waiting for that token.
        unfinished_s = max(last.ended_at - last.last_token_at, 0)
        return {
            "prepare": last.submitted_at - self._record.began_at,
            "queue": times.queue if last.tokens else unfinished_s,
            "prompt": times.prompt,
            "decoding": times.decoding + (unfinished_s if last.tokens else 0),
        }

    def _write_deltas(self, deltas: Sequence[tuple[int, Delta]]) -> str:
        return "".join(self._writer.more(index, self._choices[index], delta) for index, delta in deltas)

    def _take_deltas(self) -> list[tuple[int, Delta]]:
        """Returns what is new in each choice, with the choice's index."""
        deltas = (choice.take() for choice in self._choices)
        return [(index, delta) for index, delta in enumerate(deltas) if delta]

    def _write_whole(self) -> Response:
        deltas = [delta for _, delta in self._take_deltas()]
        return json_response(self._writer.whole(self._choices, deltas, self._prompt_tokens))

    def _write_ending(self) -> str:
        if self._error:
            return self._writer.failure(self._error)
        return self._writer.closing(self._choices, self._prompt_tokens)

    async def _pause_between_writes(self) -> None:
        """Waits for this stream's next turn under WRITES_PER_S, or until the answer is complete."""
        pause_s = min(max(self._lanes.load / WRITES_PER_S, FASTEST_WRITE_S), SLOWEST_WRITE_S)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(pause_s):
                await self._done.wait()

    async def _events(self) -> AsyncIterator[str]:
        """Yields the stream's server-sent events. Each string is one write, and may hold several events."""
        has_opened = False
        done = False
        keep_alive_at = time.monotonic() + _KEEP_ALIVE_S
        while not done:
            wait_s = keep_alive_at - time.monotonic()
            if wait_s <= 0:
                yield self._writer.keep_alive()
                wait_s = _KEEP_ALIVE_S
                keep_alive_at = time.monotonic() + wait_s
            try:
                async with asyncio.timeout(wait_s):
                    await self._has_output.wait()
            except TimeoutError:
                continue
            self._has_output.clear()

            done = self._done.is_set()
            deltas = self._take_deltas()
            events = ""
            if (deltas or done) and not has_opened:
                events = self._writer.opening(self._choices, self._prompt_tokens)
                has_opened = True
            if sum(len(delta.tokens) for _, delta in deltas) > _MAX_TOKENS_ON_LOOP:
                events += await asyncio.to_thread(self._write_deltas, deltas)
            else:
                events += self._write_deltas(deltas)
            if done:
                events += self._write_ending()
            if events:
                yield events
                keep_alive_at = time.monotonic() + _KEEP_ALIVE_S
                if not done:
                    await self._pause_between_writes()

    async def _whole_response(self, receive: Receive) -> Response:
        """Waits until all choices have finished or the client has left, and returns the response."""
        hang_up = asyncio.ensure_future(receive())  # The body has been read, so only a disconnect can come.
        hang_up.add_done_callback(lambda _: self._done.set())
        try:
            await self._done.wait()
        finally:
            hang_up.cancel()
        if self._error:
            return self._writer.refusal(self._error)
        if not all(choice.finish for choice in self._choices):
            return Response(status_code=CLIENT_CLOSED)
        is_long = sum(choice.tokens + choice.untaken for choice in self._choices) > _MAX_TOKENS_ON_LOOP
        return await asyncio.to_thread(self._write_whole) if is_long else self._write_whole()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if self._is_streamed:
                headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
                response: Response = StreamingResponse(self._events(), 200, headers, "text/event-stream")
            else:
                response = await self._whole_response(receive)
            await response(scope, receive, send)
        finally:
            self._cancel()
            self._record_result()
