"""Pieces of a grammar in llguidance's Lark."""

import inspect
import json
from collections.abc import Sequence
from typing import NamedTuple

from llguidance import JsonCompiler, regex_to_lark

from deployments.api.schemas.body import Json
from deployments.api.tools.markers import Markers

ANY, NOTHING = "/(?s:.*)/", '""'
MOST_IN_ANY_ORDER = 64  # the bits in a rule's parameter
# JSON is written on one line, as chat templates write it. So more of it is forced, it can't run on in white
# space, and a call that comes back in the next turn is the same tokens.
_LAYOUT = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}
# Without this only control characters can be written as \u escapes. The llguidance that vLLM pins lacks it.
_ALL_ESCAPES = "json_allow_general_unicode_escapes"
_ESCAPES = {_ALL_ESCAPES: True} if _ALL_ESCAPES in inspect.signature(JsonCompiler).parameters else {}


def literal(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def json_rule(schema: Json, lenient: bool = False) -> str:
    """If `lenient`, keywords that can't be enforced are passed over. A schema may set its own layout."""
    own = schema.get("x-guidance")
    options = (
        _ESCAPES | (own if isinstance(own, dict) else _LAYOUT) | {"lenient": lenient, "coerce_one_of": False}
    )
    return f"%json {json.dumps(schema | {'x-guidance': options})}"


def regex_rule(regex: str) -> str:
    return f"/{regex_to_lark(regex)}/"


def choice_rule(choices: Sequence[str]) -> str:
    return " | ".join(map(literal, choices))


def alone(rule: str) -> str:
    return f"start: {rule}"


def any_token_but(tokens: Sequence[int]) -> str:
    return f"<[^{','.join(map(str, sorted(set(tokens))))}]>" if tokens else "<[*]>"


class Member(NamedTuple):
    body: str  # of its rule, key included
    required: bool


class Rules:
    """Those of one grammar, as it is written."""

    def __init__(self, markers: Markers, end_tokens: Sequence[int]) -> None:
        self.markers, self.end_tokens = markers, end_tokens
        self.lines: list[str] = []
        self._json_rules: dict[str, str] = {}

    def add(self, body: str, options: str = "") -> str:
        """Returns its name."""
        self.lines.append(f"rule_{len(self.lines)}{options}: {body}")
        return f"rule_{len(self.lines) - 1}"

    def json(self, schema: Json) -> str:
        """Equal schemas share one rule."""
        if (body := json_rule(schema)) not in self._json_rules:
            self._json_rules[body] = self.add(body)
        return self._json_rules[body]

    def in_order(self, members: Sequence[Member], separator: str) -> str:
        """Built from the last: what may come with no member before it, and what may come after one."""
        first = later = NOTHING
        for body, required in reversed(members):
            present = self.add(f"{body} {later}")
            first = self.add(present if required else f"{present} | {first}")
            later = self.add(f"{separator} {present}" + ("" if required else f" | {later}"))
        return first

    def in_any_order(self, members: Sequence[Member], separator: str, other: str = "") -> str:
        """Each at most once; and after the required ones, any number of `other`.

        The rule's parameter has a bit for each member that has come.
        """
        ranked = sorted(members, key=lambda member: not member.required)
        bodies, required = [self.add(member.body) for member in ranked], sum(each.required for each in ranked)
        rest = f"rule_{len(self.lines)}"
        firsts = [f"{body} {rest}::{1 << bit:#x}" for bit, body in enumerate(bodies)]
        laters = [
            f"{separator} {body} {rest}::set_bit({bit}) %if bit_clear({bit})"
            for bit, body in enumerate(bodies)
        ]
        if_complete = f"%if is_ones([0:{required}])" if required else ""
        laters += [
            f"{NOTHING} {if_complete}",
            *[f"{separator} {other} {rest}::_ {if_complete}"] * bool(other),
        ]
        self.add(" | ".join(laters), "::_")
        if not required:
            firsts += [NOTHING, *[f"{other} {rest}::0x0"] * bool(other)]
        return self.add(" | ".join(firsts))

    def terminal(self, body: str) -> str:
        self.lines.append(f"TERMINAL_{len(self.lines)}: {body}")
        return f"TERMINAL_{len(self.lines) - 1}"

    def exactly(self, text: str) -> str:
        runs = self.markers.split(text)
        return " ".join(f"<[{run}]>" if isinstance(run, int) else literal(run) for run in runs)

    def up_to(self, marker: str) -> str:
        """Any text, and then a marker that is no single token."""
        return self.add(f"{ANY} {literal(marker)}", "[lazy]")

    def free_text(self) -> str:
        """With no marker in it."""
        return f"{any_token_but([*self.markers.tokens.values(), *self.end_tokens])}*"
