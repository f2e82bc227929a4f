"""Parses a tool's JSON schema into a tree, from which a notation's grammar and its reader are built.

The tree serves the notations other than JSON, and JSON whose keys may come in any order. It has nodes only
for the plain parts of a schema. Any other part is an `OpaqueNode` and is written as JSON, which llguidance
holds to that part's whole schema. A call is therefore valid either way.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from deployments.api.schemas.body import Json

_ANNOTATIONS = {
    "title",
    "description",
    "default",
    "examples",
    "deprecated",
    "$comment",
    "$schema",
    "readOnly",
}
DEFINITIONS = ("$defs", "definitions")
_KEY = re.compile(r"[\w.$@-]+")
_DEFINITION_REF = re.compile(r"#/(\$defs|definitions)/([^/~%]+)")
# A tree is cut off at these sizes, because definitions that refer to each other can unfold without bound.
_MAX_NODES = 2000
_MAX_DEPTH = 8


class StringNode(NamedTuple):
    """A string, or one of a list of strings."""

    choices: tuple[str, ...] = ()  # If there are none, any string is allowed.
    nullable: bool = False


class AnyNode(NamedTuple):
    """Any value at all."""


class OpaqueNode(NamedTuple):
    """A value whose schema is not plain."""

    schema: Json  # with the definitions that it may refer to


class ArrayNode(NamedTuple):
    """An array whose items have one schema."""

    item: "SchemaNode"
    schema: Json  # as in OpaqueNode


class ObjectNode(NamedTuple):
    """An object with named members."""

    members: dict[str, "SchemaNode"]
    required: frozenset[str]
    schema: Json  # as in OpaqueNode
    is_open: bool = False  # whether its schema allows other members


SchemaNode: TypeAlias = StringNode | AnyNode | OpaqueNode | ArrayNode | ObjectNode


def _references(schema: Any) -> Iterator[Any]:
    """Yields the target of every `$ref` in a schema."""
    pending = [schema]
    while pending:
        part = pending.pop()
        if isinstance(part, dict):
            if "$ref" in part:
                yield part["$ref"]
            pending += part.values()
        elif isinstance(part, list):
            pending += part


def _is_string_list(values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, str) for value in values)


class _TreeBuilder:
    def __init__(self, root: Json, as_json: bool) -> None:
        self._definitions = {key: root[key] for key in DEFINITIONS if key in root}
        self._node_count = 0
        self._as_json = as_json

    def _with_definitions(self, keywords: Json) -> Json:
        """Adds the root's definitions to a part that has references, so that the part stands alone."""
        return keywords | self._definitions if any(_references(keywords)) else keywords

    def build(self, schema: Any, depth: int) -> SchemaNode:
        self._node_count += 1
        if not isinstance(schema, dict):
            return OpaqueNode({"allOf": [schema]})
        keywords = {
            key: value for key, value in schema.items() if key not in _ANNOTATIONS and key not in DEFINITIONS
        }
        plain = (
            self._plain(keywords, depth + 1) if depth < _MAX_DEPTH and self._node_count < _MAX_NODES else None
        )
        return OpaqueNode(self._with_definitions(keywords)) if plain is None else plain

    def _plain(self, keywords: Json, depth: int) -> SchemaNode | None:
        """Returns the node for a plain schema, or None for any other."""
        kind = keywords.get("type")
        keys = keywords.keys() - {"type"}
        if not keywords:
            return AnyNode()
        if keywords.keys() == {"$ref"} and (named := _DEFINITION_REF.fullmatch(keywords["$ref"])):
            defined = self._definitions.get(named[1])
            if isinstance(defined, dict) and named[2] in defined:
                return self.build(defined[named[2]], depth)
            return None
        if keywords.keys() == {"anyOf"} and isinstance(keywords["anyOf"], list):
            # The only plain union is that of a string and null.
            options = keywords["anyOf"]
            others = [option for option in options if option != {"type": "null"}]
            only = self.build(others[0], depth) if len(others) == 1 and len(options) > 1 else None
            return only._replace(nullable=True) if isinstance(only, StringNode) else None
        if not keys and kind in ("string", ["string", "null"], ["null", "string"]):
            return StringNode(nullable=kind != "string")
        if (
            keys == {"enum"}
            and kind in ("string", None)
            and keywords["enum"]
            and _is_string_list(keywords["enum"])
        ):
            return StringNode(tuple(keywords["enum"]))
        if keys == {"items"} and kind == "array":
            return ArrayNode(self.build(keywords["items"], depth), self._with_definitions(keywords))
        return self._object(keywords, depth) if kind == "object" else None

    def _object(self, keywords: Json, depth: int) -> ObjectNode | None:
        """Returns the node for a plain object's schema, or None for any other.

        Only JSON can have members that are not listed. In another notation, a schema that invites them is not
        plain.
        """
        members = keywords.get("properties", {})
        required = keywords.get("required", [])
        others = keywords.get("additionalProperties", None if "properties" in keywords else True)
        is_plain = (
            keywords.keys() <= {"type", "properties", "required", "additionalProperties"}
            and (others in (False, None) or (self._as_json and others in (True, {})))
            and isinstance(members, dict)
            and all(map(_KEY.fullmatch, members))
            and _is_string_list(required)
            and members.keys() >= set(required)
        )
        if not is_plain:
            return None
        return ObjectNode(
            {name: self.build(member, depth) for name, member in members.items()},
            frozenset(required),
            self._with_definitions(keywords),
            is_open=others is not False,
        )


def parse_schema(schema: Json, as_json: bool = False) -> ObjectNode | OpaqueNode:
    """Returns the tree of a tool's schema. `as_json` says that the arguments will be written as JSON.

    A part can be enforced by itself only if all references go to definitions. Otherwise the whole schema is
    opaque.
    """
    if all(isinstance(target, str) and _DEFINITION_REF.fullmatch(target) for target in _references(schema)):
        node = _TreeBuilder(schema, as_json).build(schema, 0)
        if isinstance(node, ObjectNode):
            return node
    return OpaqueNode(schema)
