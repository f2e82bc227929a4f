"""Removes from a JSON schema the keywords that only describe, and those that can't be enforced."""

from collections.abc import Callable
from typing import Any

from deployments.api.schemas.body import Json

_ANNOTATIONS = {
    "title", "description", "default", "examples", "deprecated", "$comment", "readOnly", "writeOnly",
}  # fmt: skip
# These keywords map names to schemas.
_SCHEMA_MAPS = ("properties", "patternProperties", "$defs", "definitions")
# These keywords hold a schema or a list of schemas.
_SUBSCHEMAS = ("items", "prefixItems", "additionalItems", "additionalProperties", "anyOf", "allOf", "oneOf")
# With one of these values, a keyword constrains nothing.
_VACUOUS = {"uniqueItems": (False,), "propertyNames": (True, {}, {"type": "string"}), "dependencies": ({},)}
# Each of these can be enforced alone, but not beside every other keyword. They are dropped in this order.
_CONFLICTING = ("oneOf", "minProperties", "maxProperties", "patternProperties", "multipleOf", "allOf", "$ref")


def _rewrite(schema: Any, change: Callable[[Json], Json]) -> Any:
    """Applies `change` to a schema and to each schema within it, but not to objects that are only data."""
    if isinstance(schema, list):
        return [_rewrite(part, change) for part in schema]
    if not isinstance(schema, dict):
        return schema
    keywords = dict(change(schema))
    for keyword, value in keywords.items():
        if keyword in _SCHEMA_MAPS and isinstance(value, dict):
            keywords[keyword] = {name: _rewrite(part, change) for name, part in value.items()}
        elif keyword in _SUBSCHEMAS:
            keywords[keyword] = _rewrite(value, change)
    return keywords


def without_annotations(schema: Json) -> Json:
    """Removes the keywords that constrain nothing. The schema still allows the same values."""

    def strip(keywords: Json) -> Json:
        return {
            keyword: value
            for keyword, value in keywords.items()
            if keyword not in _ANNOTATIONS and value not in _VACUOUS.get(keyword, ())
        }

    return dict(_rewrite(schema, strip))


def _without(keywords: Json, keyword: str) -> Json:
    """Removes one keyword from a schema, in such a way that it still allows all that it did before."""
    rest = {name: value for name, value in keywords.items() if name != keyword}
    if keyword == "oneOf":
        return {"anyOf": keywords[keyword]} | rest
    if keyword == "patternProperties":
        rest.pop("additionalProperties", None)
    return rest


def relax(schema: Json, can_enforce: Callable[[Json], bool]) -> tuple[Json, list[str]]:
    """Returns as much of a schema as can be enforced, and the keywords that were dropped anywhere in it."""
    dropped: dict[str, None] = {}  # an ordered set

    def drop_where(schema: Json, fails: Callable[[str, Any], bool]) -> Json:
        def change(keywords: Json) -> Json:
            for keyword in [keyword for keyword, value in keywords.items() if fails(keyword, value)]:
                keywords = _without(keywords, keyword)
                dropped[keyword] = None
            return keywords

        return dict(_rewrite(schema, change))

    def fails_alone(keyword: str, value: Any) -> bool:
        if keyword == "$ref":
            return not str(value).startswith("#")
        if keyword == "patternProperties" and isinstance(value, dict):
            return not all(can_enforce({"pattern": pattern}) for pattern in value)
        return keyword not in (*_SCHEMA_MAPS, *_SUBSCHEMAS) and not can_enforce({keyword: value})

    if can_enforce(schema):
        return schema, []
    schema = drop_where(schema, fails_alone)
    if can_enforce(schema):
        return schema, list(dropped)
    for conflicting in _CONFLICTING:
        schema = drop_where(schema, lambda keyword, _, target=conflicting: keyword == target)  # type: ignore[misc]
        if can_enforce(schema):
            return schema, list(dropped)
    # Nothing helped, so all of the schema is dropped, except that an object stays an object.
    fallback = {"type": "object"} if schema.get("type") == "object" else {}
    return fallback, ["schema"]
