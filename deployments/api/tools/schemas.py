"""Walks over JSON schemas: to take out what only describes, and what can't be enforced."""

from collections.abc import Callable
from typing import Any

from deployments.api.schemas.body import Json

_ANNOTATIONS = {
    "title",
    "description",
    "default",
    "examples",
    "deprecated",
    "$comment",
    "readOnly",
    "writeOnly",
}
_BY_NAME = ("properties", "patternProperties", "$defs", "definitions")
_NESTED = ("items", "prefixItems", "additionalItems", "additionalProperties", "anyOf", "allOf", "oneOf")
# These ask for nothing.
_VACUOUS = {"uniqueItems": (False,), "propertyNames": (True, {}, {"type": "string"}), "dependencies": ({},)}
# Each can be enforced alone, but not in every company. They are given up in this order.
_ENTANGLED = ("oneOf", "minProperties", "maxProperties", "patternProperties", "multipleOf", "allOf", "$ref")


def _rewritten(schema: Any, change: Callable[[Json], Json]) -> Any:
    """`change` gets each schema within it, and no object that is only data."""
    if isinstance(schema, list):
        return [_rewritten(each, change) for each in schema]
    if not isinstance(schema, dict):
        return schema
    rules = dict(change(schema))
    for keyword, value in rules.items():
        if keyword in _BY_NAME and isinstance(value, dict):
            rules[keyword] = {name: _rewritten(each, change) for name, each in value.items()}
        elif keyword in _NESTED:
            rules[keyword] = _rewritten(value, change)
    return rules


def essentials(schema: Json) -> Json:
    """It allows the same values."""

    def is_essential(keyword: str, value: Any) -> bool:
        return keyword not in _ANNOTATIONS and value not in _VACUOUS.get(keyword, ())

    return dict(_rewritten(schema, lambda rules: dict(each for each in rules.items() if is_essential(*each))))


def _without(rules: Json, keyword: str) -> Json:
    """It allows all that it did before."""
    rest = {name: value for name, value in rules.items() if name != keyword}
    if keyword == "oneOf":
        return {"anyOf": rules[keyword]} | rest
    if keyword == "patternProperties":
        rest.pop("additionalProperties", None)
    return rest


def loosened(schema: Json, can_enforce: Callable[[Json], bool]) -> tuple[Json, list[str]]:
    """As much of it as can be enforced, and the keywords that were given up somewhere in it."""
    given_up: dict[str, None] = {}

    def without(fails: Callable[[str, Any], bool]) -> Json:
        def change(rules: Json) -> Json:
            for keyword in [keyword for keyword, value in rules.items() if fails(keyword, value)]:
                rules, given_up[keyword] = _without(rules, keyword), None
            return rules

        return dict(_rewritten(schema, change))

    def fails_alone(keyword: str, value: Any) -> bool:
        if keyword == "$ref":
            return not str(value).startswith("#")
        if keyword == "patternProperties" and isinstance(value, dict):
            return not all(can_enforce({"pattern": pattern}) for pattern in value)
        return keyword not in (*_BY_NAME, *_NESTED) and not can_enforce({keyword: value})

    if can_enforce(schema) or can_enforce(schema := without(fails_alone)):
        return schema, list(given_up)
    for entangled in _ENTANGLED:
        if can_enforce(schema := without(lambda keyword, _, gone=entangled: keyword == gone)):  # type: ignore[misc]
            return schema, list(given_up)
    return {"type": "object"} if schema.get("type") == "object" else {}, ["schema"]
