"""Errors, in OpenAI's shape or Anthropic's."""

import asyncio
import json
from typing import Any

from fastapi import Request, Response
from pydantic import BaseModel, ValidationError

_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}
_ANTHROPIC_TYPES = _TYPES | {404: "not_found_error", 413: "request_too_large", 503: "overloaded_error"}
NO_THREADS = "thread_unsupported_request"  # on which Anthropic's SDK sends the whole conversation instead
_KINDS = {401: "unauthorized", 403: "unauthorized", 429: "overloaded"}
_LONGEST_PATH = 200


class ErrorDetail(BaseModel):
    message: str
    type: str
    param: str | None
    code: str | None


class ErrorBody(BaseModel):
    error: ErrorDetail


def as_json(content: Any) -> str:
    """The encoder in C holds the interpreter's lock from start to end, so only the event loop uses that."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return "".join(json.JSONEncoder().iterencode(content))
    return json.dumps(content)


def json_response(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    # Escaped to ASCII, so that no text of a user's, lone surrogates included, can fail to encode.
    return Response(as_json(content), status, headers, "application/json")


def path_of(request: Request) -> str:
    return str(request.scope["path"].removeprefix(request.scope.get("root_path", "")) or "/")


class ApiError(Exception):
    def __init__(self, status: int, message: str, param: str | None = None, code: str | None = None) -> None:
        super().__init__(message)
        self.status, self.code = status, code
        self.kind = "failed" if status >= 500 else _KINDS.get(status, "invalid")
        kind = "server_error" if status >= 500 else _TYPES.get(status, "invalid_request_error")
        self.body: dict[str, Any] = {
            "error": {"message": message, "type": kind, "param": param, "code": code}
        }

    def for_path(self, path: str) -> "ApiError":
        """In the shape that the route's clients read."""
        if not path.startswith("/v1/messages"):
            return self
        too_long = self.code == "context_length_exceeded"  # Anthropic's clients look for these words
        error = ApiError(self.status, f"prompt is too long. {self}" if too_long else str(self))
        kind = _ANTHROPIC_TYPES.get(
            self.status, "api_error" if self.status >= 500 else "invalid_request_error"
        )
        error.body = {"type": "error", "error": {"type": kind, "message": str(error)}}
        if self.code == NO_THREADS:
            error.body["error"]["details"] = {"error_code": NO_THREADS}
        return error

    def response(self) -> Response:
        headers = {"Retry-After": "1"} if self.status in (429, 503) else {}
        if self.status == 401:
            headers["WWW-Authenticate"] = "Bearer"
        return json_response(self.body, self.status, headers)


def from_validation(error: ValidationError) -> ApiError:
    """Of a union's complaints, the one about the form that the caller meant: the deepest, and of those one
    whose type was right."""
    details = error.errors(include_url=False, include_input=False, include_context=False)
    worst = max(details, key=lambda detail: (len(detail["loc"]), not detail["type"].endswith("_type")))
    path = [
        str(part)
        for part in worst["loc"]
        if "[" not in str(part) and part not in ("str", "mode", "one", "several")
    ]
    return ApiError(
        400, f"'{'.'.join(path)[:_LONGEST_PATH]}': {worst['msg']}.", path[0][:80] if path else None
    )
