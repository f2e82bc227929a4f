"""Checks a request's host and key, and reads its body within the limits, before anything parses it."""

import asyncio
from collections.abc import Callable

import numpy as np
from fastapi import Request, Response
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from deployments.api.access import Access
from deployments.api.errors import ApiError, path_of
from deployments.api.keys import Keys
from deployments.api.limits import Limits
from deployments.api.request_log import current_record

OPEN_PATHS = ("/", "/health")  # These need no key. The page at / holds no data itself.
_MOST_ARRIVING_BODIES = 32  # Bodies that are still arriving may hold as many bytes as this many full ones.


def _outside_strings(body: bytes) -> np.ndarray:
    """Returns the bytes of a JSON text that are not inside its strings."""
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    codes = np.frombuffer(unescaped, np.uint8)
    return codes.compress(~np.logical_xor.accumulate(codes == ord('"')))


def json_depth(body: bytes) -> int:
    """Returns how deeply a JSON text nests, without parsing it."""
    codes = _outside_strings(body) | 0x20  # folds [ and ] onto { and }
    steps = (codes == ord("{")).astype(np.int8) - (codes == ord("}"))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


def check_shape(body: bytes, limits: Limits) -> None:
    """Refuses a body that nests too deeply or has too many objects to be parsed cheaply."""
    if b"\0" in body:  # This may be UTF-16, which Python would parse but the counts below would misread.
        raise ApiError(400, "The body is not JSON in UTF-8.")
    # Counting all brackets is cheap and gives an upper bound, so most bodies need no exact count.
    braces = body.count(b"{")
    if braces + body.count(b"[") > limits.json_depth and json_depth(body) > limits.json_depth:
        raise ApiError(400, f"The JSON nests deeper than limits.json_depth, {limits.json_depth}.")
    if braces > limits.json_objects and (_outside_strings(body) == ord("{")).sum() > limits.json_objects:
        raise ApiError(400, f"The JSON has more objects than limits.json_objects, {limits.json_objects}.")


class IngressMiddleware:
    """Refuses a request with a wrong host or key, and hands the app any other's body in one piece."""

    def __init__(
        self, app: ASGIApp, limits: Limits, access: Access, keys: Keys, refuse: Callable[[ApiError], Response]
    ) -> None:
        self.app = app
        self.limits = limits
        self.refuse = refuse
        self._access = access
        self._keys = keys
        # The bytes so far of each body that is arriving, by its deadline. The oldest body is first.
        self._arriving: dict[asyncio.Timeout, int] = {}
        self._arrived_bytes = 0

    def _check_host(self, request: Request) -> None:
        host = request.headers.get("host", "localhost")
        if not self._access.answers_to(host):
            raise ApiError(
                403, f"This server does not answer to {host[:80]!r}. Add that name to allowed_hosts."
            )

    def _check_key(self, request: Request) -> None:
        if path_of(request) in OPEN_PATHS:
            return
        client = self._keys.client(request.headers)
        if not client:
            raise ApiError(401, "The API key is missing or wrong.", code="invalid_api_key")
        record = current_record()
        record.client, record.is_admitted = client, True

    def _evict_slow_bodies(self) -> None:
        """Times out the oldest bodies while too many bodies, or too many bytes, are arriving.

        A body normally comes with its headers, so the one that has taken longest is the one to give up.
        """
        most_bytes = _MOST_ARRIVING_BODIES * self.limits.body_bytes
        while len(self._arriving) > self.limits.places // 2 or self._arrived_bytes > most_bytes:
            oldest = next(iter(self._arriving))
            self._forget(oldest)
            if not oldest.expired():
                oldest.reschedule(0)

    def _count_bytes(self, deadline: asyncio.Timeout, size: int) -> None:
        if deadline in self._arriving:
            self._arriving[deadline] += size
            self._arrived_bytes += size
        self._evict_slow_bodies()

    def _forget(self, deadline: asyncio.Timeout) -> None:
        self._arrived_bytes -= self._arriving.pop(deadline, 0)

    async def _read_body(self, request: Request) -> bytes:
        limits = self.limits
        deadline = asyncio.timeout(limits.body_s)
        body = bytearray()
        too_large = ApiError(413, f"The body is over limits.body_bytes, {limits.body_bytes} bytes.")
        if int(request.headers.get("content-length") or 0) > limits.body_bytes:
            raise too_large
        try:
            async with deadline:
                self._arriving[deadline] = 0
                self._evict_slow_bodies()
                async for part in request.stream():
                    body += part
                    if len(body) > limits.body_bytes:
                        raise too_large
                    self._count_bytes(deadline, len(part))
        except TimeoutError:
            message = f"The body came too slowly: limits.body_s is {limits.body_s:g} s, and less in a crowd."
            raise ApiError(408, message) from None
        finally:
            self._forget(deadline)
        return bytes(body)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        request = Request(scope, receive)
        try:
            self._check_host(request)
            self._check_key(request)
            has_body = request.method == "POST" and path_of(request) not in OPEN_PATHS
            # `replay` pops the body, so that this frame does not keep it for as long as the answer streams.
            unread = [await self._read_body(request) if has_body else b""]
        except ApiError as error:
            return await self.refuse(error.for_path(path_of(request)))(scope, receive, send)
        except ClientDisconnect:
            return None

        async def replay() -> Message:
            return {"type": "http.request", "body": unread.pop()} if unread else await receive()

        return await self.app(scope, replay, send)
