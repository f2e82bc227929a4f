"""The request body of OpenAI's Responses API, and its translation to a chat completion.

Tandem stores nothing between requests, so the fields that refer to stored state are refused.
"""

import re
from functools import cached_property
from itertools import takewhile
from typing import Annotated, Literal

from pydantic import Field

from deployments.api.errors import ApiError
from deployments.api.schemas.body import Body, Json, Many, check_kind, unsupported
from deployments.api.schemas.completions import Effort
from deployments.api.schemas.content import TextPart, join_text, refuse_media
from deployments.api.schemas.response_tools import (
    OfferedTool,
    ResponseChoice,
    ResponseTool,
    flatten_tools,
    qualified_name,
)
from deployments.api.warnings import pass_over

_STATEFUL = ("previous_response_id", "conversation", "prompt")
_SAMPLING = {
    "model", "temperature", "top_p", "top_k", "min_p", "seed", "stream", "cache_salt", "parallel_tool_calls",
}  # fmt: skip
_CALLS = ("function_call", "custom_tool_call")
_OUTPUTS = ("function_call_output", "custom_tool_call_output")
_WITH_TOOLS = ("additional_tools", "tool_search_output")
_ITEMS = ("message", "reasoning", *_CALLS, *_OUTPUTS, *_WITH_TOOLS)
_HOSTED_ITEM = re.compile(r"\w+_call(_output)?|mcp_\w+|reasoning_deadline|current_time_reminder")


class _Item(Body):
    """One item of `input`, of any type."""

    _also_harmless = ("id", "status", "phase", "encrypted_content", "parsed_arguments", "caller", "execution")
    type: str = "message"
    role: Literal["system", "developer", "user", "assistant"] = "user"
    content: str | Many[TextPart] = ""
    summary: Many[TextPart] = []
    call_id: str = ""
    name: str = ""
    namespace: str = ""
    arguments: str = "{}"
    input: str = ""
    output: str | Many[TextPart] = ""
    tools: Many[ResponseTool] = []

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        kind = fields.get("type", "message")
        if kind not in _ITEMS and _HOSTED_ITEM.fullmatch(str(kind)):
            pass_over(str(kind))
            fields.clear()
            fields["type"] = kind
        else:
            check_kind(kind, _ITEMS, "An item", "input")

    def _call(self) -> Json:
        name = qualified_name(self.namespace, self.name)
        if self.type == "custom_tool_call":
            return {"id": self.call_id, "custom": {"name": name, "input": self.input}}
        return {"id": self.call_id, "function": {"name": name, "arguments": self.arguments}}

    def add_to(self, messages: list[Json]) -> None:
        """Appends the item to a list of chat messages, or merges it into the last one."""
        if self.type in _OUTPUTS:
            call_id = self.call_id or "unknown"
            messages.append({"role": "tool", "tool_call_id": call_id, "content": join_text(self.output)})
        elif self.type == "message" and self.role != "assistant":
            messages.append({"role": self.role, "content": join_text(self.content)})
        elif self.type in ("message", "reasoning", *_CALLS):
            self._add_to_assistant_turn(messages)

    def _add_to_assistant_turn(self, messages: list[Json]) -> None:
        """Adds the item to an assistant's turn, whose reasoning, text and calls are each a separate item."""
        last = messages[-1] if messages else {}
        field = "reasoning" if self.type == "reasoning" else "content"
        is_taken = last.get("content") or last.get("tool_calls") or last.get(field)
        if last.get("role") != "assistant" or (is_taken and self.type not in _CALLS):
            last = {"role": "assistant", "tool_calls": []}
            messages.append(last)
        if self.type in _CALLS:
            last["tool_calls"].append(self._call())
        else:
            last[field] = join_text(self.content or self.summary)


class _TextFormat(Body):
    _also_harmless = ("name", "description")
    type: Literal["text", "json_object", "json_schema"] = "text"
    definition: Json | None = Field(default=None, alias="schema")
    strict: bool = False


class _TextOptions(Body):
    format: _TextFormat = _TextFormat()


class _Reasoning(Body):
    # The answer holds the reasoning itself, so the options for a summary of it do not matter.
    _also_harmless = ("summary", "generate_summary", "context", "mode")
    effort: Effort | None = None


class ResponseRequest(Body):
    """The body of /v1/responses."""

    _also_harmless = ("stream_options", "client_metadata", "background_options")
    model: str | None = None
    input: str | Many[_Item]
    instructions: str | None = None
    max_output_tokens: Annotated[int, Field(ge=1)] | None = None
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    min_p: float = 0.0
    seed: int | None = None
    tools: Many[ResponseTool] = []
    tool_choice: Literal["none", "auto", "required"] | ResponseChoice = "auto"
    parallel_tool_calls: bool = True
    text: _TextOptions = _TextOptions()
    reasoning: _Reasoning = _Reasoning()
    include: Many[str] = []
    metadata: Annotated[dict[str, str], Field(fail_fast=True)] = {}
    cache_salt: str = ""
    stream: bool = False

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        for name in _STATEFUL:
            if name in fields:
                message = (
                    f"{name!r} is not supported: nothing is stored. Send the whole conversation as 'input'."
                )
                raise ApiError(400, message, name, "unsupported_parameter")

    @property
    def _items(self) -> list[_Item]:
        return [_Item(content=self.input)] if isinstance(self.input, str) else self.input

    @cached_property
    def offered(self) -> list[OfferedTool]:
        """The request's tools, and then any others that its input items add. An item may repeat a tool."""
        declared = flatten_tools(self.tools)
        added = {tool.name: tool for item in self._items for tool in flatten_tools(item.tools)}
        names = {tool.name for tool in declared}
        return declared + [tool for name, tool in added.items() if name not in names]

    def as_chat(self) -> Json:
        if "message.output_text.logprobs" in self.include:
            raise unsupported("'include' with log-probabilities", "include")
        unanswered = takewhile(
            lambda item: item.type == "message" and item.role != "assistant", reversed(self._items)
        )
        for item in unanswered:
            refuse_media(item.content, "input")
        messages: list[Json] = [{"role": "system", "content": self.instructions}] if self.instructions else []
        for item in self._items:
            item.add_to(messages)
        choice = self.tool_choice
        text_format = self.text.format
        schema = None
        if text_format.definition is not None:
            schema = {"schema": text_format.definition, "strict": text_format.strict}
        return self.model_dump(include=_SAMPLING, exclude_unset=True) | {
            "messages": messages,
            "max_tokens": self.max_output_tokens,
            "tools": [tool.as_chat() for tool in self.offered],
            "tool_choice": choice if isinstance(choice, str) else choice.as_chat(self.offered),
            "response_format": {"type": text_format.type, "json_schema": schema},
            "reasoning_effort": self.reasoning.effort,
            "include_reasoning": True,
        }
