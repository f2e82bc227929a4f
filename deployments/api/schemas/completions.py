"""The request bodies of OpenAI's text and chat completions."""

from itertools import takewhile
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, field_validator, model_validator

from deployments.api.errors import ApiError
from deployments.api.schemas.body import Body, Json, Many
from deployments.api.schemas.content import TextPart, join_text, refuse_media
from deployments.api.schemas.field_aliases import translate_aliases
from deployments.api.schemas.structure import (
    AllowedTools,
    Function,
    FunctionCall,
    Named,
    NamedTool,
    ResponseFormat,
    StructuredOutputs,
    Tool,
    ToolCall,
    ToolChoice,
)

_NO_SEED = -1  # vLLM and llama.cpp also take this for no seed.
Effort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]
TokenId = Annotated[StrictInt, Field(ge=0)]
Penalty = Annotated[float, Field(ge=-2, le=2)]
_Bias = Annotated[float, Field(ge=-100, le=100)]
Alternatives = Annotated[int, Field(ge=0, le=20)]


class StreamOptions(Body):
    include_usage: bool = False
    mark_drafts: bool = Field(default=False, description="Split each chunk's text by whether it was drafted.")


class Generate(Body):
    """The fields that text completions and chat completions share."""

    model: str | None = None
    max_tokens: Annotated[int, Field(ge=0)] | None = None
    temperature: Annotated[float, Field(ge=0, le=100)] = 1.0
    top_p: Annotated[float, Field(ge=0, le=1)] = 1.0
    top_k: Annotated[int, Field(ge=-1, lt=2**31)] = 0
    min_p: Annotated[float, Field(ge=0, le=1)] = 0.0
    seed: Annotated[int, Field(ge=-(2**63), lt=2**64)] | None = None
    presence_penalty: Penalty = 0.0
    frequency_penalty: Penalty = 0.0
    repetition_penalty: Annotated[float, Field(ge=0.01, le=100)] = 1.0
    logit_bias: Annotated[dict[Annotated[int, Field(ge=0)], _Bias], Field(fail_fast=True)] = {}
    stop: str | Many[str] = []
    stop_token_ids: Many[TokenId] = []
    ignore_eos: bool = False
    n: Annotated[int, Field(ge=1)] = 1
    best_of: int | None = None
    min_tokens: Annotated[int, Field(ge=0, lt=2**31)] = 0
    skip_special_tokens: bool = True
    include_stop_str_in_output: bool = False
    response_format: ResponseFormat | None = None
    structured_outputs: StructuredOutputs | None = None
    cache_salt: str = Field(default="", description="Requests share cached text only if theirs are equal.")
    stream: bool = False
    stream_options: StreamOptions = StreamOptions()

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        translate_aliases(fields)

    @model_validator(mode="after")
    def _check_best_of(self) -> Self:
        if self.best_of not in (None, self.n):
            raise ApiError(400, "'best_of' is supported only where it equals n.", "best_of")
        return self

    @field_validator("seed")
    @classmethod
    def _normalise_seed(cls, seed: int | None) -> int | None:
        return None if seed == _NO_SEED else seed

    @model_validator(mode="after")
    def _check_one_output_format(self) -> Self:
        if self.structured_outputs and self.response_format and self.response_format.outputs:
            raise ApiError(
                400, "Give 'response_format' or 'structured_outputs', not both.", "structured_outputs"
            )
        return self

    @property
    def outputs(self) -> StructuredOutputs | None:
        """The format that the text must match, from either of the two fields that can give one."""
        return self.structured_outputs or (self.response_format.outputs if self.response_format else None)

    @property
    def outputs_are_strict(self) -> bool:
        """Whether a schema must be enforced whole. If not, as much of it as possible is enforced."""
        schema = self.response_format and self.response_format.json_schema
        return not schema or schema.strict

    @property
    def may_be_empty(self) -> bool:
        """Whether `max_tokens` may be 0."""
        return False

    @property
    def stops(self) -> list[str]:
        """The stop strings as a list, without any that are empty."""
        return [stop for stop in ([self.stop] if isinstance(self.stop, str) else self.stop) if stop]


class Completion(Generate):
    """The body of /v1/completions."""

    prompt: str | Many[str] | Many[TokenId] | Many[Many[TokenId]]
    max_tokens: Annotated[int, Field(ge=0)] | None = 16
    logprobs: Alternatives | None = None
    echo: bool = False
    add_special_tokens: bool = True
    suffix: str = ""

    @property
    def may_be_empty(self) -> bool:
        return self.echo


