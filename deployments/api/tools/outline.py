"""The outline of a tool's schema, for a notation other than JSON, or for JSON with its keys in any order.

A notation covers the plain parts of a schema. Any other part is `Opaque`, and is written as JSON, which
llguidance holds to the whole schema. So a call is valid either way.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from deployments.api.schemas.body import Json

_REMARKS = {"title", "description", "default", "examples", "deprecated", "$comment", "$schema", "readOnly"}
DEFINITIONS = ("$defs", "definitions")
_KEY = re.compile(r"[\w.$@-]+")
_DEFINED = re.compile(r"#/(\$defs|definitions)/([^/~%]+)")
_MOST_PARTS = 2000  # of an outline. Definitions that refer to each other can unfold without bound
_DEEPEST = 8


class Text(NamedTuple):
    choices: tuple[str, ...] = ()  # with none, any string
    nullable: bool = False


class Anything(NamedTuple):
    """Any value at all."""


class Opaque(NamedTuple):
    schema: Json  # with the definitions that it may refer to


class Items(NamedTuple):
    item: "Outline"
    schema: Json  # as in Opaque


class Record(NamedTuple):
    members: dict[str, "Outline"]
    required: frozenset[str]
    schema: Json  # as in Opaque
    is_open: bool = False  # whether its schema allows other members


Outline: TypeAlias = Text | Anything | Opaque | Items | Record


def _references(schema: Any) -> Iterator[Any]:
    pending = [schema]
    while pending:
        part = pending.pop()
        if isinstance(part, dict):
            yield from [part["$ref"]] if "$ref" in part else ()
            pending += part.values()
        elif isinstance(part, list):
            pending += part


def _strings(values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, str) for value in values)


class _Outliner:
    def __init__(self, root: Json, as_json: bool) -> None:
        self._definitions, self._parts = {key: root[key] for key in DEFINITIONS if key in root}, 0
        self._as_json = as_json

    def _alone(self, rules: Json) -> Json:
        return rules | self._definitions if any(_references(rules)) else rules

    def of(self, schema: Any, depth: int) -> Outline:
        self._parts += 1
        if not isinstance(schema, dict):
            return Opaque({"allOf": [schema]})
        rules = {
            key: value for key, value in schema.items() if key not in _REMARKS and key not in DEFINITIONS
        }
        plain = self._plain(rules, depth + 1) if depth < _DEEPEST and self._parts < _MOST_PARTS else None
        return Opaque(self._alone(rules)) if plain is None else plain

    def _plain(self, rules: Json, depth: int) -> Outline | None:
        kind, keys = rules.get("type"), rules.keys() - {"type"}
        if not rules:
            return Anything()
        if rules.keys() == {"$ref"} and (named := _DEFINED.fullmatch(rules["$ref"])):
            defined = self._definitions.get(named[1])
            return (
                self.of(defined[named[2]], depth)
                if isinstance(defined, dict) and named[2] in defined
                else None
            )
        if rules.keys() == {"anyOf"} and isinstance(options := rules["anyOf"], list):
            others = [option for option in options if option != {"type": "null"}]
            only = self.of(others[0], depth) if len(others) == 1 < len(options) else None
            return only._replace(nullable=True) if isinstance(only, Text) else None
        if not keys and kind in ("string", ["string", "null"], ["null", "string"]):
            return Text(nullable=kind != "string")
        if keys == {"enum"} and kind in ("string", None) and rules["enum"] and _strings(rules["enum"]):
            return Text(tuple(rules["enum"]))
        if keys == {"items"} and kind == "array":
            return Items(self.of(rules["items"], depth), self._alone(rules))
        return self._record(rules, depth) if kind == "object" else None

    def _record(self, rules: Json, depth: int) -> Record | None:
        """Only in JSON can it have members that are not listed. Otherwise a schema that invites them is not
        plain.
        """
        members, required = rules.get("properties", {}), rules.get("required", [])
        others = rules.get("additionalProperties", None if "properties" in rules else True)
        is_plain = (
            rules.keys() <= {"type", "properties", "required", "additionalProperties"}
            and (others in (False, None) or (self._as_json and others in (True, {})))
            and isinstance(members, dict)
            and all(map(_KEY.fullmatch, members))
            and _strings(required)
            and members.keys() >= set(required)
        )
        if not is_plain:
            return None
        return Record(
            {name: self.of(member, depth) for name, member in members.items()},
            frozenset(required),
            self._alone(rules),
            others is not False,
        )


def outline_of(schema: Json, as_json: bool = False) -> Record | Opaque:
    """A part can be enforced by itself only if all references go to definitions."""
    if all(isinstance(target, str) and _DEFINED.fullmatch(target) for target in _references(schema)):
        outline = _Outliner(schema, as_json).of(schema, 0)
        if isinstance(outline, Record):
            return outline
    return Opaque(schema)
