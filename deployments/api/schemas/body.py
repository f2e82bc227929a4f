"""The base of all request bodies. A field that would change the answer is honoured or refused by name."""

from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, model_validator

from deployments.api.errors import ApiError

Json = dict[str, Any]
# These do not bear on the text.
_HARMLESS = {
    "user", "metadata", "store", "service_tier", "safety_identifier", "prompt_cache_key",
    "prompt_cache_retention", "prompt_cache_options", "parallel_tool_calls", "request_id", "prediction",
    "include_obfuscation", "cache_control",
}  # fmt: skip
# These pass only with a value that asks for nothing.
_IDLE_VALUES: dict[str, tuple[Any, ...]] = {
    "tools": ([],), "functions": ([],), "tool_choice": ("none", "auto"), "function_call": ("none", "auto"),
    "modalities": (["text"],), "suffix": ("",), "use_beam_search": (False,), "length_penalty": (1,),
    "priority": (0,), "echo": (False,), "continuous_usage_stats": (False,), "verbosity": ("medium",),
    "background": (False,), "top_logprobs": (0,), "defer_loading": (False,), "mcp_servers": ([],),
}  # fmt: skip


def unsupported(what: str, param: str) -> ApiError:
    return ApiError(400, f"{what[:200]} is not supported.", param[:80], "unsupported_parameter")


def check_kind(kind: Any, known: tuple[str, ...], what: str, param: str) -> None:
    if kind not in known:
        raise unsupported(f"{what} of type {str(kind)[:80]!r} in {param!r}", param)


class Body(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    _also_harmless: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        """For a refusal that says more than the name of some field would."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_unsupported(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        fields = {name: value for name, value in fields.items() if value is not None}
        cls._check_first(fields)
        known = {field.alias or name for name, field in cls.model_fields.items()}
        for name, value in fields.items():
            passes = name in known or name in _HARMLESS or name in cls._also_harmless
            if not passes and value not in _IDLE_VALUES.get(name, ()):
                raise unsupported(f"The field {name[:80]!r}", name)
        return fields
