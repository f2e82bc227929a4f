"""Pieces of a grammar in llguidance's Lark."""

import json
from collections.abc import Sequence

from llguidance import regex_to_lark

from deployments.api.schemas.body import Json
from deployments.api.tools.markers import Markers

ANY = "/(?s:.*)/"
# JSON is written on one line, as chat templates write it. So more of it is forced, it can't run on in white
# space, and a call that comes back in the next turn is the same tokens.
_LAYOUT = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}


def literal(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def json_rule(schema: Json, lenient: bool = False) -> str:
    """If `lenient`, keywords that can't be enforced are passed over. A schema may set its own layout."""
    own = schema.get("x-guidance")
    options = (own if isinstance(own, dict) else _LAYOUT) | {"lenient": lenient, "coerce_one_of": False}
    return f"%json {json.dumps(schema | {'x-guidance': options})}"


def regex_rule(regex: str) -> str:
    return f"/{regex_to_lark(regex)}/"


def choice_rule(choices: Sequence[str]) -> str:
    return " | ".join(map(literal, choices))


def alone(rule: str) -> str:
    return f"start: {rule}"


def any_token_but(tokens: Sequence[int]) -> str:
    return f"<[^{','.join(map(str, sorted(set(tokens))))}]>" if tokens else "<[*]>"


class Rules:
    """Those of one grammar, as it is written."""

    def __init__(self, markers: Markers, end_tokens: Sequence[int]) -> None:
        self.markers, self.end_tokens = markers, end_tokens
        self.lines: list[str] = []

    def add(self, body: str, options: str = "") -> str:
        """Returns its name."""
        self.lines.append(f"rule_{len(self.lines)}{options}: {body}")
        return f"rule_{len(self.lines) - 1}"

    def exactly(self, text: str) -> str:
        runs = self.markers.split(text)
        return " ".join(f"<[{run}]>" if isinstance(run, int) else literal(run) for run in runs)

    def up_to(self, marker: str) -> str:
        """Any text, and then a marker that is no single token."""
        return self.add(f"{ANY} {literal(marker)}", "[lazy]")

    def free_text(self) -> str:
        """With no marker in it."""
        return f"{any_token_but([*self.markers.tokens.values(), *self.end_tokens])}*"
