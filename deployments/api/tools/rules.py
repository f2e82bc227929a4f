"""Building blocks for grammars in llguidance's Lark syntax."""

import inspect
import json
from collections.abc import Sequence
from typing import NamedTuple

from llguidance import JsonCompiler, regex_to_lark

from deployments.api.schemas.body import Json
from deployments.api.tools.markers import Markers

ANY = "/(?s:.*)/"
NOTHING = '""'
MAX_UNORDERED_MEMBERS = 64  # Each member takes one bit of a rule's parameter.
# JSON is written on one line, as chat templates write it. More of its tokens are then forced, the model can't
# write endless white space, and a call that comes back in the next prompt has the same tokens.
_LAYOUT = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}
# Without this option, only control characters can be written as \u escapes.
# The version of llguidance that vLLM pins does not have the option.
_ALL_ESCAPES = "json_allow_general_unicode_escapes"
_ESCAPES = {_ALL_ESCAPES: True} if _ALL_ESCAPES in inspect.signature(JsonCompiler).parameters else {}


def literal(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def json_rule(schema: Json) -> str:
    """Returns the rule for JSON that matches a schema.

    A schema may set its own layout under `x-guidance`, but it can't make llguidance ignore a keyword.
    """
    requested = schema.get("x-guidance")
    layout = requested if isinstance(requested, dict) else _LAYOUT
    options = _ESCAPES | layout | {"lenient": False, "coerce_one_of": False}
    return f"%json {json.dumps(schema | {'x-guidance': options})}"


def regex_rule(regex: str) -> str:
    return f"/{regex_to_lark(regex)}/"


def choice_rule(choices: Sequence[str]) -> str:
    return " | ".join(map(literal, choices))


def alone(rule: str) -> str:
    """Returns a complete grammar that consists of one rule."""
    return f"start: {rule}"


def any_token_but(tokens: Sequence[int]) -> str:
    return f"<[^{','.join(map(str, sorted(set(tokens))))}]>" if tokens else "<[*]>"


class Member(NamedTuple):
    """One member of an object."""

    body: str  # the rule for the member's key and value
    required: bool


class Rules:
    """Collects the rules of one grammar as it is written."""

    def __init__(self, markers: Markers, end_tokens: Sequence[int]) -> None:
        self.markers = markers
        self.end_tokens = end_tokens
        self.lines: list[str] = []
        self._json_rules: dict[str, str] = {}

    def add(self, body: str, options: str = "") -> str:
        """Adds a rule, and returns its name."""
        self.lines.append(f"rule_{len(self.lines)}{options}: {body}")
        return f"rule_{len(self.lines) - 1}"

    def json(self, schema: Json) -> str:
        """Returns the name of the rule for a JSON schema. Equal schemas share one rule."""
        body = json_rule(schema)
        if body not in self._json_rules:
            self._json_rules[body] = self.add(body)
        return self._json_rules[body]

    def in_order(self, members: Sequence[Member], separator: str) -> str:
        """Adds the rules for members that come in the given order, and returns the name of the outermost.

        The rules are built from the last member backwards. `first` matches the remaining members if none came
        before them. `later` matches them if one did, so it starts with a separator.
        """
        first = later = NOTHING
        for body, required in reversed(members):
            present = self.add(f"{body} {later}")
            first = self.add(present if required else f"{present} | {first}")
            later = self.add(f"{separator} {present}" + ("" if required else f" | {later}"))
        return first

    def in_any_order(self, members: Sequence[Member], separator: str, other: str = "") -> str:
        """Adds the rules for members that come in any order, and returns the name of the outermost.

        Each member comes at most once. Once the required ones have come, `other` may come any number of
        times. The rule's parameter has one bit for each member that has come, with the required members in
        the lowest bits.
        """
        ranked = sorted(members, key=lambda member: not member.required)
        bodies = [self.add(member.body) for member in ranked]
        required = sum(member.required for member in ranked)
        rest = f"rule_{len(self.lines)}"  # the name that the rule for the later members gets below
        firsts = [f"{body} {rest}::{1 << bit:#x}" for bit, body in enumerate(bodies)]
        laters = [
            f"{separator} {body} {rest}::set_bit({bit}) %if bit_clear({bit})"
            for bit, body in enumerate(bodies)
        ]
        if_complete = f"%if is_ones([0:{required}])" if required else ""
        laters.append(f"{NOTHING} {if_complete}")
        if other:
            laters.append(f"{separator} {other} {rest}::_ {if_complete}")
        self.add(" | ".join(laters), "::_")
        if not required:
            firsts.append(NOTHING)
            if other:
                firsts.append(f"{other} {rest}::0x0")
        return self.add(" | ".join(firsts))

    def terminal(self, body: str) -> str:
        """Adds a terminal, and returns its name."""
        self.lines.append(f"TERMINAL_{len(self.lines)}: {body}")
        return f"TERMINAL_{len(self.lines) - 1}"

    def exactly(self, text: str) -> str:
        """Returns the rule for exactly this text, in which each marker must be its own token."""
        runs = self.markers.split(text)
        return " ".join(f"<[{run}]>" if isinstance(run, int) else literal(run) for run in runs)

    def up_to(self, marker: str) -> str:
        """Adds a rule for any text followed by a marker that is not a single token, and returns its name."""
        return self.add(f"{ANY} {literal(marker)}", "[lazy]")

    def free_text(self) -> str:
        """Returns the rule for any tokens other than markers and end tokens."""
        return f"{any_token_but([*self.markers.tokens.values(), *self.end_tokens])}*"
