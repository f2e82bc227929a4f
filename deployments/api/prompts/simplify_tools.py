"""Simplifies tools for a chat template that shows only the plainest parts of a schema, as Gemma 4's does."""

import json
from typing import Any

from deployments.api.schemas.body import Json

_SHOWN_KEYWORDS = {"type", "description", "properties", "required", "enum", "items"}
_DISPENSABLE_KEYWORDS = {"title", "$schema", "additionalProperties"}
# The template loses a parameter that has one of these names.
_RESERVED = {"description", "type", "properties", "required", "nullable"}
_MOST_STEPS = 8  # how many references and alternatives are followed to find a type


def _is_plain(schema: Any) -> bool:
    """Returns whether such a template shows all that matters in a schema."""
    if not (isinstance(schema, dict) and isinstance(schema.get("type"), str)):
        return False
    members = schema.get("properties", {})
    return (
        schema.keys() <= _SHOWN_KEYWORDS | _DISPENSABLE_KEYWORDS
        and not isinstance(schema.get("additionalProperties"), dict)
        and ("enum" not in schema or schema["type"] == "string")
        and isinstance(members, dict)
        and _RESERVED.isdisjoint(members)
        and all(map(_is_plain, members.values()))
        and ("items" not in schema or _is_plain(schema["items"]))
    )


def _main_type(schema: Any, root: Json) -> str:
    """Returns the first type other than null that a schema allows, or "string" if it names none."""
    for _ in range(_MOST_STEPS):
        if not isinstance(schema, dict):
            break
        kinds = schema.get("type")
        for kind in kinds if isinstance(kinds, list) else [kinds]:
            if isinstance(kind, str) and kind != "null":
                return kind
        options = schema.get("anyOf") or schema.get("oneOf") or schema.get("allOf")
        if isinstance(options, list):
            schema = next((option for option in options if option != {"type": "null"}), None)
        else:
            path = str(schema.get("$ref", "")).split("/")[1:] or [""]
            schema = root
            for key in path:
                schema = schema.get(key) if isinstance(schema, dict) else None
    return "string"


def simplify_tool(tool: Json) -> Json:
    """Returns a tool that the template can show without losing any of its schema.

    A parameter that is not plain is declared by its type alone, and the whole schema goes into the
    description.
    """
    function = tool["function"]
    schema = function["parameters"]
    members = schema.get("properties", {})
    if _is_plain(schema) or not isinstance(members, dict):
        return tool
    plain = {}
    for name, member in members.items():
        if _is_plain(member):
            plain[name] = member
        else:
            plain[name] = {"type": _main_type(member, schema), "description": "See above."}
    description = (
        f"{function['description']}\nIts parameters, in JSON Schema: {json.dumps(schema, ensure_ascii=False)}"
    )
    parameters = {"type": "object", "properties": plain, "required": schema.get("required", [])}
    return tool | {"function": function | {"description": description.strip(), "parameters": parameters}}
