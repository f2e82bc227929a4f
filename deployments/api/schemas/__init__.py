"""Request bodies, with a file for each API. All become a completion or a chat completion."""

from deployments.api.schemas.completions import (
    Alternatives,
    ChatCompletion,
    ChatMessage,
    Completion,
    Effort,
    Generate,
    Penalty,
    StreamOptions,
    TokenId,
)
from deployments.api.schemas.content import TextPart

__all__ = [
    "Alternatives",
    "ChatCompletion",
    "ChatMessage",
    "Completion",
    "Effort",
    "Generate",
    "Penalty",
    "StreamOptions",
    "TextPart",
    "TokenId",
]
