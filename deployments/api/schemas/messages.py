"""The request bodies of Anthropic's Messages API, and their translation to a chat completion."""

import json
import re
from itertools import takewhile
from typing import Annotated, Literal

from pydantic import Field

from deployments.api.errors import NO_THREADS, ApiError
from deployments.api.schemas.body import Body, Json, Many, unsupported
from deployments.api.schemas.completions import ChatCompletion, Effort
from deployments.api.schemas.content import TextPart, join_text, reduce_to_text, refuse_media
from deployments.api.warnings import pass_over

_SAMPLING = {"model", "max_tokens", "temperature", "top_p", "top_k", "seed", "stream", "cache_salt"}
# Some clients open the system prompt with this, and change it each time. It would defeat the prefix cache.
_BILLING_LINE = re.compile(r"\Ax-anthropic-billing-header:[^\n]*\n*")
_NON_TEXT_BLOCKS = ("thinking", "redacted_thinking", "tool_use", "tool_result")
# These blocks record what the provider's own tools did in an earlier turn.
_HOSTED = re.compile(r"server_tool_use|mcp_\w+|\w+_tool_result|fallback")


class _Content(TextPart):
    """One content block of any type."""

    _also_harmless = ("citations", "signature", "data", "caller", "parsed_output", "status", "toolset_name")
    text: str = ""
    thinking: str = ""
    id: str = ""
    name: str = ""
    input: Json = {}
    tool_use_id: str = ""
    content: str | Many[TextPart] = ""
    is_error: bool = False

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        kind = str(fields.get("type"))
        if _HOSTED.fullmatch(kind):
            pass_over(kind)
            fields.clear()
            fields["type"] = kind
        elif kind not in _NON_TEXT_BLOCKS:
            reduce_to_text(fields, "messages")


class _Turn(Body):
    role: Literal["user", "assistant", "system"]
    content: str | Many[_Content] = ""

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        if fields.pop("output_config", None):
            pass_over("messages.output_config")

    def as_chat(self) -> list[Json]:
        """Returns the turn as chat messages. Each tool result becomes a message, ahead of the turn's own."""
        blocks = [_Content(type="text", text=self.content)] if isinstance(self.content, str) else self.content
        results = [
            {
                "role": "tool",
                "tool_call_id": block.tool_use_id,
                "content": ("Error: " if block.is_error else "") + join_text(block.content),
            }
            for block in blocks
            if block.type == "tool_result"
        ]
        calls = [
            {"id": block.id, "function": {"name": block.name, "arguments": block.input}}
            for block in blocks
            if block.type == "tool_use"
        ]
        text = "\n".join(block.text for block in blocks if block.text)
        reasoning = "".join(block.thinking for block in blocks)
        message = {"role": self.role, "content": text, "tool_calls": calls, "reasoning": reasoning}
        if results and not (text or calls):
            return list(results)
        return [*results, message]


class _Tool(Body):
    _also_harmless = ("eager_input_streaming",)
    type: str = "custom"
    name: str = ""
    description: str = ""
    input_schema: Json = {}
    input_examples: Many[Json] = []
    strict: bool = False

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        if fields.get("type", "custom") != "custom":  # Only the provider knows a hosted tool's schema.
            for name in fields.keys() - {"type", "name"}:
                del fields[name]

    def as_chat(self) -> Json:
        examples = (f"Example: {json.dumps(example, ensure_ascii=False)}" for example in self.input_examples)
        description = "\n".join([self.description, *examples])
        function = {"name": self.name, "description": description, "strict": self.strict}
        return {"function": function | {"parameters": self.input_schema}}


class _ToolChoice(Body):
    type: Literal["auto", "any", "tool", "none"] = "auto"
    name: str = ""
    disable_parallel_tool_use: bool = False

    def as_chat(self) -> str | Json:
        if self.type == "tool":
            return {"function": {"name": self.name}}
        return "required" if self.type == "any" else self.type


class _Thinking(Body):
    _also_harmless = ("display", "block_binding")
    type: str = "disabled"  # Any other type turns reasoning on.
    budget_tokens: int | None = None


class _Format(Body):
    type: Literal["json_schema"]
    definition: Json = Field(alias="schema")


class _OutputConfig(Body):
    effort: Effort | None = None
    format: _Format | None = None


class CountRequest(Body):
    """The body of /v1/messages/count_tokens."""

    _also_harmless = (
        "speed", "inference_geo", "diagnostics", "billing_policy", "fallbacks", "fallback_credit_token",
        "betas", "user_profile_id", "workspace_id",
    )  # fmt: skip
    model: str | None = None
    messages: Annotated[Many[_Turn], Field(min_length=1)]
    system: str | Many[TextPart] = ""
    tools: Many[_Tool] = []
    tool_choice: _ToolChoice = _ToolChoice()
    thinking: _Thinking = _Thinking()
    output_config: _OutputConfig = _OutputConfig()
    output_format: _Format | None = None  # the older name of `output_config.format`

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        if "thread" in fields:
            message = (
                "'thread' is not supported: nothing is stored. Send the whole conversation as 'messages'."
            )
            raise ApiError(400, message, "thread", NO_THREADS)

    def _custom_tools(self) -> list[Json]:
        """Returns the tools that the client runs. Hosted tools are passed over, unless one is chosen."""
        for tool in self.tools:
            if tool.type == "custom":
                continue
            if tool.name and tool.name == self.tool_choice.name:
                raise unsupported(f"The chosen tool, of type {tool.type!r},", "tool_choice")
            pass_over(tool.type)
        return [tool.as_chat() for tool in self.tools if tool.type == "custom"]

    def as_chat(self) -> Json:
        for turn in takewhile(lambda turn: turn.role != "assistant", reversed(self.messages)):
            refuse_media(turn.content, "messages")
        system = _BILLING_LINE.sub("", join_text(self.system))
        turns = [message for turn in self.messages for message in turn.as_chat()]
        output_format = self.output_config.format or self.output_format
        effort = self.output_config.effort or "medium"
        schema = output_format and {"schema": output_format.definition, "strict": True}
        return self.model_dump(include=_SAMPLING, exclude_unset=True) | {
            "messages": [{"role": "system", "content": system}, *turns] if system else turns,
            "continue_final_message": turns[-1]["role"] == "assistant",
            "tools": self._custom_tools(),
            "tool_choice": self.tool_choice.as_chat(),
            "parallel_tool_calls": not self.tool_choice.disable_parallel_tool_use,
            "response_format": output_format and {"type": "json_schema", "json_schema": schema},
            "reasoning_effort": "none" if self.thinking.type == "disabled" else effort,
            "thinking_token_budget": self.thinking.budget_tokens,
        }


class MessageRequest(CountRequest):
    """The body of /v1/messages."""

    max_tokens: Annotated[int, Field(ge=0)]
    stop_sequences: Many[str] = []
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    seed: int | None = None
    cache_salt: str = ""
    stream: bool = False

    def as_chat(self) -> Json:
        return super().as_chat() | {"stop": self.stop_sequences}


class MessageAsChat(ChatCompletion):
    """A chat completion that was translated from the Messages API."""

    @property
    def may_be_empty(self) -> bool:
        """The Messages API allows `max_tokens` 0, which only reads the prompt into the prefix cache."""
        return True
