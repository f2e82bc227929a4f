"""Tools for a template that writes only the plainest parts of a schema, as Gemma 4's does."""

import json
from typing import Any

from deployments.api.schemas.body import Json

_PLAIN = {"type", "description", "properties", "required", "enum", "items"}
_IDLE = {"title", "$schema", "additionalProperties"}
_RESERVED = {
    "description",
    "type",
    "properties",
    "required",
    "nullable",
}  # a parameter of such a name is lost
_MOST_STEPS = 8  # through references and alternatives


def _is_plain(schema: Any) -> bool:
    if not (isinstance(schema, dict) and isinstance(schema.get("type"), str)):
        return False
    members = schema.get("properties", {})
    return (
        schema.keys() <= _PLAIN | _IDLE
        and not isinstance(schema.get("additionalProperties"), dict)
        and ("enum" not in schema or schema["type"] == "string")
        and isinstance(members, dict)
        and _RESERVED.isdisjoint(members)
        and all(map(_is_plain, [*members.values(), *[schema.get("items")] * ("items" in schema)]))
    )


def _main_type(schema: Any, root: Json) -> str:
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
            path, schema = str(schema.get("$ref", "")).split("/")[1:] or [""], root
            for key in path:
                schema = schema.get(key) if isinstance(schema, dict) else None
    return "string"


def declared_plainly(tool: Json) -> Json:
    """A parameter that is not plain is declared by its type, and the description gets the whole schema."""
    function, schema = tool["function"], tool["function"]["parameters"]
    if _is_plain(schema) or not isinstance(members := schema.get("properties", {}), dict):
        return tool
    plain = {
        name: member
        if _is_plain(member)
        else {"type": _main_type(member, schema), "description": "See above."}
        for name, member in members.items()
    }
    whole = (
        f"{function['description']}\nIts parameters, in JSON Schema: {json.dumps(schema, ensure_ascii=False)}"
    )
    parameters = {"type": "object", "properties": plain, "required": schema.get("required", [])}
    return tool | {"function": function | {"description": whole.strip(), "parameters": parameters}}
