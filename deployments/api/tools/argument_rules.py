"""The grammar of a call's arguments, in any family's notation."""

from typing import NamedTuple

from deployments.api.schemas.body import Json
from deployments.api.tools.dialects import GEMMA_QUOTE, PARAMETER_END, PARAMETER_START, Notation
from deployments.api.tools.outline import Anything, Items, Opaque, Outline, Record, Text, outline_of
from deployments.api.tools.rules import MOST_IN_ANY_ORDER, Member, Rules, choice_rule, json_rule, literal

_PLAIN_KEY = r'/"[^"\\\x00-\x1f]*": /'


class Arguments(NamedTuple):
    schema: Json
    any_order: bool = False  # of an object's keys


class _Notation:
    def __init__(self, rules: Rules, any_order: bool) -> None:
        self._rules, self._any_order = rules, any_order

    def _members(self, members: list[Member], separator: str) -> str:
        is_free = self._any_order and 1 < len(members) <= MOST_IN_ANY_ORDER
        return (self._rules.in_any_order if is_free else self._rules.in_order)(members, separator)


class _Tags(_Notation):
    """Qwen3.5's: strings stand as they are, and other values as JSON."""

    def _value(self, outline: Outline) -> str:
        """With its closing tag."""
        if isinstance(outline, Text) and outline.choices:
            choices = (*outline.choices, *("null", "None") * outline.nullable)
            return choice_rule([choice + PARAMETER_END for choice in choices])
        if isinstance(outline, Text | Anything):
            return self._rules.up_to(PARAMETER_END)
        options = [_Json(self._rules, self._any_order).value(outline)]
        if outline.schema == {"type": "boolean"}:
            options += ('"True"', '"False"')  # as the template writes them
        return f"({' | '.join(options)}) {literal(PARAMETER_END)}"

    def record(self, record: Record) -> str:
        members = []
        for name, outline in record.members.items():
            opening = literal(f"{PARAMETER_START}{name}>\n")
            members.append(Member(f"{opening} ({self._value(outline)})", name in record.required))
        return self._members(members, "")


class _Gemma(_Notation):
    """Gemma 4's: bare keys in the order of the alphabet, and strings between two marker tokens."""

    def _text(self, text: Text) -> str:
        inside = choice_rule(text.choices) if text.choices else self._rules.free_text()
        quote = self._rules.exactly(GEMMA_QUOTE)
        return f"{quote} ({inside}) {quote}" + ' | "null"' * text.nullable

    def value(self, outline: Outline) -> str:
        match outline:
            case Text():
                body = self._text(outline)
            case Items(item):
                each = self.value(item)
                body = f'"[" ({each} ("," {each})*)? "]"'
            case Record(members, required):
                names = sorted(members, key=str.lower)
                listed = [
                    Member(f"{literal(f'{n}:')} {self.value(members[n])}", n in required) for n in names
                ]
                body = f'"{{" {self._members(listed, literal(","))} "}}"'
            case Opaque(schema):
                body = json_rule(schema)
            case _:
                body = f"{self.value(Text())} | {self.value(Opaque({}))}"
        return self._rules.add(body)


class _Json(_Notation):
    """llguidance has keys only in their schema's order, where one that comes early rules out
    those before it.
    """

    def _record(self, record: Record) -> str:
        keys, other = [f'"{name}": ' for name in record.members], ""
        members = [
            Member(f"{literal(key)} {self.value(outline)}", name in record.required)
            for key, (name, outline) in zip(keys, record.members.items(), strict=True)
        ]
        if record.is_open:
            other_key = self._rules.terminal(f"{_PLAIN_KEY} & ~({choice_rule(keys)})")
            other = f"{other_key} {self.value(Anything())}"
        return f'"{{" {self._rules.in_any_order(members, literal(", "), other)} "}}"'

    def value(self, outline: Outline) -> str:
        match outline:
            case Record() if self._any_order and 0 < len(outline.members) <= MOST_IN_ANY_ORDER:
                return self._rules.add(self._record(outline))
            case Items(Record() as item) if self._any_order:
                each = self.value(item)
                return self._rules.add(f'"[" ({each} (", " {each})*)? "]"')
            case Text(choices, nullable):
                kinds = {"type": ["string", "null"] if nullable else "string"}
                return self._rules.json({"enum": [*choices, *[None] * nullable]} if choices else kinds)
            case Anything():
                return self._rules.json({})
        return self._rules.json(outline.schema)


def arguments_rule(rules: Rules, notation: Notation, arguments: Arguments) -> str:
    schema, any_order = arguments
    if notation == "json":
        return _Json(rules, any_order).value(
            outline_of(schema, as_json=True) if any_order else Opaque(schema)
        )
    outline = outline_of(schema)
    if isinstance(outline, Record) and notation == "tags":
        return _Tags(rules, any_order).record(outline)
    if isinstance(outline, Record) and GEMMA_QUOTE in rules.markers.tokens:
        return _Gemma(rules, any_order).value(outline)
    return rules.json(schema)
