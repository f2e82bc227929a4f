"""The base of all request bodies. A field that would change the answer is honoured or named."""

from functools import cache
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict, Field, model_validator

from deployments.api.errors import ApiError
from deployments.api.warnings import note_unknown, pass_over

Json = dict[str, Any]
_Item = TypeVar("_Item")
Many = Annotated[list[_Item], Field(fail_fast=True)]  # or an error would be built for each item
# These do not bear on the text.
_HARMLESS = {
    "user", "metadata", "store", "service_tier", "safety_identifier", "prompt_cache_key", "promptCacheKey",
    "prompt_cache_retention", "prompt_cache_options", "prompt_cache_breakpoint", "parallel_tool_calls",
    "request_id", "prediction", "include_obfuscation", "cache_control", "access_programs", "storage_routing",
    "cache_prompt", "keep_alive", "chat_id", "session_id", "id_slot", "timings_per_token", "return_progress",
    "usage", "num_thread", "num_gpu", "num_batch", "use_mmap", "use_mlock",
    # These tune samplers that are refused if they are turned on.
    "mirostat_tau", "mirostat_eta", "dry_base", "dry_allowed_length", "dry_penalty_last_n",
    "dry_sequence_breakers", "xtc_threshold", "dynatemp_exponent",
}  # fmt: skip
# These pass only with a value that asks for nothing.
_IDLE_VALUES: dict[str, tuple[Any, ...]] = {
    "tools": ([],), "functions": ([],), "tool_choice": ("none", "auto"), "function_call": ("none", "auto"),
    "modalities": (["text"],), "suffix": ("",), "use_beam_search": (False,), "length_penalty": (1,),
    "priority": (0,), "echo": (False,), "continuous_usage_stats": (False,), "verbosity": ("medium",),
    "background": (False,), "top_logprobs": (0,), "defer_loading": (False,), "mcp_servers": ([],),
    "mirostat": (0,), "typical_p": (1,), "tfs_z": (1,), "dry_multiplier": (0,), "xtc_probability": (0,),
    "dynatemp_range": (0,), "top_n_sigma": (-1,), "n_probs": (0,), "min_keep": (0,), "repeat_last_n": (-1,),
    "async": (False,), "allowed_callers": (["direct"],), "truncation": ("disabled",),
}  # fmt: skip
# An answer without these misleads nobody, so they are passed over, and named in a header.
_HINTS = {
    "verbosity", "defer_loading", "allowed_callers", "async", "repeat_last_n", "num_ctx", "reasoning_format",
    "context_management", "truncation", "max_tool_calls", "task_budget", "web_search_options", "mcp_servers",
    "experimental", "clear_at",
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
        """For a refusal that says more than the name of some field would. It may also respell fields."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_unsupported(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        fields = {name: value for name, value in fields.items() if value is not None}
        cls._check_first(fields)
        harmless = _harmless_names(cls)
        for name, value in fields.items():
            if name not in harmless and value not in _IDLE_VALUES.get(name, ()):
                (pass_over if name in _HINTS else note_unknown)(name)
        return fields


@cache
def _harmless_names(body: type[Body]) -> set[str]:
    known = (field.alias or name for name, field in body.model_fields.items())
    return {*known, *_HARMLESS, *body._also_harmless}
