"""Collects what a request asked for and will not get, and names it in a header of the response."""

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
class _Warnings:
    """The fields of one request that are passed over, and those that are unknown."""

    passes_unknown_fields: bool
    # Both dicts serve as ordered sets of names.
    passed_over: dict[str, None] = field(default_factory=dict)
    unknown: dict[str, None] = field(default_factory=dict)


_current: ContextVar[_Warnings | None] = ContextVar("warnings", default=None)


def _add_name(names: dict[str, None], name: str) -> None:
    """Adds a name to an ordered set. Once the set is full, "..." stands for all further names."""
    if len(names) < _MOST_NAMED or name in names:
        names[name[:_LONGEST_NAME]] = None
    else:
        names["..."] = None


def pass_over(name: str) -> None:
    """Records that the current request is served without the feature `name`."""
    if warnings := _current.get():
        _add_name(warnings.passed_over, name)


def _refusal(names: list[str]) -> ApiError:
    listed = ", ".join(map(repr, names))
    subject = f"The fields {listed} are" if len(names) > 1 else f"The field {listed} is"
    message = f"{subject} not supported. With unknown_fields=ignore, the server passes such fields over."
    return ApiError(400, message, names[0], "unsupported_parameter")


def note_unknown(name: str) -> None:
    """Records a field that Tandem does not know.

    Within a request, the refusal waits for `refuse_unknown`, so that it can name all such fields. Outside a
    request, this raises at once.
    """
    warnings = _current.get()
    if not warnings:
        raise _refusal([name[:_LONGEST_NAME]])
    _add_name(warnings.passed_over if warnings.passes_unknown_fields else warnings.unknown, name)


def refuse_unknown() -> None:
    """Raises an ApiError that names the current request's unknown fields, if it has any."""
    warnings = _current.get()
    if warnings and warnings.unknown:
        raise _refusal(list(warnings.unknown))


class WarningsMiddleware:
    """Collects each request's warnings, and adds their header to its response."""

    def __init__(self, app: ASGIApp, passes_unknown_fields: bool) -> None:
        self._app, self._passes_unknown_fields = app, passes_unknown_fields

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        warnings = _Warnings(self._passes_unknown_fields)

        async def with_header(message: Message) -> None:
            if message["type"] == "http.response.start" and warnings.passed_over:
                names = (_UNSAFE.sub("_", name) for name in warnings.passed_over)
                MutableHeaders(scope=message)[HEADER] = ", ".join(names)
            await send(message)

        token = _current.set(warnings)
        try:
            await self._app(scope, receive, with_header)
        finally:
            _current.reset(token)
