"""All that grows with a request is done on threads, within one budget of memory."""

import asyncio
import ctypes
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

Result = TypeVar("Result")
Parsed = TypeVar("Parsed", bound=BaseModel)
_THREADS = 32  # enough that some waiting for their grammars hold up nobody else
_LARGE_BYTES = 2**16  # of a body
_BYTES_A_BYTE = 600  # of memory, for each of a body: its JSON as objects, and a tokenizer's working
_LARGEST_SHARE = (
    0.75  # of the budget, or of the threads, for one body or one key. The rest keeps others moving
)
_WAITING_SHARE = 0.25  # of the budget again, for one key's bodies that wait
_NOT_JSON = "The body must be a JSON object, sent as application/json."


def _give_back_memory() -> None:
    """glibc keeps what a thread has freed for that thread, so each would in time hold a large
    body's worth.
    """
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _parsed(kind: type[Parsed], raw: bytes, content_type: str, limits: Limits) -> Parsed:
    check_shape(raw, limits)
    try:
        fields = json.loads(raw)
    except ValueError:
        raise ApiError(400, _NOT_JSON) from None
    # Without that type, any web page could make a visitor's browser send it.
    if not (
        isinstance(fields, dict)
        and content_type.partition(";")[0].strip().lower().endswith(("/json", "+json"))
    ):
        raise ApiError(400, _NOT_JSON)
    body = kind.model_validate(fields)
    refuse_unknown()
    return body


class Admission:
    def __init__(self, limits: Limits) -> None:
        self._limits, self._budget = limits, limits.preparing_mb * 2**20
        self._threads, self._changed = ThreadPoolExecutor(_THREADS, "prompts"), asyncio.Event()
        self.used = 0.0
        self._running, self._waiting_bytes = Counter[int](), Counter[int]()  # by client

    async def run(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """If its request is given up meanwhile, it keeps its room until the thread has let go of it."""
        running = asyncio.get_running_loop().run_in_executor(
            self._threads, copy_context().run, work, *arguments
        )
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            await asyncio.gather(running, return_exceptions=True)
            raise

    def _fits(self, client: int, cost: float) -> bool:
        """The last of the budget is kept for small bodies."""
        kept = (1 - _LARGEST_SHARE) / 2 * self._budget
        room = self._budget if cost <= kept / 2 else self._budget - kept
        return self.used + cost <= room and self._running[client] < _LARGEST_SHARE * _THREADS

    @asynccontextmanager
    async def room_for(self, size: int) -> AsyncIterator[None]:
        """Whichever fits goes first, so a small request never waits behind large ones."""
        client, cost = (
            current_record().client.number,
            min(size * _BYTES_A_BYTE, _LARGEST_SHARE * self._budget),
        )
        if not self._fits(client, cost) and self._waiting_bytes[client] > _WAITING_SHARE * self._budget:
            raise ApiError(
                429, f"Too much is waiting to be read: limits.preparing_mb is {self._limits.preparing_mb:g}."
            )
        self._waiting_bytes[client] += size
        try:
            while not self._fits(client, cost):
                await self._changed.wait()
        finally:
            self._waiting_bytes[client] -= size
        self.used += cost
        self._running[client] += 1
        try:
            yield
        finally:
            if size > _LARGE_BYTES:
                self._threads.submit(_give_back_memory)
            self.used -= cost
            self._running[client] -= 1
            self._changed.set()
            self._changed.clear()

    async def _serve(
        self, endpoint: Callable[[Any], Awaitable[Any]], kind: type[BaseModel], request: Request
    ) -> Response:
        raw = (await request.receive())["body"]  # from the guard, in one piece
        async with self.room_for(len(raw)):
            content_type = request.headers.get("content-type", "")
            answer = await endpoint(await self.run(_parsed, kind, raw, content_type, self._limits))
        return answer if isinstance(answer, Response) else json_response(answer.model_dump(mode="json"))

    def route_class(self) -> type[APIRoute]:
        """FastAPI still describes a route's body, but does not parse it, which it would do on the loop."""
        serve = self._serve

        class Route(APIRoute):
            def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
                if not (kind := get_type_hints(self.endpoint).get("body")):
                    return super().get_route_handler()

                async def handle(request: Request) -> Response:
                    return await serve(self.endpoint, kind, request)

                return handle

        return Route
