"""Writes an answer in the format of Anthropic's Messages API."""

import json
from collections.abc import Sequence

from fastapi import Response

from deployments.api.answer.choice import Choice, Delta
from deployments.api.answer.formats import timings
from deployments.api.answer.writers import BlockWriter, named_event
from deployments.api.errors import ApiError
from deployments.api.request_log import current_record
from deployments.api.schemas.body import Json
from deployments.api.tools.output_parser import Block

_PATH = "/v1/messages"
# For each kind of block, the type of its deltas and the field that holds their text.
_DELTAS = {
    "reasoning": ("thinking_delta", "thinking"),
    "text": ("text_delta", "text"),
    "call": ("input_json_delta", "partial_json"),
}
_STOP_REASONS = {"stop": "end_turn", "length": "max_tokens", "tool_calls": "tool_use"}


def _content_block(block: Block, text: str) -> Json:
    if block.kind == "reasoning":
        return {"type": "thinking", "thinking": text, "signature": ""}
    if block.kind == "text":
        return {"type": "text", "text": text}
    try:
        return {
            "type": "tool_use",
            "id": block.call_id,
            "name": block.name,
            "input": json.loads(text or "{}"),
        }
    except (ValueError, RecursionError):  # The call was cut short, and `input` must be an object.
        return {"type": "text", "text": f"{block.name}({text}"}


def _usage(choice: Choice, prompt_tokens: int) -> Json:
    """Returns Anthropic's `usage` object, in which `input_tokens` leaves out the cached tokens."""
    cache = {"cache_read_input_tokens": choice.cached, "cache_creation_input_tokens": 0}
    return {"input_tokens": prompt_tokens - choice.cached, "output_tokens": choice.tokens} | cache


class MessageWriter(BlockWriter):
    """Writes the answer of /v1/messages."""

    def __init__(self, model: str, max_tokens: int) -> None:
        super().__init__()
        self._max_tokens = max_tokens
        self._common_fields = {
            "id": f"msg_{current_record().id}",
            "type": "message",
            "role": "assistant",
            "model": model,
        }

    def _open_block(self, block: Block) -> str:
        return named_event(
            {"type": "content_block_start", "index": self._index, "content_block": _content_block(block, "")}
        )

    def _extend_block(self, block: Block, text: str) -> str:
        kind, field = _DELTAS[block.kind]
        return named_event(
            {"type": "content_block_delta", "index": self._index, "delta": {"type": kind, field: text}}
        )

    def _close_block(self, block: Block) -> str:
        return named_event({"type": "content_block_stop", "index": self._index})

    def _stop_fields(self, choice: Choice) -> Json:
        if choice.stop_string and self.finish != "tool_calls":
            return {"stop_reason": "stop_sequence", "stop_sequence": choice.stop_string}
        reason = _STOP_REASONS[self.finish or "stop"]
        if reason == "max_tokens" and choice.tokens < self._max_tokens:
            reason = "model_context_window_exceeded"
        return {"stop_reason": reason, "stop_sequence": None}

    def opening(self, choices: Sequence[Choice], prompt_tokens: int) -> str:
        empty: Json = {"content": [], "stop_reason": None, "stop_sequence": None}
        message = self._common_fields | empty | {"usage": _usage(choices[0], prompt_tokens)}
        return named_event({"type": "message_start", "message": message})

    def closing(self, choices: Sequence[Choice], prompt_tokens: int) -> str:
        last = {
            "type": "message_delta",
            "delta": self._stop_fields(choices[0]),
            "usage": _usage(choices[0], prompt_tokens),
            "timings": timings(choices, prompt_tokens),
        }
        return named_event(last) + named_event({"type": "message_stop"})

    def keep_alive(self) -> str:
        return named_event({"type": "ping"})

    def failure(self, error: ApiError) -> str:
        return named_event(error.for_path(_PATH).body)

    def refusal(self, error: ApiError) -> Response:
        return error.for_path(_PATH).response()

    def whole(self, choices: Sequence[Choice], deltas: Sequence[Delta], prompt_tokens: int) -> Json:
        self.more(0, choices[0], deltas[0])
        content = [_content_block(block, text) for block, text in self.blocks.items()]
        return (
            self._common_fields
            | {"content": content}
            | self._stop_fields(choices[0])
            | {"usage": _usage(choices[0], prompt_tokens), "timings": timings(choices, prompt_tokens)}
        )
