"""From a request's schemas and tools to its grammar. What can't be enforced is refused, or named."""

from collections.abc import Mapping, Sequence

from llguidance.gbnf_to_lark import any_to_lark

from deployments.api.errors import ApiError
from deployments.api.limits import Limits
from deployments.api.prompts.checker import GrammarChecker
from deployments.api.schemas.body import Json
from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.api.schemas.structure import StructuredOutputs
from deployments.api.tools.argument_rules import Arguments
from deployments.api.tools.lark import Wanted, write_grammar
from deployments.api.tools.markers import Markers
from deployments.api.tools.output_parser import Syntax
from deployments.api.tools.rules import alone, choice_rule, json_rule, regex_rule
from deployments.api.tools.schemas import essentials, loosened
from deployments.api.warnings import pass_over

_OBJECT = {"type": "object"}


def _answer_grammar(outputs: StructuredOutputs) -> str:
    """Of any kind but a schema."""
    if outputs.grammar is not None:
        try:
            return any_to_lark(outputs.grammar)
        except Exception as error:  # the converter raises nothing narrower
            raise ApiError(400, f"The grammar can't be read: {error}", "structured_outputs") from None
    if outputs.regex is not None:
        return alone(regex_rule(outputs.regex))
    return alone(choice_rule(outputs.choice) if outputs.choice else json_rule(_OBJECT))


class Constraints:
    """One request's. All its compiling shares `limits.compile_s`."""

    def __init__(self, checker: GrammarChecker, limits: Limits, end_tokens: Sequence[int]) -> None:
        self._checker, self._limits, self._end_tokens = checker, limits, end_tokens
        self._left_s = limits.compile_s

    def _fault(self, grammar: str, param: str) -> str:
        """Compiles it as the stages will, so that they meet nothing that fails or takes long."""
        limits = self._limits
        if len(grammar) > limits.grammar_bytes:
            raise ApiError(400, f"{param!r} is over limits.grammar_bytes, {limits.grammar_bytes}.", param)
        try:
            fault, spent_s = self._checker.check(grammar, self._left_s)
        except TimeoutError:
            raise ApiError(
                400, f"{param!r} takes over limits.compile_s, {limits.compile_s:g} s.", param
            ) from None
        self._left_s -= spent_s
        return fault

    def _checked(self, grammar: str, param: str, what: str = "") -> str:
        if fault := self._fault(grammar, param):
            raise ApiError(400, f"{what or repr(param)} can't be enforced: {fault}", param)
        return grammar

    def _enforceable(self, schema: Json, strict: bool, param: str, tool: str = "") -> Json:
        """A strict one is enforced whole or refused."""
        schema = essentials(schema)
        if strict:
            self._checked(alone(json_rule(schema)), param, tool and f"The schema of {tool!r} in 'tools'")
            return schema
        schema, given_up = loosened(schema, lambda part: not self._fault(alone(json_rule(part)), param))
        for keyword in given_up:
            pass_over(f"{tool or param}:{keyword}")
        return schema

    def tools(self, body: ChatCompletion) -> dict[str, Arguments]:
        """Those that may be called, each with what it will be held to."""
        return {
            tool.name: Arguments(
                self._enforceable(tool.arguments_schema, tool.strict, "tools", tool.name),
                any_order=not tool.strict,
            )
            for tool in body.callable
        }

    def _answer(self, body: Completion | ChatCompletion, param: str) -> str | None:
        if not (outputs := body.outputs):
            return None
        if outputs.json_schema is None:
            return self._checked(_answer_grammar(outputs), param)
        return alone(json_rule(self._enforceable(outputs.json_schema, body.outputs_are_strict, param)))

    def grammar(
        self,
        body: Completion | ChatCompletion,
        tools: Mapping[str, Arguments],
        syntax: Syntax,
        markers: Markers,
    ) -> str:
        """Empty if the output is free."""
        param = "structured_outputs" if body.structured_outputs else "response_format"
        wanted = Wanted(self._answer(body, param))
        if isinstance(body, ChatCompletion):
            budget = body.thinking_token_budget if syntax.reasoning else None
            wanted = Wanted(wanted.answer, tools, body.must_call, body.may_call_several, budget)
        if not (wanted.answer or syntax.calls or wanted.reasoning_tokens is not None):
            return ""
        return self._checked(
            write_grammar(wanted, syntax, markers, self._end_tokens), "tools" if tools else param
        )
