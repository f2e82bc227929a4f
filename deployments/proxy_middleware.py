"""Middleware for Serve's HTTP proxy, which holds a request there until its body arrives.

Serve spends about 6 ms on each request before the gateway can refuse it, so thousands of requests that send
only their headers would stall every stream for seconds. A request is therefore passed on when its body has
arrived, or else after a delay that grows with the number of requests that wait. The gateway, which has the
API keys and the limits, then checks it.
"""

import asyncio
import gc
import logging

from fastapi import Request
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from deployments.api.errors import ApiError, path_of

logger = logging.getLogger(__name__)
# A waiting request is released this long after the one before it. Releases then cost Serve 6 ms in every
# 50 ms, which is an eighth of a core.
_RELEASE_INTERVAL_S = 0.05
# A request that is further back in the queue is refused instead, after 1024 * 0.05 = 51 s.
_MAX_WAITING = 1024
# The HTTP server buffers this much anyway. The gateway reads the rest of a longer body.
_READ_AHEAD_BYTES = 2**16


class _BufferedBody:
    """Wraps a request's ASGI `receive`, so that the start of the body can be read before it is passed on."""

    def __init__(self, receive: Receive) -> None:
        self._receive = receive
        self._buffer = bytearray()
        self._is_whole = False
        self._is_unread = True  # whether the buffer has yet to be passed on

    async def read_ahead(self) -> None:
        while not self._is_whole and len(self._buffer) < _READ_AHEAD_BYTES:
            part = await self._receive()
            if part["type"] == "http.disconnect":
                raise ClientDisconnect
            self._buffer += part.get("body", b"")
            self._is_whole = not part.get("more_body")

    async def __call__(self) -> Message:
        if not self._is_unread:
            return await self._receive()
        self._is_unread = False
        return {"type": "http.request", "body": bytes(self._buffer), "more_body": not self._is_whole}


class ProxyMiddleware:
    """Delays the requests whose bodies have not arrived."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._waiting = 0
        self._has_warned = False  # It is reset when no request is waiting.

    async def _refuse(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answers 408 and warns once, because the gateway's log and metrics never see this request."""
        if not self._has_warned:
            logger.warning("More than %d requests withhold their bodies. Further ones get 408.", _MAX_WAITING)
            self._has_warned = True
        error = ApiError(408, "The body came too slowly, in a crowd of others that did.")
        await error.for_path(path_of(Request(scope))).response()(scope, receive, send)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        self._waiting += 1
        position = self._waiting
        body = _BufferedBody(receive)
        try:
            async with asyncio.timeout(min(position, _MAX_WAITING) * _RELEASE_INTERVAL_S):
                await body.read_ahead()
        except ClientDisconnect:
            return None
        except TimeoutError:
            if position > _MAX_WAITING:
                return await self._refuse(scope, receive, send)
        finally:
            self._waiting -= 1
            if not self._waiting:
                self._has_warned = False
        return await self._app(scope, body, send)


def middlewares() -> list[Middleware]:
    """Returns the proxy's middleware. RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH names this function."""
    # Otherwise a flood of requests would set off full collections, each of which walks all of Ray's objects.
    gc.freeze()
    return [Middleware(ProxyMiddleware)]
