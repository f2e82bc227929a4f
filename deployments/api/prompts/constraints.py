"""From a request's schemas and tools to its grammar. Whatever can't be enforced is refused here."""

import re
from collections.abc import Sequence
from contextlib import suppress

from llguidance.gbnf_to_lark import any_to_lark

from deployments.api.errors import ApiError
from deployments.api.limits import Limits
from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.api.schemas.structure import Function, StructuredOutputs
from deployments.api.tools.argument_rules import Arguments
from deployments.api.tools.lark import Wanted, write_grammar
from deployments.api.tools.markers import Markers
from deployments.api.tools.reply import Syntax
from deployments.api.tools.rules import alone, choice_rule, json_rule, regex_rule
from inference.sampler.grammar import GrammarError, Grammars

_OBJECT = {"type": "object"}
_LONGEST_REASON = 400  # characters. llguidance goes on to quote the grammar
_NOISE = re.compile(
    r"\Aat \d+\(\d+\): (failed to compile JSON schema: )?|\n\s*\d+ \|.*|<non-verbose>", re.DOTALL
)


def _answer_grammar(outputs: StructuredOutputs) -> str:
    if outputs.grammar is not None:
        try:
            return any_to_lark(outputs.grammar)
        except Exception as error:  # the converter raises nothing narrower
            raise ApiError(400, f"The grammar can't be read: {error}", "structured_outputs") from None
    if outputs.regex is not None:
        return alone(regex_rule(outputs.regex))
    if outputs.choice:
        return alone(choice_rule(outputs.choice))
    return alone(json_rule(_OBJECT if outputs.json_schema is None else outputs.json_schema))


class Constraints:
    def __init__(self, grammars: Grammars, limits: Limits, end_tokens: Sequence[int]) -> None:
        self._grammars, self._limits, self._end_tokens = grammars, limits, end_tokens

    def _check(self, grammar: str, param: str, what: str) -> str:
        """Compiles it as the stages will, so that they meet nothing that fails or takes long."""
        limits = self._limits
        if len(grammar) > limits.grammar_bytes:
            raise ApiError(400, f"{what} is over limits.grammar_bytes, {limits.grammar_bytes}.", param)
        try:
            self._grammars.await_vocabulary()
            self._grammars.compile(grammar).result(limits.compile_s)
        except TimeoutError:
            raise ApiError(
                400, f"{what} takes over limits.compile_s, {limits.compile_s:g} s.", param
            ) from None
        except (GrammarError, UnicodeError) as error:
            reason = _NOISE.sub("", str(error))[:_LONGEST_REASON].strip()
            raise GrammarError(f"{what} can't be enforced: {reason}") from None
        return grammar

    def _enforceable(self, tool: Function, must_call: bool) -> Arguments:
        """A tool that is neither strict nor required is held to as much of its schema as can be enforced."""
        what = f"The schema of {tool.name!r} in 'tools'"
        if not (tool.strict or must_call):
            with suppress(GrammarError):
                self._check(alone(json_rule(tool.arguments_schema, lenient=True)), "tools", what)
                return Arguments(tool.arguments_schema, lenient=True)
            return Arguments(_OBJECT)
        self._check(alone(json_rule(tool.arguments_schema)), "tools", what)
        return Arguments(tool.arguments_schema)

    def _with_tools(self, body: ChatCompletion, wanted: Wanted, syntax: Syntax, markers: Markers) -> str:
        def checked(tools: dict[str, Arguments]) -> str:
            grammar = write_grammar(wanted._replace(tools=tools), syntax, markers, self._end_tokens)
            return self._check(grammar, "tools", "The grammar of 'tools'")

        with suppress(GrammarError):
            return checked({tool.name: Arguments(tool.arguments_schema) for tool in body.callable})
        return checked({tool.name: self._enforceable(tool, wanted.must_call) for tool in body.callable})

    def grammar(self, body: Completion | ChatCompletion, syntax: Syntax, markers: Markers) -> str:
        """Empty if the output is free."""
        param, wanted = "structured_outputs" if body.structured_outputs else "response_format", Wanted()
        try:
            if outputs := body.outputs:
                wanted = Wanted(self._check(_answer_grammar(outputs), param, f"{param!r}"))
            if isinstance(body, ChatCompletion):
                budget = body.thinking_token_budget if syntax.reasoning else None
                wanted = Wanted(wanted.answer, {}, body.must_call, body.may_call_several, budget)
                if body.callable:
                    param = "tools"
                    return self._with_tools(body, wanted, syntax, markers)
            if not (wanted.answer or syntax.calls or wanted.reasoning_tokens is not None):
                return ""
            return self._check(write_grammar(wanted, syntax, markers, self._end_tokens), param, f"{param!r}")
        except GrammarError as error:
            raise ApiError(400, str(error), param) from None
