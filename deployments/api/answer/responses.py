"""An answer in the form of OpenAI's Responses API."""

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
    def __init__(self, body: ResponseRequest, model: str) -> None:
        super().__init__()
        self._id, self._numbers = current_record().id, count()
        self._items: list[Json] = []  # those that are closed
        own = {"id": f"resp_{self._id}", "object": "response", "created_at": int(time.time()), "model": model}
        self._tools = {each.name: each for each in body.offered}
        given = body.model_dump(include={"tools", "tool_choice"}, exclude_unset=True)
        tools = [tool for tool in given.get("tools", ()) if "name" in tool]  # hosted ones were left out
        self._head = (
            own | body.model_dump(include=_ECHOED) | {"tool_choice": "auto"} | given | {"tools": tools}
        )
        self._head |= {"store": False, "error": None, "incomplete_details": None}
        self._has_opened = False

    def _event(self, kind: str, **fields: object) -> str:
        return named_event({"type": f"response.{kind}", "sequence_number": next(self._numbers), **fields})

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
        own: Json = (
            {"type": "message", "role": "assistant"}
            if block.kind == "text"
            else {"type": "reasoning", "summary": []}
        )
        return item | own | content

    def _about(self, block: Block, kind: str, **fields: object) -> str:
        place: Json = {"item_id": self._item_id(block), "output_index": self._index}
        return self._event(kind, **place, **({} if block.kind == "call" else {"content_index": 0}), **fields)

    def _about_text(self, block: Block, step: str, **fields: object) -> str:
        scores: Json = {"logprobs": []} if block.kind == "text" else {}
        subject = "custom_tool_call_input" if block.is_custom else _EVENTS[block.kind]
        return self._about(block, f"{subject}.{step}", **fields, **scores)

    def _opened(self, block: Block) -> str:
        added = self._event(
            "output_item.added", output_index=self._index, item=self._item(block, "in_progress")
        )
        return (
            added
            if block.kind == "call"
            else added + self._about(block, "content_part.added", part=self._part(block))
        )

    def _grew(self, block: Block, text: str) -> str:
        return self._about_text(block, "delta", delta=text)

    def _closed(self, block: Block) -> str:
        self._items.append(
            item := self._item(block, "incomplete" if self.finish == "length" else "completed")
        )
        if block.is_custom:
            done = self._about_text(block, "done", input=self.blocks[block])
        elif block.kind == "call":
            done = self._about_text(block, "done", name=item["name"], arguments=self.blocks[block])
        else:
            done = self._about_text(block, "done", text=self.blocks[block])
            done += self._about(block, "content_part.done", part=self._part(block))
        return done + self._event("output_item.done", output_index=self._index, item=item)

    def _response(self, status: str) -> Json:
        return self._head | {"status": status, "output": self._items, "usage": None}

    def _finished(self, choice: Choice, prompt_tokens: int) -> Json:
        usage = {
            "input_tokens": prompt_tokens,
            "input_tokens_details": {"cached_tokens": choice.cached, "cache_write_tokens": 0},
            "output_tokens": choice.tokens,
            "output_tokens_details": {"reasoning_tokens": choice.reasoning_tokens},
            "total_tokens": prompt_tokens + choice.tokens,
        }
        figures = {"usage": usage, "timings": timings([choice], prompt_tokens)}
        if self.finish == "length":
            return (
                self._response("incomplete")
                | figures
                | {"incomplete_details": {"reason": "max_output_tokens"}}
            )
        return self._response("completed") | figures

    def opening(self, choices: Sequence[Choice], prompt_tokens: int) -> str:
        return "" if self._has_opened else self.keep_alive()

    def keep_alive(self) -> str:
        kinds, self._has_opened = ("in_progress",) if self._has_opened else ("created", "in_progress"), True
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
