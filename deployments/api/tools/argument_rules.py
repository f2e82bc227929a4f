"""Writes the grammar of a call's arguments, in any family's notation."""

from typing import NamedTuple

from deployments.api.schemas.body import Json
from deployments.api.tools.dialects import GEMMA_QUOTE, PARAMETER_END, PARAMETER_START, Notation
from deployments.api.tools.rules import MAX_UNORDERED_MEMBERS, Member, Rules, choice_rule, json_rule, literal
from deployments.api.tools.schema_tree import (
    AnyNode,
    ArrayNode,
    ObjectNode,
    OpaqueNode,
    SchemaNode,
    StringNode,
    parse_schema,
)

_PLAIN_KEY = r'/"[^"\\\x00-\x1f]*": /'


class ArgumentSchema(NamedTuple):
    """What the arguments of one tool are held to."""

    schema: Json
    any_order: bool = False  # whether an object's keys may come in any order


class _NotationRules:
    """The base of the classes that write the rules for one notation."""

    def __init__(self, rules: Rules, any_order: bool) -> None:
        self._rules = rules
        self._any_order = any_order

    def _members(self, members: list[Member], separator: str) -> str:
        if self._any_order and 1 < len(members) <= MAX_UNORDERED_MEMBERS:
            return self._rules.in_any_order(members, separator)
        return self._rules.in_order(members, separator)


class _TagRules(_NotationRules):
    """Writes Qwen3.5's notation. Each argument lies between tags, as a bare string or else as JSON."""

    def _value(self, node: SchemaNode) -> str:
        """Returns the rule for a parameter's value and its closing tag."""
        if isinstance(node, StringNode) and node.choices:
            choices = list(node.choices)
            if node.nullable:
                choices += ["null", "None"]
            return choice_rule([choice + PARAMETER_END for choice in choices])
        if isinstance(node, StringNode | AnyNode):
            return self._rules.up_to(PARAMETER_END)
        options = [_JsonRules(self._rules, self._any_order).value(node)]
        if node.schema == {"type": "boolean"}:
            options += ('"True"', '"False"')  # The chat template writes booleans as Python does.
        return f"({' | '.join(options)}) {literal(PARAMETER_END)}"

    def parameters(self, node: ObjectNode) -> str:
        members = []
        for name, member in node.members.items():
            opening = literal(f"{PARAMETER_START}{name}>\n")
            members.append(Member(f"{opening} ({self._value(member)})", name in node.required))
        return self._members(members, "")


class _GemmaRules(_NotationRules):
    """Writes Gemma 4's notation. Keys are bare and alphabetical, and strings lie between two markers."""

    def _string(self, node: StringNode) -> str:
        inside = choice_rule(node.choices) if node.choices else self._rules.free_text()
        quote = self._rules.exactly(GEMMA_QUOTE)
        quoted = f"{quote} ({inside}) {quote}"
        return f'{quoted} | "null"' if node.nullable else quoted

    def value(self, node: SchemaNode) -> str:
        match node:
            case StringNode():
                body = self._string(node)
            case ArrayNode(item):
                item_rule = self.value(item)
                body = f'"[" ({item_rule} ("," {item_rule})*)? "]"'
            case ObjectNode(members, required):
                listed = []
                for name in sorted(members, key=str.lower):
                    key = literal(f"{name}:")
                    listed.append(Member(f"{key} {self.value(members[name])}", name in required))
                body = f'"{{" {self._members(listed, literal(","))} "}}"'
            case OpaqueNode(schema):
                body = json_rule(schema)
            case _:
                body = f"{self.value(StringNode())} | {self.value(OpaqueNode({}))}"
        return self._rules.add(body)


class _JsonRules(_NotationRules):
    """Writes JSON whose keys may come in any order.

    llguidance allows keys only in their schema's order, so a key that comes early rules out those before it.
    """

    def _object(self, node: ObjectNode) -> str:
        keys = [f'"{name}": ' for name in node.members]
        members = [
            Member(f"{literal(key)} {self.value(member)}", name in node.required)
            for key, (name, member) in zip(keys, node.members.items(), strict=True)
        ]
        other = ""
        if node.is_open:
            other_key = self._rules.terminal(f"{_PLAIN_KEY} & ~({choice_rule(keys)})")
            other = f"{other_key} {self.value(AnyNode())}"
        return f'"{{" {self._rules.in_any_order(members, literal(", "), other)} "}}"'

    def value(self, node: SchemaNode) -> str:
        match node:
            case ObjectNode() if self._any_order and 0 < len(node.members) <= MAX_UNORDERED_MEMBERS:
                return self._rules.add(self._object(node))
            case ArrayNode(ObjectNode() as item) if self._any_order:
                item_rule = self.value(item)
                return self._rules.add(f'"[" ({item_rule} (", " {item_rule})*)? "]"')
            case StringNode(choices, nullable) if choices:
                return self._rules.json({"enum": [*choices, None] if nullable else list(choices)})
            case StringNode(_, nullable):
                return self._rules.json({"type": ["string", "null"] if nullable else "string"})
            case AnyNode():
                return self._rules.json({})
        return self._rules.json(node.schema)


def arguments_rule(rules: Rules, notation: Notation, arguments: ArgumentSchema) -> str:
    """Adds the rules for one tool's arguments to `rules`, and returns the name of the outermost."""
    schema, any_order = arguments
    if notation == "json":
        node = parse_schema(schema, as_json=True) if any_order else OpaqueNode(schema)
        return _JsonRules(rules, any_order).value(node)
    node = parse_schema(schema)
    if isinstance(node, ObjectNode) and notation == "tags":
        return _TagRules(rules, any_order).parameters(node)
    if isinstance(node, ObjectNode) and GEMMA_QUOTE in rules.markers.tokens:
        return _GemmaRules(rules, any_order).value(node)
    return rules.json(schema)
