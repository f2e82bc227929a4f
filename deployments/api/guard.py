"""Checks the key, the size and the nesting of a request before anything parses it."""

import hashlib
import hmac
import re
from collections.abc import Callable

import numpy as np
from fastapi import Request, Response
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from deployments.api.errors import ApiError
from deployments.api.limits import Limits

OPEN_PATHS = ("/", "/health", "/metrics")  # the page at / holds no data of its own
_ESCAPE = re.compile(rb"\\.", re.DOTALL)


def json_depth(body: bytes) -> int:
    outside_strings = b"".join(_ESCAPE.sub(b"", body).split(b'"')[::2])
    codes = np.frombuffer(outside_strings, np.uint8) | 0x20  # folds [ and ] onto { and }
    return int(((codes == ord("{")).astype(np.int32) - (codes == ord("}"))).cumsum().max(initial=0))


def path_of(request: Request) -> str:
    return str(request.scope["path"].removeprefix(request.scope.get("root_path", "")) or "/")


class Guard:
    def __init__(
        self, app: ASGIApp, limits: Limits, api_key: str | None, refuse: Callable[[ApiError], Response]
    ) -> None:
        self.app, self.limits, self.refuse = app, limits, refuse
        self._digest = api_key and hashlib.sha256(api_key.encode()).digest()

    def _check_key(self, request: Request) -> None:
        if not self._digest or path_of(request) in OPEN_PATHS:
            return
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        keys = [request.headers.get("x-api-key", ""), bearer if scheme.lower() == "bearer" else ""]
        # Digests are of one length, so the comparison does not give away even the key's.
        digests = [hashlib.sha256(key.strip().encode("latin-1")).digest() for key in keys]
        if not any(hmac.compare_digest(digest, self._digest) for digest in digests):
            raise ApiError(401, "The API key is missing or wrong.", code="invalid_api_key")

    async def _body(self, request: Request) -> bytes:
        limits, body = self.limits, bytearray()
        too_large = ApiError(413, f"The body is over limits.body_bytes, {limits.body_bytes} bytes.")
        if int(request.headers.get("content-length") or 0) > limits.body_bytes:
            raise too_large
        async for part in request.stream():
            body += part
            if len(body) > limits.body_bytes:
                raise too_large
        if b"\0" in body:  # UTF-16, which Python would parse but the count below would not
            raise ApiError(400, "The body is not JSON in UTF-8.")
        if body.count(b"{") + body.count(b"[") > limits.json_depth < json_depth(bytes(body)):
            raise ApiError(400, f"The JSON nests deeper than limits.json_depth, {limits.json_depth}.")
        return bytes(body)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        request = Request(scope, receive)
        try:
            self._check_key(request)
            unread = [await self._body(request)]
        except ApiError as error:
            return await self.refuse(error.for_path(path_of(request)))(scope, receive, send)
        except ClientDisconnect:
            return None

        async def replay() -> Message:
            return {"type": "http.request", "body": unread.pop()} if unread else await receive()

        return await self.app(scope, replay, send)
