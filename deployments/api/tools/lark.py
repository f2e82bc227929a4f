"""Writes a request's grammar in llguidance's Lark: reasoning, and then an answer or tool calls."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from deployments.api.tools.argument_rules import Arguments, arguments_rule
from deployments.api.tools.dialects import CallFormat, ReasoningFormat
from deployments.api.tools.markers import Markers
from deployments.api.tools.output_parser import Syntax
from deployments.api.tools.rules import ANY, Rules, alone, any_token_but, choice_rule, literal

_MOST_ASTRAY = 16  # characters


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

    def _thought(self, form: ReasoningFormat, most: int | None, *also_barred: int) -> str:
        times = "*" if most is None else f"{{0,{most}}}"
        return any_token_but([self._markers.tokens[form.closer], *also_barred, *self._end_tokens]) + times

    def _with_reasoning(self, wanted: Wanted, calls: str) -> str:
        answer, tokens = f"({self._answer(wanted, calls)})", self._markers.tokens
        if not (form := self._syntax.reasoning):
            return answer
        after = rf"/\n{{1,2}}/? {answer}"
        call_form = self._syntax.calls
        if form.closer not in tokens:
            rest = f"{self._rules.up_to(form.closer)} {after}"
        elif calls and call_form and call_form.ends_reasoning and (opener := tokens.get(call_form.opener)):
            thought = self._thought(form, wanted.reasoning_tokens, opener)
            rest = f"{thought} (<[{tokens[form.closer]}]> {after} | <[{opener}]> {calls})"
        else:
            rest = f"{self._thought(form, wanted.reasoning_tokens)} <[{tokens[form.closer]}]> {after}"
        return rest if self._syntax.in_reasoning else f"{self._exactly(form.opener)} {rest} | {answer}"

    def _call(self, form: CallFormat, wanted: Wanted) -> str:
        own_id = f"/[a-zA-Z0-9]{{{form.id_length}}}/ {self._exactly(form.after_id)}" if form.after_id else ""
        rules = {name: arguments_rule(self._rules, form.notation, own) for name, own in wanted.tools.items()}
        each = (f"{self._exactly(form.head_for(name))} {own_id} {rule}" for name, rule in rules.items())
        return self._rules.add(f"({' | '.join(each)}) {self._exactly(form.tail)}")

    def _further_calls(self, form: CallFormat, between: str, call: str) -> str:
        """A model that is done may want to write something other than its end token. If its only other choice
        were another call, it would make them for ever. So it may go astray a little, which ends the
        answer."""
        if form.last:
            return f"({self._exactly(between)} {call})*"
        if (opener := self._markers.tokens.get(form.opener)) is None:
            astray = self._rules.terminal(f"/(?s:.{{1,{_MOST_ASTRAY}}})/ & ~({literal(between)} {ANY})")
            return f"({literal(between)} {call})* {astray}?"
        other = any_token_but([opener, *self._end_tokens])
        return f"({other}? <[{opener}]> {call})* {other}{{0,2}}"

    def _calls(self, form: CallFormat, wanted: Wanted) -> str:
        """From after the opener."""
        call = self._call(form, wanted)
        more = self._further_calls(form, form.between, call) if form.between and wanted.parallel else ""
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

    def _answer(self, wanted: Wanted, calls: str) -> str:
        form = self._syntax.calls
        if not (form and calls):
            return "@answer" if wanted.answer else self._free_text(form.opener if form else "")
        if not wanted.must_call and not wanted.answer:
            return self._text_or_calls(form, calls, list(wanted.tools))
        start = (
            f"({self._exactly(form.optional_start)})?" if form.optional_start else self._exactly(form.opener)
        )
        return f"{start} {calls}" if wanted.must_call else f"@answer | {start} {calls}"

    def grammar(self, wanted: Wanted) -> str:
        calls = self._calls(self._syntax.calls, wanted) if self._syntax.calls and wanted.tools else ""
        start = alone(self._with_reasoning(wanted, calls))
        grammars = [{"name": "main", "lark_grammar": "\n".join([start, *self._rules.lines])}]
        if wanted.answer:
            grammars.append({"name": "answer", "lark_grammar": wanted.answer})
        return json.dumps({"grammars": grammars})


def write_grammar(wanted: Wanted, syntax: Syntax, markers: Markers, end_tokens: Sequence[int]) -> str:
    return _Writer(syntax, markers, end_tokens).grammar(wanted)
