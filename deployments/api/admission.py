"""Admits requests within one memory budget, and runs the work that grows with their size on threads."""

import asyncio
import json
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from contextvars import copy_context
from typing import Any, TypeVar, get_type_hints

from fastapi import Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel

from deployments.api.errors import ApiError, json_response
from deployments.api.limits import Limits
from deployments.api.middleware import check_shape
from deployments.api.request_log import current_record
from deployments.api.warnings import refuse_unknown
from inference.heap import trim_heap

Result = TypeVar("Result")
Parsed = TypeVar("Parsed", bound=BaseModel)
_THREADS = 32  # There are enough that requests which wait for their grammars hold up no others.
_LARGE_BODY_BYTES = 2**16
# Each byte of a body takes this many bytes of memory, as Python objects and in the tokenizer.
_MEMORY_PER_BODY_BYTE = 600
# One body may take this share of the budget, and one API key this share of the threads.
# The rest keeps other requests moving.
_LARGEST_SHARE = 0.75
# The waiting bodies of one API key may hold this share of the budget, on top of the budget itself.
_WAITING_SHARE = 0.25
_NOT_JSON = "The body must be a JSON object, sent as application/json."


def _parse_body(body_class: type[Parsed], raw: bytes, content_type: str, limits: Limits) -> Parsed:
    check_shape(raw, limits)
    try:
        fields = json.loads(raw)
    except ValueError:
        raise ApiError(400, _NOT_JSON) from None
    # Any web page can make a visitor's browser send a body of another content type, so those are refused.
    media_type = content_type.partition(";")[0].strip().lower()
    if not (isinstance(fields, dict) and media_type.endswith(("/json", "+json"))):
        raise ApiError(400, _NOT_JSON)
    body = body_class.model_validate(fields)
    refuse_unknown()
    return body


class Admission:
    """The memory budget and the thread pool for parsing, checking and tokenising requests."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._budget = limits.preparing_mb * 2**20
        self._threads = ThreadPoolExecutor(_THREADS, "prompts")
        self._released = asyncio.Event()
        self.used = 0.0  # bytes of the budget
        self._running = Counter[int]()  # the admitted requests, by client
        self._waiting_bytes = Counter[int]()  # the size of the waiting bodies, by client

    async def run(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Runs `work` on a thread.

        If the request is cancelled meanwhile, this still waits for the thread. The request thus keeps its
        share of the budget for as long as the thread uses the memory.
        """
        running = asyncio.get_running_loop().run_in_executor(
            self._threads, copy_context().run, work, *arguments
        )
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            await asyncio.gather(running, return_exceptions=True)
            raise

    def _fits(self, client: int, cost: float) -> bool:
        """Returns whether a request can be admitted now. The last of the budget is kept for small bodies."""
        reserved = (1 - _LARGEST_SHARE) / 2 * self._budget
        room = self._budget if cost <= reserved / 2 else self._budget - reserved
        return self.used + cost <= room and self._running[client] < _LARGEST_SHARE * _THREADS

    @asynccontextmanager
    async def _reserve(self, size: int) -> AsyncIterator[None]:
        """Waits until a body of `size` bytes fits the budget, and holds its share for the `with` block.

        Whichever request fits goes first, so a small one never waits behind large ones.
        """
        client = current_record().client.number
        cost = min(size * _MEMORY_PER_BODY_BYTE, _LARGEST_SHARE * self._budget)
        if not self._fits(client, cost) and self._waiting_bytes[client] > _WAITING_SHARE * self._budget:
            raise ApiError(
                429, f"Too much is waiting to be read: limits.preparing_mb is {self._limits.preparing_mb:g}."
            )
        self._waiting_bytes[client] += size
        try:
            while not self._fits(client, cost):
                await self._released.wait()
        finally:
            self._waiting_bytes[client] -= size
        self.used += cost
        self._running[client] += 1
        try:
            yield
        finally:
            if size > _LARGE_BODY_BYTES:
                self._threads.submit(trim_heap)
            self.used -= cost
            self._running[client] -= 1
            self._released.set()
            self._released.clear()

    async def _serve(
        self, endpoint: Callable[[Any], Awaitable[Any]], body_class: type[BaseModel], request: Request
    ) -> Response:
        raw = (await request.receive())["body"]  # IngressMiddleware delivers the body in one piece.
        async with self._reserve(len(raw)):
            content_type = request.headers.get("content-type", "")
            body = await self.run(_parse_body, body_class, raw, content_type, self._limits)
            answer = await endpoint(body)
        return answer if isinstance(answer, Response) else json_response(answer.model_dump(mode="json"))

    def route_class(self) -> type[APIRoute]:
        """Returns a route class that parses bodies through this admission.

        FastAPI would parse them on the event loop. It still describes them in the OpenAPI schema.
        """
        serve = self._serve

        class Route(APIRoute):
            def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
                body_class = get_type_hints(self.endpoint).get("body")
                if not body_class:
                    return super().get_route_handler()

                async def handle(request: Request) -> Response:
                    return await serve(self.endpoint, body_class, request)

                return handle

        return Route
