"""The base class of all request bodies.

A field that would change the answer is honoured, refused by name, or named in the response's header.
"""

from functools import cache
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict, Field, model_validator

from deployments.api.errors import ApiError
from deployments.api.warnings import note_unknown, pass_over

Json = dict[str, Any]
_Item = TypeVar("_Item")
# A list whose validation stops at the first error. Otherwise pydantic would build an error for each item.
Many = Annotated[list[_Item], Field(fail_fast=True)]
# These fields do not affect the text, and are ignored.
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
# These fields are accepted only with a value that turns their feature off.
_NEUTRAL_VALUES: dict[str, tuple[Any, ...]] = {
    "tools": ([],), "functions": ([],), "tool_choice": ("none", "auto"), "function_call": ("none", "auto"),
    "modalities": (["text"],), "suffix": ("",), "use_beam_search": (False,), "length_penalty": (1,),
    "priority": (0,), "echo": (False,), "continuous_usage_stats": (False,), "verbosity": ("medium",),
    "background": (False,), "top_logprobs": (0,), "defer_loading": (False,), "mcp_servers": ([],),
    "mirostat": (0,), "typical_p": (1,), "tfs_z": (1,), "dry_multiplier": (0,), "xtc_probability": (0,),
    "dynatemp_range": (0,), "top_n_sigma": (-1,), "n_probs": (0,), "min_keep": (0,), "repeat_last_n": (-1,),
    "async": (False,), "allowed_callers": (["direct"],), "truncation": ("disabled",),
}  # fmt: skip
# An answer that ignores these fields misleads nobody, so they are passed over and named in a header.
_HINTS = {
    "verbosity", "defer_loading", "allowed_callers", "async", "repeat_last_n", "num_ctx", "reasoning_format",
    "context_management", "truncation", "max_tool_calls", "task_budget", "web_search_options", "mcp_servers",
    "experimental", "clear_at",
}  # fmt: skip


def unsupported(what: str, param: str) -> ApiError:
    return ApiError(400, f"{what[:200]} is not supported.", param[:80], "unsupported_parameter")


def check_kind(kind: Any, known: tuple[str, ...], what: str, param: str) -> None:
    """Refuses an object whose `type` is not one of `known`."""
    if kind not in known:
        raise unsupported(f"{what} of type {str(kind)[:80]!r} in {param!r}", param)


class Body(BaseModel):
    """A request body or a part of one. A null field counts as absent, and unknown fields are reported."""

    model_config = ConfigDict(allow_inf_nan=False)
    _also_harmless: ClassVar[tuple[str, ...]] = ()  # further fields that a subclass ignores

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        """Lets a subclass rewrite the raw fields in place, or refuse them with a more helpful message."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_unsupported(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        fields = {name: value for name, value in fields.items() if value is not None}
        cls._preprocess(fields)
        harmless = _harmless_names(cls)
        for name, value in fields.items():
            if name in harmless or value in _NEUTRAL_VALUES.get(name, ()):
                continue
            if name in _HINTS:
                pass_over(name)
            else:
                note_unknown(name)
        return fields


@cache
def _harmless_names(body: type[Body]) -> set[str]:
    known = (field.alias or name for name, field in body.model_fields.items())
    return {*known, *_HARMLESS, *body._also_harmless}
