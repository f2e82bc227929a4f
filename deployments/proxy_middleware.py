"""Runs in Serve's proxy, and keeps a request there while its body is withheld.

Serve spends some 6 ms on each request before the gateway can refuse it, so thousands of bare headers would
stall every stream for seconds. A request therefore goes on when its body has come, or else in its turn.
The gateway has the keys and the limits, and judges it then.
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
_TURN_S = 0.05  # so those that wait cost 6 ms in 50, an eighth of a core
_TURNS = 1024  # whoever is further back is refused instead, after 51 s
_EARNEST_BYTES = 2**16  # as much as the HTTP server buffers anyway. A longer body is the gateway's to read


class _Body:
    """A request's `receive`, which can read ahead."""

    def __init__(self, receive: Receive) -> None:
        self._receive, self._ahead, self._is_whole, self._is_unread = receive, bytearray(), False, True

    async def read_ahead(self) -> None:
        while not self._is_whole and len(self._ahead) < _EARNEST_BYTES:
            part = await self._receive()
            if part["type"] == "http.disconnect":
                raise ClientDisconnect
            self._ahead += part.get("body", b"")
            self._is_whole = not part.get("more_body")

    async def __call__(self) -> Message:
        if not self._is_unread:
            return await self._receive()
        self._is_unread = False
        return {"type": "http.request", "body": bytes(self._ahead), "more_body": not self._is_whole}


class ProxyMiddleware:
    def __init__(self, app: ASGIApp) -> None:
        self._app, self._waiting = app, 0
        self._has_warned = False  # of this crowd

    async def _refuse(self, scope: Scope, receive: Receive, send: Send) -> None:
        """The gateway never sees this request, so its log and its metrics can't tell of it."""
        if not self._has_warned:
            logger.warning("More than %d requests withhold their bodies. Further ones get 408.", _TURNS)
            self._has_warned = True
        error = ApiError(408, "The body came too slowly, in a crowd of others that did.")
        await error.for_path(path_of(Request(scope))).response()(scope, receive, send)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        self._waiting += 1
        turn, body = self._waiting, _Body(receive)
        try:
            async with asyncio.timeout(min(turn, _TURNS) * _TURN_S):
                await body.read_ahead()
        except ClientDisconnect:
            return None
        except TimeoutError:
            if turn > _TURNS:
                return await self._refuse(scope, receive, send)
        finally:
            self._waiting -= 1
            self._has_warned &= self._waiting > 0
        return await self._app(scope, body, send)


def middlewares() -> list[Middleware]:
    """What RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH names."""
    gc.freeze()  # or a crowd would set off full collections, each of which walks all of Ray
    return [Middleware(ProxyMiddleware)]