class ChatMessage(Body):
    # Clients send an answer back with all that they have added to it.
    _also_harmless = (
        "id", "annotations", "parsed", "timestamp", "provider_specific_fields", "thinking_blocks",
        "reasoning_details", "status", "index",
    )  # fmt: skip
    role: Literal["system", "developer", "user", "assistant", "tool", "function"]
    content: str | Many[TextPart] = ""
    name: str | None = None
    tool_calls: Many[ToolCall] = []
    function_call: FunctionCall | None = None
    tool_call_id: str = ""
    reasoning_content: str | None = None
    reasoning: str | None = None
    refusal: str = ""

    @model_validator(mode="after")
    def _check_role(self) -> Self:
        if self.role not in ("assistant", "function") and "content" not in self.model_fields_set:
            raise ApiError(400, f"A {self.role} message in 'messages' needs its 'content'.", "messages")
        if self.role == "tool" and not self.tool_call_id:
            raise ApiError(400, "A tool message in 'messages' needs its 'tool_call_id'.", "messages")
        if self.role != "assistant" and (self.tool_calls or self.function_call):
            raise ApiError(400, "Only the assistant in 'messages' can call tools.", "messages")
        return self

    def for_template(self) -> Json:
        """Returns the message in the form that chat templates expect."""
        text = join_text(self.content) or self.refusal
        role = {"developer": "system", "function": "tool"}.get(self.role, self.role)
        calls = list(self.tool_calls)
        if self.function_call:
            calls.append(ToolCall(id=self.function_call.name, function=self.function_call))
        optional = {
            "name": self.name,
            "tool_calls": [call.model_dump() | {"function": call.function.for_template()} for call in calls],
            "reasoning_content": self.reasoning_content or self.reasoning,
        }
        turn: Json = {"role": role, "content": text}
        turn |= {key: value for key, value in optional.items() if value}
        if role == "tool":
            turn["tool_call_id"] = self.tool_call_id or self.name or ""
        return turn


class ChatCompletion(Generate):
    """The body of /v1/chat/completions."""

    messages: Annotated[Many[ChatMessage], Field(min_length=1)]
    max_completion_tokens: Annotated[int, Field(ge=1)] | None = None
    logprobs: bool = False
    top_logprobs: Alternatives = 0
    add_generation_prompt: bool = True
    continue_final_message: bool = False
    chat_template_kwargs: Annotated[dict[str, Any], Field(fail_fast=True)] = {}
    tools: Many[Tool] = []
    tool_choice: ToolChoice = "auto"
    parallel_tool_calls: bool = True
    functions: Many[Function] = []
    function_call: Literal["none", "auto"] | Named = "auto"
    reasoning_effort: Effort | None = None
    include_reasoning: bool | None = Field(default=None, description="False drops the reasoning.")
    thinking_token_budget: Annotated[int, Field(ge=1, lt=2**31)] | None = None

    @model_validator(mode="after")
    def _check_chat_fields(self) -> Self:
        if self.top_logprobs and not self.logprobs:
            raise ApiError(400, "'top_logprobs' needs 'logprobs': true.", "top_logprobs")
        unanswered = takewhile(lambda message: message.role != "assistant", reversed(self.messages))
        for message in unanswered:
            if message.role == "user":
                refuse_media(message.content, "messages")
        self.max_tokens = self.max_completion_tokens or self.max_tokens
        return self

    @model_validator(mode="after")
    def _check_tools(self) -> Self:
        names = [tool.name for tool in self.offered]
        if self.tools and self.functions:
            raise ApiError(400, "Give 'tools' or 'functions', not both.", "functions")
        if len(set(names)) < len(names):
            raise ApiError(400, "Two of the 'tools' have the same name.", "tools")
        if self.must_call and not self.callable:
            raise ApiError(400, "'tool_choice' asks for a tool that is not in 'tools'.", "tool_choice")
        return self

    @property
    def offered(self) -> list[Function]:
        """All the tools that the prompt shows, from `tools` or the older `functions`."""
        return [tool.function for tool in self.tools] or self.functions

    @property
    def _effective_choice(self) -> str | Named:
        """The tool choice as "none", "auto", "required" or one tool's name, whichever field gave it."""
        choice = self.function_call if self.tool_choice == "auto" else self.tool_choice
        if isinstance(choice, AllowedTools):
            return choice.allowed_tools.mode
        return choice.function if isinstance(choice, NamedTool) else choice

    @property
    def callable(self) -> list[Function]:
        """The offered tools that may be called in this turn."""
        if isinstance(self.tool_choice, AllowedTools):
            allowed = {tool.function.name for tool in self.tool_choice.allowed_tools.tools}
            return [tool for tool in self.offered if tool.name in allowed]
        choice = self._effective_choice
        if isinstance(choice, Named):
            return [tool for tool in self.offered if tool.name == choice.name]
        return [] if choice == "none" else self.offered

    @property
    def must_call(self) -> bool:
        return self._effective_choice not in ("none", "auto")

    @property
    def may_call_several(self) -> bool:
        return (
            self.parallel_tool_calls and not self.functions and not isinstance(self._effective_choice, Named)
        )
