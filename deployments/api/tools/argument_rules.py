"""The grammar of a call's arguments, in any family's notation."""

from typing import NamedTuple

from deployments.api.schemas.body import Json
from deployments.api.tools.dialects import GEMMA_QUOTE, PARAMETER_END, PARAMETER_START, Notation
from deployments.api.tools.outline import (
    DEFINITIONS,
    Anything,
    Items,
    Opaque,
    Outline,
    Record,
    Text,
    outline_of,
)
from deployments.api.tools.rules import Rules, choice_rule, json_rule, literal

_NOTHING = '""'


class Arguments(NamedTuple):
    schema: Json
    lenient: bool = False  # as in `json_rule`


class _Tags:
    """Qwen3.5's: strings stand as they are, and other values as JSON."""

    def __init__(self, rules: Rules, lenient: bool) -> None:
        self._rules, self._lenient = rules, lenient

    def _value(self, outline: Outline) -> str:
        """With its closing tag."""
        if isinstance(outline, Text) and outline.choices:
            choices = (*outline.choices, *("null", "None") * outline.nullable)
            return choice_rule([choice + PARAMETER_END for choice in choices])
        if isinstance(outline, Text | Anything):
            return self._rules.up_to(PARAMETER_END)
        options = [self._rules.add(json_rule(outline.schema, self._lenient))]
        if outline.schema.get("type") == "boolean" and outline.schema.keys() <= {"type", *DEFINITIONS}:
            options += ('"True"', '"False"')  # as the template writes them
        return f"({' | '.join(options)}) {literal(PARAMETER_END)}"

    def record(self, record: Record) -> str:
        parameters = []
        for name, outline in record.members.items():
            opening = literal(f"{PARAMETER_START}{name}>\n")
            parameters.append(f"({opening} ({self._value(outline)}))" + "?" * (name not in record.required))
        return " ".join(parameters) or _NOTHING


class _Gemma:
    """Gemma 4's: bare keys in the order of the alphabet, and strings between two marker tokens."""

    def __init__(self, rules: Rules, lenient: bool) -> None:
        self._rules, self._lenient, self._quote = rules, lenient, rules.exactly(GEMMA_QUOTE)

    def _text(self, text: Text) -> str:
        inside = choice_rule(text.choices) if text.choices else self._rules.free_text()
        return f"{self._quote} ({inside}) {self._quote}" + ' | "null"' * text.nullable

    def value(self, outline: Outline) -> str:
        match outline:
            case Text():
                body = self._text(outline)
            case Items(item):
                each = self.value(item)
                body = f'"[" ({each} ("," {each})*)? "]"'
            case Record():
                body = f'"{{" {self._members(outline)} "}}"'
            case Opaque(schema):
                body = json_rule(schema, self._lenient)
            case _:
                body = f"{self.value(Text())} | {self.value(Opaque({}))}"
        return self._rules.add(body)

    def _members(self, record: Record) -> str:
        """Built from the last: what may come with no member before it, and what may come after one."""
        first = later = _NOTHING
        for name in sorted(record.members, key=str.lower, reverse=True):
            present = self._rules.add(f"{literal(f'{name}:')} {self.value(record.members[name])} {later}")
            optional = name not in record.required
            first = self._rules.add(f"{present} | {first}" if optional else present)
            later = self._rules.add(f'"," {present} | {later}' if optional else f'"," {present}')
        return first


def arguments_rule(rules: Rules, notation: Notation, arguments: Arguments) -> str:
    schema, lenient = arguments
    outline = None if notation == "json" else outline_of(schema)
    if isinstance(outline, Record) and notation == "tags":
        return rules.add(_Tags(rules, lenient).record(outline))
    if isinstance(outline, Record) and GEMMA_QUOTE in rules.markers.tokens:
        return _Gemma(rules, lenient).value(outline)
    return rules.add(json_rule(schema, lenient))
