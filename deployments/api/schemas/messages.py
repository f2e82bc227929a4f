"""Anthropic's Messages API, as a translation to a chat completion."""

import re
from typing import Annotated, Literal

from pydantic import Field

from deployments.api.schemas.body import Body, Json, check_kind
from deployments.api.schemas.completions import Effort

_SAMPLING = {"model", "max_tokens", "temperature", "top_p", "top_k", "seed", "stream", "cache_salt"}
# Some clients open the system prompt with this, and change it each time. It would defeat the prefix cache.
_BILLING_LINE = re.compile(r"\Ax-anthropic-billing-header:[^\n]*\n*")


class _Text(Body):
    _also_harmless = ("type", "citations")
    text: str

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        check_kind(fields.get("type"), ("text",), "Content", "messages")


def _joined(content: str | list[_Text]) -> str:
    return content if isinstance(content, str) else "\n".join(part.text for part in content)


class _Content(Body):
    _also_harmless = ("citations", "signature", "data", "caller", "parsed_output", "status", "toolset_name")
    type: Literal["text", "thinking", "redacted_thinking", "tool_use", "tool_result"]
    text: str = ""
    thinking: str = ""
    id: str = ""
    name: str = ""
    input: Json = {}
    tool_use_id: str = ""
    content: str | list[_Text] = ""
    is_error: bool = False

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        kinds = ("text", "thinking", "redacted_thinking", "tool_use", "tool_result")
        check_kind(fields.get("type"), kinds, "Content", "messages")


class _Turn(Body):
    role: Literal[
        "user", "assistant", "system"
    ]  # a later system turn stays in its place, for the prefix cache
    content: str | list[_Content]

    def as_chat(self) -> list[Json]:
        blocks = [_Content(type="text", text=self.content)] if isinstance(self.content, str) else self.content
        results = [
            {
                "role": "tool",
                "tool_call_id": block.tool_use_id,
                "content": "Error: " * block.is_error + _joined(block.content),
            }
            for block in blocks
            if block.type == "tool_result"
        ]
        calls = [
            {"id": b.id, "function": {"name": b.name, "arguments": b.input}}
            for b in blocks
            if b.type == "tool_use"
        ]
        text = "\n".join(block.text for block in blocks if block.type == "text")
        reasoning = "".join(block.thinking for block in blocks)
        own = {"role": self.role, "content": text, "tool_calls": calls, "reasoning": reasoning}
        return [*results, own] if text or calls or not results else list(results)


class _Tool(Body):
    _also_harmless = ("type", "eager_input_streaming")
    name: str
    description: str = ""
    input_schema: Json
    strict: bool = False

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        check_kind(fields.get("type", "custom"), ("custom",), "A tool", "tools")

    def as_chat(self) -> Json:
        return {"function": self.model_dump(exclude={"input_schema"}) | {"parameters": self.input_schema}}


class _ToolChoice(Body):
    type: Literal["auto", "any", "tool", "none"] = "auto"
    name: str = ""
    disable_parallel_tool_use: bool = False

    def as_chat(self) -> str | Json:
        return (
            {"function": {"name": self.name}} if self.type == "tool" else self.type.replace("any", "required")
        )


class _Thinking(Body):
    _also_harmless = ("display",)
    type: Literal["enabled", "adaptive", "disabled"] = "disabled"
    budget_tokens: int | None = None


class _Format(Body):
    type: Literal["json_schema"]
    definition: Json = Field(alias="schema")


class _OutputConfig(Body):
    effort: Effort | None = None
    format: _Format | None = None


class CountRequest(Body):
    # Clients send `context_management` unasked, to drop old reasoning. Chat templates do that themselves.
    _also_harmless = ("context_management", "speed", "inference_geo", "diagnostics")
    model: str | None = None
    messages: Annotated[list[_Turn], Field(min_length=1)]
    system: str | list[_Text] = ""
    tools: list[_Tool] = []
    tool_choice: _ToolChoice = _ToolChoice()
    thinking: _Thinking = _Thinking()
    output_config: _OutputConfig = _OutputConfig()
    output_format: _Format | None = None  # its older place

    def as_chat(self) -> Json:
        system = _BILLING_LINE.sub("", _joined(self.system))
        turns = [message for turn in self.messages for message in turn.as_chat()]
        form, effort = self.output_config.format or self.output_format, self.output_config.effort
        return self.model_dump(include=_SAMPLING, exclude_unset=True) | {
            "messages": [{"role": "system", "content": system}, *turns] if system else turns,
            "continue_final_message": turns[-1]["role"] == "assistant",
            "tools": [tool.as_chat() for tool in self.tools],
            "tool_choice": self.tool_choice.as_chat(),
            "parallel_tool_calls": not self.tool_choice.disable_parallel_tool_use,
            "response_format": form and {"type": "json_schema", "json_schema": {"schema": form.definition}},
            "reasoning_effort": "none" if self.thinking.type == "disabled" else effort or "medium",
            "thinking_token_budget": self.thinking.budget_tokens,
        }


class MessageRequest(CountRequest):
    max_tokens: Annotated[int, Field(ge=1)]
    stop_sequences: list[str] = []
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    seed: int | None = None
    cache_salt: str = ""
    stream: bool = False

    def as_chat(self) -> Json:
        return super().as_chat() | {"stop": self.stop_sequences}
