"""Builds a request's grammar from its schemas and tools.

Whatever can't be enforced is either refused, or dropped and named in the response's header.
"""

from collections.abc import Mapping, Sequence

from llguidance.gbnf_to_lark import any_to_lark

from deployments.api.errors import ApiError
from deployments.api.limits import Limits
from deployments.api.prompts.grammar_checker import GrammarChecker
from deployments.api.schemas.body import Json
from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.api.schemas.structure import StructuredOutputs
from deployments.api.tools.argument_rules import ArgumentSchema
from deployments.api.tools.lark import GrammarSpec, write_grammar
from deployments.api.tools.markers import Markers
from deployments.api.tools.output_parser import OutputSyntax
from deployments.api.tools.relax_schema import relax, without_annotations
from deployments.api.tools.rules import alone, choice_rule, json_rule, regex_rule
from deployments.api.warnings import pass_over

_OBJECT = {"type": "object"}


def _grammar_without_schema(outputs: StructuredOutputs) -> str:
    """Returns the grammar for any structured output other than a JSON schema."""
    if outputs.grammar is not None:
        try:
            return any_to_lark(outputs.grammar)
        except Exception as error:  # The converter raises nothing narrower.
            raise ApiError(400, f"The grammar can't be read: {error}", "structured_outputs") from None
    if outputs.regex is not None:
        return alone(regex_rule(outputs.regex))
    return alone(choice_rule(outputs.choice) if outputs.choice else json_rule(_OBJECT))


class GrammarBuilder:
    """Builds the grammar of one request. All of its compiles share `limits.compile_s`."""

    def __init__(self, checker: GrammarChecker, limits: Limits, end_tokens: Sequence[int]) -> None:
        self._checker = checker
        self._limits = limits
        self._end_tokens = end_tokens
        self._left_s = limits.compile_s

    def _compile_error(self, grammar: str, param: str) -> str:
        """Returns a grammar's error, or "" if it has none.

        The grammar is compiled as the stages will compile it, so that they meet nothing that fails or takes
        long.
        """
        limits = self._limits
        if len(grammar) > limits.grammar_bytes:
            raise ApiError(400, f"{param!r} is over limits.grammar_bytes, {limits.grammar_bytes}.", param)
        try:
            error, spent_s = self._checker.check(grammar, self._left_s)
        except TimeoutError:
            raise ApiError(
                400, f"{param!r} takes over limits.compile_s, {limits.compile_s:g} s.", param
            ) from None
        self._left_s -= spent_s
        return error

    def _checked(self, grammar: str, param: str, subject: str = "") -> str:
        """Returns the grammar if it compiles, and otherwise refuses the request."""
        if error := self._compile_error(grammar, param):
            raise ApiError(400, f"{subject or repr(param)} can't be enforced: {error}", param)
        return grammar

    def _enforceable(self, schema: Json, strict: bool, param: str, tool: str = "") -> Json:
        """Returns as much of a schema as can be enforced. A strict one is enforced whole or refused."""
        schema = without_annotations(schema)
        if strict:
            subject = f"The schema of {tool!r} in 'tools'" if tool else ""
            self._checked(alone(json_rule(schema)), param, subject)
            return schema
        schema, dropped = relax(schema, lambda part: not self._compile_error(alone(json_rule(part)), param))
        for keyword in dropped:
            pass_over(f"{tool or param}:{keyword}")
        return schema

    def tools(self, body: ChatCompletion) -> dict[str, ArgumentSchema]:
        """Returns the tools that may be called, each with the schema that its arguments will be held to."""
        return {
            tool.name: ArgumentSchema(
                self._enforceable(tool.arguments_schema, tool.strict, "tools", tool.name),
                any_order=not tool.strict,
            )
            for tool in body.callable
        }

    def _text_grammar(self, body: Completion | ChatCompletion, param: str) -> str | None:
        """Returns the grammar of the answer's text, or None if the text is free."""
        outputs = body.outputs
        if not outputs:
            return None
        if outputs.json_schema is None:
            return self._checked(_grammar_without_schema(outputs), param)
        return alone(json_rule(self._enforceable(outputs.json_schema, body.outputs_are_strict, param)))

    def grammar(
        self,
        body: Completion | ChatCompletion,
        tools: Mapping[str, ArgumentSchema],
        syntax: OutputSyntax,
        markers: Markers,
    ) -> str:
        """Returns the grammar of the whole output, or "" if the output is free."""
        param = "structured_outputs" if body.structured_outputs else "response_format"
        spec = GrammarSpec(self._text_grammar(body, param))
        if isinstance(body, ChatCompletion):
            budget = body.thinking_token_budget if syntax.reasoning else None
            spec = GrammarSpec(spec.answer, tools, body.must_call, body.may_call_several, budget)
        if not (spec.answer or syntax.calls or spec.reasoning_tokens is not None):
            return ""
        grammar = write_grammar(spec, syntax, markers, self._end_tokens)
        return self._checked(grammar, "tools" if tools else param)
