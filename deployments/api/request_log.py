"""One line of the log for each request. It never has any of the request's text."""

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
from logging.handlers import QueueHandler, QueueListener, RotatingFileHandler
from pathlib import Path
from typing import Literal

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from deployments.api.keys import ANYONE, Client

logger = logging.getLogger("tandem.requests")
Style = Literal["plain", "json", "off"]
HUNG_UP = 499  # as nginx has it
_FILE_BYTES, _OLD_FILES = 2**26, 4


@dataclass
class Record:
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    client: Client = ANYONE
    status: int = 0  # for a stream, that of how it ended
    figures: dict[str, int | float | str] = field(default_factory=dict)


_current: ContextVar[Record] = ContextVar("record")


def current_record() -> Record:
    return _current.get(None) or Record()


def keep_log(folder: str | None) -> None:
    """To the terminal, and to a file if there is a folder. A thread writes, so a slow disk stalls
    no stream.
    """
    handlers: list[logging.Handler] = [logging.StreamHandler(sys.stdout)]
    if folder:
        (file := Path(folder) / "requests.log").parent.mkdir(parents=True, exist_ok=True)
        handlers.append(RotatingFileHandler(file, maxBytes=_FILE_BYTES, backupCount=_OLD_FILES))
    lines: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    QueueListener(lines, *handlers).start()
    logger.handlers[:], logger.propagate = [QueueHandler(lines)], False
    logger.setLevel(logging.INFO)


class RequestLog:
    def __init__(self, app: ASGIApp, routes: Collection[str], style: Style) -> None:
        self._app, self._routes, self._style = app, routes, style

    def _line(self, record: Record, route: str, seconds: float) -> str:
        moment = datetime.now(UTC).isoformat(timespec="milliseconds")
        fields = {
            "id": record.id,
            "key": record.client.name,
            "route": route,
            "status": record.status or HUNG_UP,
        }
        fields |= record.figures | {"total_ms": round(1000 * seconds)}
        if self._style == "json":
            return json.dumps({"time": moment} | fields)
        return " ".join([moment, *(f"{name}={value}" for name, value in fields.items())])

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        record, began = Record(), time.monotonic()

        async def noting_the_status(message: Message) -> None:
            if message["type"] == "http.response.start":
                record.status = record.status or message["status"]
                MutableHeaders(scope=message)["Tandem-Request-Id"] = record.id
            await send(message)

        token = _current.set(record)
        try:
            await self._app(scope, receive, noting_the_status)
        except Exception:
            record.status = 500
            raise
        finally:
            _current.reset(token)
            if scope.get("method") == "POST" and self._style != "off":
                route = scope["path"] if scope["path"] in self._routes else "other"
                logger.info("%s", self._line(record, route, time.monotonic() - began))
