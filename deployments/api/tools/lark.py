"""Writes a request's grammar in llguidance's Lark: reasoning, and then an answer or tool calls."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from deployments.api.tools.argument_rules import Arguments, arguments_rule
from deployments.api.tools.dialects import CallFormat
from deployments.api.tools.markers import Markers
from deployments.api.tools.reply import Syntax
from deployments.api.tools.rules import ANY, Rules, alone, any_token_but, choice_rule, literal


class Wanted(NamedTuple):
    answer: str | None = None  # a whole grammar for the text; None leaves it free
    tools: Mapping[str, Arguments] = {}  # those that may be called
    must_call: bool = False
    parallel: bool = True
    reasoning_tokens: int | None = None  # at most


class _Writer:
    def __init__(self, syntax: Syntax, markers: Markers, end_tokens: Sequence[int]) -> None:
        self._syntax, self._markers, self._end_tokens = syntax, markers, end_tokens
        self._rules = Rules(markers, end_tokens)
        self._exactly = self._rules.exactly

    def _reasoning(self, most: int | None) -> str:
        if not (form := self._syntax.reasoning):
            return ""
        if (closer := self._markers.tokens.get(form.closer)) is None:
            thought = self._rules.up_to(form.closer)
        else:
            times = "*" if most is None else f"{{0,{most}}}"
            thought = f"{any_token_but([closer, *self._end_tokens])}{times} <[{closer}]>"
        thought += r" /\n{1,2}/?"
        return thought if self._syntax.in_reasoning else f"({self._exactly(form.opener)} {thought})?"

    def _calls(self, form: CallFormat, wanted: Wanted) -> str:
        """From after the opener."""
        each = (
            f"{self._exactly(form.head_for(name))} {arguments_rule(self._rules, form.notation, arguments)}"
            for name, arguments in wanted.tools.items()
        )
        call = self._rules.add(f"({' | '.join(each)}) {self._exactly(form.tail)}")
        more = f"({self._exactly(form.between)} {call})*" if form.between and wanted.parallel else ""
        return self._rules.add(f"{self._exactly(form.first)} {call} {more} {self._exactly(form.last)}")

    def _free_text(self, *markers: str) -> str:
        """Any tokens, so that the text is as it would be with no grammar."""
        reasoning = [self._syntax.reasoning.opener] if self._syntax.reasoning else []
        starts = (next(self._markers.split(marker), "") for marker in (*markers, *reasoning))
        return f"{any_token_but([start for start in starts if isinstance(start, int)])}*"

    def _text_or_calls(self, form: CallFormat, calls: str, names: Sequence[str]) -> str:
        if form.opener in self._markers.tokens:
            return f"{self._free_text(form.opener)} ({self._exactly(form.opener)} {calls})?"
        if form.opener:
            self._rules.lines.append(f"TEXT: {ANY} & ~({ANY} {literal(form.opener)} {ANY})")
            return f"TEXT | {self._rules.up_to(form.opener)} {calls}"
        heads = choice_rule([form.head_for(name) for name in names])
        self._rules.lines.append(f"TEXT: {ANY} & ~(/\\s*/ ({heads}) {ANY})")
        return f"TEXT | ({self._exactly(form.optional_start)})? {calls}"

    def _answer(self, wanted: Wanted) -> str:
        form = self._syntax.calls
        if not (form and wanted.tools):
            return "@answer" if wanted.answer else self._free_text(form.opener if form else "")
        calls = self._calls(form, wanted)
        if not wanted.must_call and not wanted.answer:
            return self._text_or_calls(form, calls, list(wanted.tools))
        start = (
            f"({self._exactly(form.optional_start)})?" if form.optional_start else self._exactly(form.opener)
        )
        return f"{start} {calls}" if wanted.must_call else f"@answer | {start} {calls}"

    def grammar(self, wanted: Wanted) -> str:
        start = alone(f"{self._reasoning(wanted.reasoning_tokens)} ({self._answer(wanted)})")
        grammars = [{"name": "main", "lark_grammar": "\n".join([start, *self._rules.lines])}]
        if wanted.answer:
            grammars.append({"name": "answer", "lark_grammar": wanted.answer})
        return json.dumps({"grammars": grammars})


def write_grammar(wanted: Wanted, syntax: Syntax, markers: Markers, end_tokens: Sequence[int]) -> str:
    return _Writer(syntax, markers, end_tokens).grammar(wanted)
