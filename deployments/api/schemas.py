"""Request bodies. A field that would change the answer is either honoured or refused by name."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictInt, field_validator, model_validator

from deployments.api.errors import ApiError

# These do not bear on the text.
_HARMLESS = {
    "user", "metadata", "store", "service_tier", "safety_identifier", "prompt_cache_key",
    "prompt_cache_retention", "parallel_tool_calls", "request_id", "prediction",
}  # fmt: skip
# These pass only with a value that asks for nothing.
_IDLE_VALUES: dict[str, tuple[Any, ...]] = {
    "tools": ([],), "functions": ([],), "tool_choice": ("none", "auto"),
    "function_call": ("none", "auto"), "response_format": ({"type": "text"},),
    "modalities": (["text"],), "suffix": ("",), "use_beam_search": (False,), "min_tokens": (0,),
    "length_penalty": (1,), "skip_special_tokens": (True,), "priority": (0,),
    "include_stop_str_in_output": (False,), "echo": (False,), "tool_calls": ([],),
    "annotations": ([],), "include_obfuscation": (False,), "continuous_usage_stats": (False,),
}  # fmt: skip
TokenId = Annotated[StrictInt, Field(ge=0)]
Penalty = Annotated[float, Field(ge=-2, le=2)]
Alternatives = Annotated[int, Field(ge=0, le=20)]


class _Body(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unsupported(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        fields = {name: value for name, value in fields.items() if value is not None}
        for name, value in fields.items():
            if (
                name not in cls.model_fields
                and name not in _HARMLESS
                and value not in _IDLE_VALUES.get(name, ())
            ):
                raise ApiError(
                    400, f"The field {name[:80]!r} is not supported.", name[:80], "unsupported_parameter"
                )
        return fields


class StreamOptions(_Body):
    include_usage: bool = False
    mark_drafts: bool = Field(default=False, description="Split each chunk's text by whether it was drafted.")


class Generate(_Body):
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
    logit_bias: dict[Annotated[int, Field(ge=0)], Annotated[float, Field(ge=-100, le=100)]] = {}
    stop: str | list[str] = []
    stop_token_ids: list[TokenId] = []
    ignore_eos: bool = False
    n: Annotated[int, Field(ge=1)] = 1
    best_of: int | None = None
    stream: bool = False
    stream_options: StreamOptions = StreamOptions()

    @model_validator(mode="after")
    def _no_ranking(self) -> Self:
        if self.best_of not in (None, self.n):
            raise ApiError(400, "'best_of' is supported only where it equals n.", "best_of")
        return self

    @property
    def stops(self) -> list[str]:
        return [stop for stop in ([self.stop] if isinstance(self.stop, str) else self.stop) if stop]


class Completion(Generate):
    prompt: str | list[str] | list[TokenId] | list[list[TokenId]]
    max_tokens: Annotated[int, Field(ge=0)] | None = 16
    logprobs: Alternatives | None = None
    echo: bool = False
    add_special_tokens: bool = True


class TextPart(BaseModel):
    type: Literal["text"]
    text: str

    @field_validator("type", mode="before")
    @classmethod
    def _text_only(cls, kind: Any) -> Any:
        if kind != "text":
            raise ApiError(
                400, f"Content of type {str(kind)[:80]!r} in 'messages' is not supported.", "messages"
            )
        return kind


class ChatMessage(_Body):
    role: Literal["system", "developer", "user", "assistant"]
    content: str | list[TextPart]
    name: str | None = None

    def for_template(self) -> dict[str, str]:
        text = self.content if isinstance(self.content, str) else "\n".join(p.text for p in self.content)
        turn = {"role": "system" if self.role == "developer" else self.role, "content": text}
        return turn | {"name": self.name} if self.name else turn


class ChatCompletion(Generate):
    messages: Annotated[list[ChatMessage], Field(min_length=1)]
    max_completion_tokens: Annotated[int, Field(ge=1)] | None = None
    logprobs: bool = False
    top_logprobs: Alternatives = 0
    add_generation_prompt: bool = True
    continue_final_message: bool = False
    chat_template_kwargs: dict[str, bool | int | str] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.top_logprobs and not self.logprobs:
            raise ApiError(400, "'top_logprobs' needs 'logprobs': true.", "top_logprobs")
        self.max_tokens = self.max_completion_tokens or self.max_tokens
        return self
