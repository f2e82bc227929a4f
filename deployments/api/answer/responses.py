"""Writes an answer in the format of OpenAI's Responses API."""

import time
from collections.abc import Sequence
from itertools import count

from deployments.api.answer.choice import Choice, Delta
from deployments.api.answer.formats import timings
from deployments.api.answer.writers import BlockWriter, named_event
from deployments.api.errors import ApiError
from deployments.api.request_log import current_record
from deployments.api.schemas.body import Json
from deployments.api.schemas.responses import ResponseRequest
from deployments.api.tools.output_parser import Block

_EVENTS = {"reasoning": "reasoning_text", "text": "output_text", "call": "function_call_arguments"}
_ID_PREFIXES = {"reasoning": "rs", "text": "msg", "call": "fc"}
_ECHOED = {"instructions", "max_output_tokens", "temperature", "top_p", "parallel_tool_calls", "metadata"}


class ResponseWriter(BlockWriter):
    """Writes the answer of /v1/responses. Each block becomes one output item."""

    def __init__(self, body: ResponseRequest, model: str) -> None:
        super().__init__()
        self._id = current_record().id
        self._sequence_numbers = count()
        self._items: list[Json] = []  # the output items that are closed
        self._tools = {tool.name: tool for tool in body.offered}
        tool_fields = body.model_dump(include={"tools", "tool_choice"}, exclude_unset=True)
        self._common_fields = {
            "id": f"resp_{self._id}",
            "object": "response",
            "created_at": int(time.time()),
            "model": model,
            **body.model_dump(include=_ECHOED),
            "tool_choice": tool_fields.get("tool_choice", "auto"),
            # Hosted tools were passed over, and have no name.
            "tools": [tool for tool in tool_fields.get("tools", ()) if "name" in tool],
            "store": False,
            "error": None,
            "incomplete_details": None,
        }
        self._has_opened = False

    def _event(self, kind: str, **fields: object) -> str:
        return named_event(
            {"type": f"response.{kind}", "sequence_number": next(self._sequence_numbers), **fields}
        )

    def _item_id(self, block: Block) -> str:
        return f"{_ID_PREFIXES[block.kind]}_{self._id}{block.number}"

    def _part(self, block: Block) -> Json:
        extra: Json = {"annotations": [], "logprobs": []} if block.kind == "text" else {}
        return {"type": _EVENTS[block.kind], "text": self.blocks[block]} | extra

    def _call(self, block: Block) -> Json:
        tool, namespace, _ = self._tools[block.name]
        kind, field = ("custom_tool_call", "input") if block.is_custom else ("function_call", "arguments")
        call = {"type": kind, "call_id": block.call_id, "name": tool.name, field: self.blocks[block]}
        return call | {"namespace": namespace} if namespace else call

    def _item(self, block: Block, status: str) -> Json:
        item = {"id": self._item_id(block), "status": status}
        if block.kind == "call":
            return item | self._call(block)
        content = {"content": [] if status == "in_progress" else [self._part(block)]}
        if block.kind == "text":
            return item | {"type": "message", "role": "assistant"} | content
        return item | {"type": "reasoning", "summary": []} | content

    def _item_event(self, block: Block, kind: str, **fields: object) -> str:
        position: Json = {"item_id": self._item_id(block), "output_index": self._index}
        if block.kind != "call":
            position["content_index"] = 0
        return self._event(kind, **position, **fields)

    def _text_event(self, block: Block, step: str, **fields: object) -> str:
        """Returns the event for a block's text or arguments. `step` is "delta" or "done"."""
        scores: Json = {"logprobs": []} if block.kind == "text" else {}
        subject = "custom_tool_call_input" if block.is_custom else _EVENTS[block.kind]
        return self._item_event(block, f"{subject}.{step}", **fields, **scores)

    def _open_block(self, block: Block) -> str:
        item = self._item(block, "in_progress")
        events = self._event("output_item.added", output_index=self._index, item=item)
        if block.kind != "call":
            events += self._item_event(block, "content_part.added", part=self._part(block))
        return events

    def _extend_block(self, block: Block, text: str) -> str:
        return self._text_event(block, "delta", delta=text)

    def _close_block(self, block: Block) -> str:
        item = self._item(block, "incomplete" if self.finish == "length" else "completed")
        self._items.append(item)
        if block.is_custom:
            done = self._text_event(block, "done", input=self.blocks[block])
        elif block.kind == "call":
            done = self._text_event(block, "done", name=item["name"], arguments=self.blocks[block])
        else:
            done = self._text_event(block, "done", text=self.blocks[block])
            done += self._item_event(block, "content_part.done", part=self._part(block))
        return done + self._event("output_item.done", output_index=self._index, item=item)

    def _response(self, status: str) -> Json:
        return self._common_fields | {"status": status, "output": self._items, "usage": None}

    def _finished(self, choice: Choice, prompt_tokens: int) -> Json:
        """Returns the final response object, with its usage and timings."""
        usage = {
            "input_tokens": prompt_tokens,
            "input_tokens_details": {"cached_tokens": choice.cached, "cache_write_tokens": 0},
            "output_tokens": choice.tokens,
            "output_tokens_details": {"reasoning_tokens": choice.reasoning_tokens},
            "total_tokens": prompt_tokens + choice.tokens,
        }
        stats = {"usage": usage, "timings": timings([choice], prompt_tokens)}
        if self.finish == "length":
            return (
                self._response("incomplete") | stats | {"incomplete_details": {"reason": "max_output_tokens"}}
            )
        return self._response("completed") | stats

    def opening(self, choices: Sequence[Choice], prompt_tokens: int) -> str:
        return "" if self._has_opened else self.keep_alive()

    def keep_alive(self) -> str:
        """Returns an `in_progress` event. If the stream has not opened yet, `created` comes first."""
        kinds = ("in_progress",) if self._has_opened else ("created", "in_progress")
        self._has_opened = True
        return "".join(self._event(kind, response=self._response("in_progress")) for kind in kinds)

    def closing(self, choices: Sequence[Choice], prompt_tokens: int) -> str:
        response = self._finished(choices[0], prompt_tokens)
        return self._event(response["status"], response=response)

    def failure(self, error: ApiError) -> str:
        cause = {
            "error": {
                "code": "server_error" if error.kind == "failed" else "invalid_prompt",
                "message": str(error),
            }
        }
        return self._event("failed", response=self._response("failed") | cause)

    def whole(self, choices: Sequence[Choice], deltas: Sequence[Delta], prompt_tokens: int) -> Json:
        self.more(0, choices[0], deltas[0])
        return self._finished(choices[0], prompt_tokens)
