"""Error responses in OpenAI's or Anthropic's format, and the JSON encoding of all responses."""

import asyncio
import json
from typing import Any

from fastapi import Request, Response
from pydantic import BaseModel, ValidationError

_OPENAI_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}
_ANTHROPIC_TYPES = _OPENAI_TYPES | {404: "not_found_error", 413: "request_too_large", 503: "overloaded_error"}
# On this error code, Anthropic's SDK sends the whole conversation in place of a thread.
NO_THREADS = "thread_unsupported_request"
_METRIC_KINDS = {401: "unauthorized", 403: "unauthorized", 429: "overloaded"}
_LONGEST_PATH = 200
# pydantic puts the name of a union's member into an error's path, though the request has no such field.
_UNION_TAGS = ("str", "mode", "one", "several")


class ErrorDetail(BaseModel):
    message: str
    type: str
    param: str | None
    code: str | None


class ErrorBody(BaseModel):
    error: ErrorDetail


def as_json(content: Any) -> str:
    """Encodes content as JSON.

    The C encoder holds the GIL from start to end, so only the event loop uses it. A worker thread uses the
    Python encoder, which lets the loop run meanwhile.
    """
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return "".join(json.JSONEncoder().iterencode(content))
    return json.dumps(content)


def json_response(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    # The JSON is escaped to ASCII, so that a user's text always encodes, even if it has lone surrogates.
    return Response(as_json(content), status, headers, "application/json")


def path_of(request: Request) -> str:
    """Returns a request's path without the prefix under which the app is mounted."""
    return str(request.scope["path"].removeprefix(request.scope.get("root_path", "")) or "/")


class ApiError(Exception):
    """An error that is sent to the client. Its body is in OpenAI's format."""

    def __init__(self, status: int, message: str, param: str | None = None, code: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        # `kind` is the error's label in the metrics.
        self.kind = "failed" if status >= 500 else _METRIC_KINDS.get(status, "invalid")
        error_type = "server_error" if status >= 500 else _OPENAI_TYPES.get(status, "invalid_request_error")
        self.body: dict[str, Any] = {
            "error": {"message": message, "type": error_type, "param": param, "code": code}
        }

    def for_path(self, path: str) -> "ApiError":
        """Returns this error in the format that the clients of the route at `path` expect."""
        if not path.startswith("/v1/messages"):
            return self
        message = str(self)
        if self.code == "context_length_exceeded":
            message = f"prompt is too long. {message}"  # Anthropic's clients look for these words.
        default_type = "api_error" if self.status >= 500 else "invalid_request_error"
        error_type = _ANTHROPIC_TYPES.get(self.status, default_type)
        error = ApiError(self.status, message)
        error.body = {"type": "error", "error": {"type": error_type, "message": message}}
        if self.code == NO_THREADS:
            error.body["error"]["details"] = {"error_code": NO_THREADS}
        return error

    def response(self) -> Response:
        headers = {"Retry-After": "1"} if self.status in (429, 503) else {}
        if self.status == 401:
            headers["WWW-Authenticate"] = "Bearer"
        return json_response(self.body, self.status, headers)


def from_validation(error: ValidationError) -> ApiError:
    """Converts pydantic's error to a 400 that names one field.

    A union yields an error for each of its members. The deepest one is most likely about the form that the
    caller meant. Among equally deep errors, one whose value had the right type is preferred.
    """
    details = error.errors(include_url=False, include_input=False, include_context=False)
    deepest = max(details, key=lambda detail: (len(detail["loc"]), not detail["type"].endswith("_type")))
    path = [str(part) for part in deepest["loc"] if "[" not in str(part) and part not in _UNION_TAGS]
    param = path[0][:80] if path else None
    return ApiError(400, f"'{'.'.join(path)[:_LONGEST_PATH]}': {deepest['msg']}.", param)
