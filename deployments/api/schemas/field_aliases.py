"""Translates the names that llama.cpp, Ollama, vLLM and OpenRouter use for fields that Tandem has too."""

from collections.abc import Callable
from typing import Any

from deployments.api.errors import ApiError
from deployments.api.schemas.body import Json

_NO_LIMIT = (-1, -2)  # lengths that ask for no limit


def _length(tokens: Any) -> Json:
    return {} if tokens in _NO_LIMIT else {"max_tokens": tokens}


def _structure(kind: str) -> Callable[[Any], Json]:
    """Returns the translator of a field that gives one kind of structured output."""
    return lambda value: {} if value == "" else {"structured_outputs": {kind: value}}


def _format(form: Any) -> Json:
    return {"structured_outputs": {"json_object": True}} if form == "json" else _structure("json")(form)


def _effort(level: Any) -> Json:
    if isinstance(level, bool):
        level = "medium" if level else "none"
    return {"reasoning_effort": level}


def _reasoning(options: Any) -> Json:
    """Translates a `reasoning` or `thinking` object. Its unknown keys become fields, to be refused."""
    if not isinstance(options, dict):
        return _effort(options)
    rest = {name: value for name, value in options.items() if value is not None}
    enabled = rest.pop("enabled", rest.pop("type", None) != "disabled")
    fields = _effort(rest.pop("effort", bool(enabled)))
    fields["thinking_token_budget"] = rest.pop("max_tokens", rest.pop("budget_tokens", None))
    fields["include_reasoning"] = False if rest.pop("exclude", False) else None
    return fields | {f"reasoning.{name}": value for name, value in rest.items()}


# Each alias has a function that returns Tandem's fields. `options` is first, as it may hold other aliases.
_ALIASES: dict[str, Callable[[Any], Json]] = {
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


def translate_aliases(fields: Json) -> None:
    """Replaces each alias, in place, by Tandem's own fields. Raises ApiError if two fields disagree."""
    for alias, translate in _ALIASES.items():
        if alias not in fields:
            continue
        for name, value in translate(fields.pop(alias)).items():
            if value is not None and fields.setdefault(name, value) != value:
                raise ApiError(400, f"{alias!r} and {name[:80]!r} disagree. Give one of them.", alias)
