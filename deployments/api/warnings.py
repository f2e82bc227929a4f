"""What a request asked for and will not get. Its response names that in a header."""

import re
from contextvars import ContextVar
from dataclasses import dataclass, field

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from deployments.api.errors import ApiError

HEADER = "Tandem-Passed-Over"
_MOST_NAMED, _LONGEST_NAME = 32, 80
_UNSAFE = re.compile(r"[^\w.:/$=-]", re.ASCII)


@dataclass
class _Remarks:
    passes_unknown_fields: bool
    passed_over: dict[str, None] = field(default_factory=dict)  # a set, in order
    unknown: dict[str, None] = field(default_factory=dict)


_current: ContextVar[_Remarks | None] = ContextVar("remarks", default=None)


def _note(names: dict[str, None], name: str) -> None:
    names[name[:_LONGEST_NAME] if len(names) < _MOST_NAMED or name in names else "..."] = None


def pass_over(name: str) -> None:
    if remarks := _current.get():
        _note(remarks.passed_over, name)


def _refusal(names: list[str]) -> ApiError:
    listed = ", ".join(map(repr, names))
    subject = f"The fields {listed} are" if len(names) > 1 else f"The field {listed} is"
    message = f"{subject} not supported. With unknown_fields=ignore, the server passes such fields over."
    return ApiError(400, message, names[0], "unsupported_parameter")


def note_unknown(name: str) -> None:
    """Within a request, the refusal waits for `refuse_unknown`, which names them all."""
    if not (remarks := _current.get()):
        raise _refusal([name[:_LONGEST_NAME]])
    _note(remarks.passed_over if remarks.passes_unknown_fields else remarks.unknown, name)


def refuse_unknown() -> None:
    if (remarks := _current.get()) and remarks.unknown:
        raise _refusal(list(remarks.unknown))


class WarningsMiddleware:
    def __init__(self, app: ASGIApp, passes_unknown_fields: bool) -> None:
        self._app, self._passes_unknown_fields = app, passes_unknown_fields

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        remarks = _Remarks(self._passes_unknown_fields)

        async def with_header(message: Message) -> None:
            if message["type"] == "http.response.start" and remarks.passed_over:
                names = (_UNSAFE.sub("_", name) for name in remarks.passed_over)
                MutableHeaders(scope=message)[HEADER] = ", ".join(names)
            await send(message)

        token = _current.set(remarks)
        try:
            await self._app(scope, receive, with_header)
        finally:
            _current.reset(token)
