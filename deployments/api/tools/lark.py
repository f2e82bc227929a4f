"""Writes a request's grammar in llguidance's Lark syntax: any reasoning, and then text or tool calls."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from deployments.api.tools.argument_rules import ArgumentSchema, arguments_rule
from deployments.api.tools.dialects import CallFormat, ReasoningFormat
from deployments.api.tools.markers import Markers
from deployments.api.tools.output_parser import OutputSyntax
from deployments.api.tools.rules import ANY, Rules, alone, any_token_but, choice_rule, literal

_MAX_STRAY_CHARACTERS = 16


class GrammarSpec(NamedTuple):
    """What a request's grammar must enforce."""

    answer: str | None = None  # a complete grammar for the text, or None to leave the text free
    tools: Mapping[str, ArgumentSchema] = {}  # the tools that may be called
    must_call: bool = False
    parallel: bool = True  # whether there may be several calls
    reasoning_tokens: int | None = None  # the most tokens that the reasoning may have


class _GrammarWriter:
    """Writes one grammar. A parameter named `calls` is the rule from `_calls`, or is empty without tools."""

    def __init__(self, syntax: OutputSyntax, markers: Markers, end_tokens: Sequence[int]) -> None:
        self._syntax = syntax
        self._markers = markers
        self._end_tokens = end_tokens
        self._rules = Rules(markers, end_tokens)
        self._exactly = self._rules.exactly

    def _reasoning_tokens(self, reasoning: ReasoningFormat, budget: int | None, *also_barred: int) -> str:
        """Returns the rule for up to `budget` tokens that neither close the reasoning nor end the answer."""
        times = "*" if budget is None else f"{{0,{budget}}}"
        barred = [self._markers.tokens[reasoning.closer], *also_barred, *self._end_tokens]
        return any_token_but(barred) + times

    def _with_reasoning(self, spec: GrammarSpec, calls: str) -> str:
        """Returns the rule for the whole output: any reasoning, and then the answer."""
        answer = f"({self._answer(spec, calls)})"
        reasoning = self._syntax.reasoning
        if not reasoning:
            return answer
        after = rf"/\n{{1,2}}/? {answer}"
        closer = self._markers.tokens.get(reasoning.closer)
        call_format = self._syntax.calls
        call_opener = None
        if calls and call_format and call_format.ends_reasoning:
            call_opener = self._markers.tokens.get(call_format.opener)

        if closer is None:
            rest = f"{self._rules.up_to(reasoning.closer)} {after}"
        elif call_opener:
            thought = self._reasoning_tokens(reasoning, spec.reasoning_tokens, call_opener)
            rest = f"{thought} (<[{closer}]> {after} | <[{call_opener}]> {calls})"
        else:
            rest = f"{self._reasoning_tokens(reasoning, spec.reasoning_tokens)} <[{closer}]> {after}"
        return rest if self._syntax.in_reasoning else f"{self._exactly(reasoning.opener)} {rest} | {answer}"

    def _call(self, call_format: CallFormat, spec: GrammarSpec) -> str:
        """Returns the rule for one call of any tool, from its head to its tail."""
        call_id = ""
        if call_format.after_id:
            call_id = f"/[a-zA-Z0-9]{{{call_format.id_length}}}/ {self._exactly(call_format.after_id)}"
        alternatives = []
        for name, schema in spec.tools.items():
            arguments = arguments_rule(self._rules, call_format.notation, schema)
            alternatives.append(f"{self._exactly(call_format.head_for(name))} {call_id} {arguments}")
        return self._rules.add(f"({' | '.join(alternatives)}) {self._exactly(call_format.tail)}")

    def _further_calls(self, call_format: CallFormat, between: str, call: str) -> str:
        """Returns the rule for the calls after the first.

        A model that is done may want to write something other than its end token. If another call were its
        only other choice, it would make calls for ever. So the rule allows a little stray text, which ends
        the answer.
        """
        if call_format.last:
            return f"({self._exactly(between)} {call})*"
        opener = self._markers.tokens.get(call_format.opener)
        if opener is None:
            stray = self._rules.terminal(
                f"/(?s:.{{1,{_MAX_STRAY_CHARACTERS}}})/ & ~({literal(between)} {ANY})"
            )
            return f"({literal(between)} {call})* {stray}?"
        other = any_token_but([opener, *self._end_tokens])
        return f"({other}? <[{opener}]> {call})* {other}{{0,2}}"

    def _calls(self, call_format: CallFormat, spec: GrammarSpec) -> str:
        """Returns the rule for all of an answer's calls, starting after the opener."""
        call = self._call(call_format, spec)
        more = ""
        if call_format.between and spec.parallel:
            more = self._further_calls(call_format, call_format.between, call)
        return self._rules.add(
            f"{self._exactly(call_format.first)} {call} {more} {self._exactly(call_format.last)}"
        )

    def _free_text(self, *markers: str) -> str:
        """Returns a rule for any tokens but those that start one of `markers`, or the reasoning.

        The rule works on tokens and not characters, so the text is the same as it would be with no grammar.
        """
        reasoning = [self._syntax.reasoning.opener] if self._syntax.reasoning else []
        starts = (next(self._markers.split(marker), "") for marker in (*markers, *reasoning))
        return f"{any_token_but([start for start in starts if isinstance(start, int)])}*"

    def _text_or_calls(self, call_format: CallFormat, calls: str, names: Sequence[str]) -> str:
        """Returns the rule for an answer in which the model is free to write text or to call tools."""
        if call_format.opener in self._markers.tokens:
            return f"{self._free_text(call_format.opener)} ({self._exactly(call_format.opener)} {calls})?"
        if call_format.opener:
            self._rules.lines.append(f"TEXT: {ANY} & ~({ANY} {literal(call_format.opener)} {ANY})")
            return f"TEXT | {self._rules.up_to(call_format.opener)} {calls}"
        heads = choice_rule([call_format.head_for(name) for name in names])
        self._rules.lines.append(f"TEXT: {ANY} & ~(/\\s*/ ({heads}) {ANY})")
        return f"TEXT | ({self._exactly(call_format.optional_start)})? {calls}"

    def _answer(self, spec: GrammarSpec, calls: str) -> str:
        """Returns the rule for what follows the reasoning."""
        call_format = self._syntax.calls
        if not (call_format and calls):
            if spec.answer:
                return "@answer"
            return self._free_text(call_format.opener if call_format else "")
        if not spec.must_call and not spec.answer:
            return self._text_or_calls(call_format, calls, list(spec.tools))
        if call_format.optional_start:
            start = f"({self._exactly(call_format.optional_start)})?"
        else:
            start = self._exactly(call_format.opener)
        return f"{start} {calls}" if spec.must_call else f"@answer | {start} {calls}"

    def grammar(self, spec: GrammarSpec) -> str:
        calls = self._calls(self._syntax.calls, spec) if self._syntax.calls and spec.tools else ""
        start = alone(self._with_reasoning(spec, calls))
        grammars = [{"name": "main", "lark_grammar": "\n".join([start, *self._rules.lines])}]
        if spec.answer:
            grammars.append({"name": "answer", "lark_grammar": spec.answer})
        return json.dumps({"grammars": grammars})


def write_grammar(
    spec: GrammarSpec, syntax: OutputSyntax, markers: Markers, end_tokens: Sequence[int]
) -> str:
    """Returns the grammar as the JSON that llguidance compiles."""
    return _GrammarWriter(syntax, markers, end_tokens).grammar(spec)
