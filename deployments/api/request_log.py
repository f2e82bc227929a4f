"""Logs one line for each request. The line never holds any of the request's text."""

import json
import logging
import queue
import sys
import time
import uuid
from collections.abc import Collection
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import accumulate, pairwise
from logging.handlers import QueueHandler, QueueListener, RotatingFileHandler
from pathlib import Path
from typing import Literal

from fastapi import Request
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from deployments.api.errors import path_of
from deployments.api.keys import ANYONE, Client
from monitoring.metrics import UsageMetrics

logger = logging.getLogger("tandem.requests")
Style = Literal["plain", "json", "off"]
CLIENT_CLOSED = 499  # nginx's status for a client that hung up
_FILE_BYTES = 2**26
_OLD_FILES = 4


@dataclass
class RequestRecord:
    """What the log will say of one request. The code that handles the request fills it in."""

    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    client: Client = ANYONE
    is_admitted: bool = False  # whether it has passed the checks of its host and its key
    began_at: float = field(default_factory=time.monotonic)
    status: int = 0  # For a stream, this says how it ended, though its header said 200.
    stats: dict[str, int | float | str] = field(default_factory=dict)
    # The seconds of each phase, in order. The log calls whatever time follows them `send`.
    phases: dict[str, float] = field(default_factory=dict)
    tokens: dict[str, int] = field(default_factory=dict)  # by the kind that the key's usage counts them as


_current: ContextVar[RequestRecord] = ContextVar("record")


def current_record() -> RequestRecord:
    """Returns the record of the request that is being handled, or a blank one outside a request."""
    return _current.get(None) or RequestRecord()


def keep_log(folder: str | None) -> None:
    """Sends the request log to the terminal, and also to a file in `folder` if that is given.

    A thread does the writing, so that a slow disk stalls no stream.
    """
    handlers: list[logging.Handler] = [logging.StreamHandler(sys.stdout)]
    if folder:
        file = Path(folder) / "requests.log"
        file.parent.mkdir(parents=True, exist_ok=True)
        handlers.append(RotatingFileHandler(file, maxBytes=_FILE_BYTES, backupCount=_OLD_FILES))
    lines: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    QueueListener(lines, *handlers).start()
    logger.handlers[:] = [QueueHandler(lines)]
    logger.propagate = False
    logger.setLevel(logging.INFO)


def _milliseconds(phases: dict[str, float], total_s: float) -> dict[str, int]:
    """Returns the log's fields for the times. Each phase's end is rounded, so that the fields add up."""
    total_ms = round(1000 * total_s)
    if not phases:
        return {"total_ms": total_ms}
    ends = [min(round(1000 * end_s), total_ms) for end_s in accumulate(phases.values())]
    spans = zip((*phases, "send"), pairwise([0, *ends, total_ms]), strict=True)
    return {f"{phase}_ms": end - start for phase, (start, end) in spans} | {"total_ms": total_ms}


class RequestLogMiddleware:
    """Gives each request a record and an id header. Each POST is logged, and counted for its key."""

    def __init__(self, app: ASGIApp, routes: Collection[str], style: Style, usage: UsageMetrics) -> None:
        self._app, self._routes, self._style, self._usage = app, routes, style, usage

    def _format_line(self, record: RequestRecord, route: str) -> str:
        moment = datetime.now(UTC).isoformat(timespec="milliseconds")
        fields = {
            "id": record.id,
            "key": record.client.name,
            "route": route,
            "status": record.status or CLIENT_CLOSED,
        }
        fields |= record.stats | _milliseconds(record.phases, time.monotonic() - record.began_at)
        if self._style == "json":
            return json.dumps({"time": moment} | fields)
        return " ".join([moment, *(f"{name}={value}" for name, value in fields.items())])

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        record = RequestRecord()

        async def send_with_id(message: Message) -> None:
            if message["type"] == "http.response.start":
                record.status = record.status or message["status"]
                MutableHeaders(scope=message)["Tandem-Request-Id"] = record.id
            await send(message)

        token = _current.set(record)
        try:
            await self._app(scope, receive, send_with_id)
        except Exception:
            record.status = 500
            raise
        finally:
            _current.reset(token)
            if scope.get("method") == "POST":
                self._report(record, path_of(Request(scope)))

    def _report(self, record: RequestRecord, path: str) -> None:
        if record.is_admitted:
            self._usage.count(record.client.name, record.tokens)
        if self._style != "off":
            logger.info("%s", self._format_line(record, path if path in self._routes else "other"))
