"""OpenAI's Responses API, without state, as a translation to a chat completion."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from deployments.api.errors import ApiError
from deployments.api.schemas.body import Body, Json, check_kind, unsupported
from deployments.api.schemas.completions import Effort

_STATEFUL = ("previous_response_id", "conversation", "prompt")
_SAMPLING = {
    "model",
    "temperature",
    "top_p",
    "top_k",
    "min_p",
    "seed",
    "stream",
    "cache_salt",
    "parallel_tool_calls",
}


class _Text(Body):
    _also_harmless = ("type", "annotations", "logprobs", "parsed")
    text: str

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        kinds = ("input_text", "output_text", "text", "reasoning_text", "summary_text")
        check_kind(fields.get("type"), kinds, "Content", "input")


def _joined(content: str | list[_Text]) -> str:
    return content if isinstance(content, str) else "\n".join(part.text for part in content)


class _Item(Body):
    _also_harmless = ("id", "status", "phase", "encrypted_content", "parsed_arguments", "namespace", "caller")
    type: Literal["message", "function_call", "function_call_output", "reasoning"] = "message"
    role: Literal["system", "developer", "user", "assistant"] = "user"
    content: str | list[_Text] = ""
    summary: list[_Text] = []
    call_id: str = ""
    name: str = ""
    arguments: str = "{}"
    output: str | list[_Text] = ""

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        kinds = ("message", "function_call", "function_call_output", "reasoning")
        check_kind(fields.get("type", "message"), kinds, "An item", "input")

    def add_to(self, messages: list[Json]) -> None:
        """One turn of the assistant's is several items: its reasoning, its text, and each call."""
        if self.type == "function_call_output":
            return messages.append(
                {"role": "tool", "tool_call_id": self.call_id, "content": _joined(self.output)}
            )
        if self.type == "message" and self.role != "assistant":
            return messages.append({"role": self.role, "content": _joined(self.content)})
        last = messages[-1] if messages else {}
        said_something = last.get("content") or last.get("tool_calls")
        if last.get("role") != "assistant" or (said_something and self.type != "function_call"):
            messages.append(last := {"role": "assistant", "tool_calls": []})
        if self.type == "function_call":
            last["tool_calls"].append(
                {"id": self.call_id, "function": {"name": self.name, "arguments": self.arguments}}
            )
        else:
            last["reasoning" if self.type == "reasoning" else "content"] = _joined(
                self.content or self.summary
            )
        return None


class _FunctionTool(Body):
    type: Literal["function"]
    name: str
    description: str = ""
    parameters: Json = {}
    strict: bool = False

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        check_kind(fields.get("type"), ("function",), "A tool", "tools")


class _NamedFunction(Body):
    type: Literal["function"]
    name: str

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        check_kind(fields.get("type"), ("function",), "A choice", "tool_choice")


class _TextFormat(Body):
    _also_harmless = ("name", "description", "strict")
    type: Literal["text", "json_object", "json_schema"] = "text"
    definition: Json | None = Field(default=None, alias="schema")


class _TextOptions(Body):
    format: _TextFormat = _TextFormat()


class _Reasoning(BaseModel):
    effort: Effort | None = None  # `summary` is passed over: the reasoning itself is given


class ResponseRequest(Body):
    _also_harmless = ("stream_options", "truncation", "max_tool_calls", "client_metadata")
    model: str | None = None
    input: str | list[_Item]
    instructions: str | None = None
    max_output_tokens: Annotated[int, Field(ge=1)] | None = None
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    min_p: float = 0.0
    seed: int | None = None
    tools: list[_FunctionTool] = []
    tool_choice: Literal["none", "auto", "required"] | _NamedFunction = "auto"
    parallel_tool_calls: bool = True
    text: _TextOptions = _TextOptions()
    reasoning: _Reasoning = _Reasoning()
    include: list[str] = []
    metadata: dict[str, str] = {}
    cache_salt: str = ""
    stream: bool = False

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        for name in _STATEFUL:
            if name in fields:
                message = (
                    f"{name!r} is not supported: nothing is stored. Send the whole conversation as 'input'."
                )
                raise ApiError(400, message, name, "unsupported_parameter")

    def as_chat(self) -> Json:
        if "message.output_text.logprobs" in self.include:
            raise unsupported("'include' with log-probabilities", "include")
        messages: list[Json] = [{"role": "system", "content": self.instructions}] if self.instructions else []
        for item in [_Item(content=self.input)] if isinstance(self.input, str) else self.input:
            item.add_to(messages)
        choice, form = self.tool_choice, self.text.format
        schema = None if form.definition is None else {"schema": form.definition}
        return self.model_dump(include=_SAMPLING, exclude_unset=True) | {
            "messages": messages,
            "max_tokens": self.max_output_tokens,
            "tools": [{"function": tool.model_dump(exclude={"type"})} for tool in self.tools],
            "tool_choice": choice if isinstance(choice, str) else {"function": {"name": choice.name}},
            "response_format": {"type": form.type, "json_schema": schema},
            "reasoning_effort": self.reasoning.effort,
            "include_reasoning": True,
        }
