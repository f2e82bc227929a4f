"""The names that llama.cpp, Ollama, vLLM and OpenRouter have for fields that Tandem has too."""

from collections.abc import Callable
from typing import Any

from deployments.api.errors import ApiError
from deployments.api.schemas.body import Json

_NO_LIMIT = (-1, -2)


def _length(tokens: Any) -> Json:
    return {} if tokens in _NO_LIMIT else {"max_tokens": tokens}


def _structure(kind: str) -> Callable[[Any], Json]:
    return lambda given: {} if given == "" else {"structured_outputs": {kind: given}}


def _format(form: Any) -> Json:
    return {"structured_outputs": {"json_object": True}} if form == "json" else _structure("json")(form)


def _effort(level: Any) -> Json:
    return {"reasoning_effort": ("none", "medium")[level] if isinstance(level, bool) else level}


def _reasoning(options: Any) -> Json:
    """What is left of it stays under its own name, and is then refused."""
    if not isinstance(options, dict):
        return _effort(options)
    rest = {name: value for name, value in options.items() if value is not None}
    enabled = rest.pop("enabled", rest.pop("type", None) != "disabled")
    fields = _effort(rest.pop("effort", bool(enabled)))
    fields["thinking_token_budget"] = rest.pop("max_tokens", rest.pop("budget_tokens", None))
    fields["include_reasoning"] = False if rest.pop("exclude", False) else None
    return fields | {f"reasoning.{name}": value for name, value in rest.items()}


_SPELLINGS: dict[str, Callable[[Any], Json]] = {
    "options": lambda options: options if isinstance(options, dict) else {"options": options},
    "repeat_penalty": lambda penalty: {"repetition_penalty": penalty},
    "n_predict": _length,
    "num_predict": _length,
    "max_new_tokens": _length,
    "guided_json": _structure("json"),
    "guided_regex": _structure("regex"),
    "guided_choice": _structure("choice"),
    "guided_grammar": _structure("grammar"),
    "json_schema": _structure("json"),
    "grammar": _structure("grammar"),
    "format": _format,
    "think": _effort,
    "enable_thinking": _effort,
    "reasoning": _reasoning,
    "thinking": _reasoning,
}


def respell(fields: Json) -> None:
    """In place."""
    for theirs, translate in _SPELLINGS.items():
        for ours, value in translate(fields.pop(theirs)).items() if theirs in fields else ():
            if value is not None and fields.setdefault(ours, value) != value:
                raise ApiError(400, f"{theirs!r} and {ours[:80]!r} disagree. Give one of them.", theirs)
