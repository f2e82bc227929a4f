"""Renders a conversation to its prompt with the model's chat template."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from deployments.api.errors import ApiError
from deployments.api.prompts.encoder import Encoder
from deployments.api.prompts.history import (
    fit_turn_order,
    with_calls_as_text,
    with_native_calls,
    with_tools_prompt,
)
from deployments.api.prompts.simplify_tools import simplify_tool
from deployments.api.prompts.template import Template, probe_templates
from deployments.api.schemas.body import Json
from deployments.api.schemas.completions import ChatCompletion
from deployments.api.tools.argument_rules import ArgumentSchema
from deployments.api.tools.dialects import HERMES, ReasoningFormat, reasoning_format_of
from deployments.api.tools.output_parser import OutputSyntax
from deployments.api.tools.schema_tree import parse_schema
from deployments.api.warnings import pass_over


class ChatRenderer:
    """Renders chat requests, and adapts each to what the model's template can show."""

    def __init__(self, tokenizer: Any, encoder: Encoder, parse_control_tokens: bool) -> None:
        self._encoder = encoder
        self._parse_control_tokens = parse_control_tokens
        # A request's `chat_template_kwargs` may not set these.
        self._reserved = {"messages", *inspect.signature(tokenizer.apply_chat_template).parameters}
        self._templates = probe_templates(tokenizer)
        self._reasoning = reasoning_format_of(encoder.template)

    def template_for(self, body: ChatCompletion) -> Template:
        if not self._templates:
            raise ApiError(400, "This model has no chat template. Use /v1/completions.", "messages")
        return self._templates.with_tools if body.offered else self._templates.plain

    def _turns(self, body: ChatCompletion) -> list[Json]:
        """Returns the messages as a template takes them, with users' and tools' control tokens escaped."""
        turns: list[Json] = [message.for_template() for message in body.messages]
        for turn in turns:
            if turn["role"] in ("user", "tool") and not self._parse_control_tokens:
                for key in ("content", "name"):
                    if key in turn:
                        turn[key] = self._encoder.escape_control_tokens(turn[key])
        return turns

    def _options(self, body: ChatCompletion, template: Template) -> Json:
        """Returns the template's variables."""
        options: Json = {
            "add_generation_prompt": body.add_generation_prompt and not body.continue_final_message,
            "continue_final_message": body.continue_final_message,
        }
        if effort := body.reasoning_effort:
            options["enable_thinking"] = effort != "none"
            if nearest := template.nearest_effort(effort):
                options["reasoning_effort"] = template.efforts[nearest]
            if nearest != effort:
                pass_over(f"reasoning_effort={effort}")
        return options | body.chat_template_kwargs

    def render(self, body: ChatCompletion) -> str:
        """Returns a request's prompt as text, which must be tokenised with `Encoder.encode_chat`."""
        template = self.template_for(body)
        if reserved := self._reserved & body.chat_template_kwargs.keys():
            raise ApiError(
                400, f"'chat_template_kwargs' may not set {min(reserved)}.", "chat_template_kwargs"
            )
        try:
            tools = [tool.for_template() for tool in body.offered]
            return self._render(template, self._turns(body), tools, self._options(body, template))
        except UnicodeError:
            raise
        except Exception as error:
            raise ApiError(400, f"The chat template refuses these messages: {error}", "messages") from error

    def _render(self, template: Template, turns: list[Json], tools: list[Json], options: Json) -> str:
        if tools and not template.shows_tools:
            turns = with_tools_prompt(turns, tools)
            tools = []
        elif tools and not (template.call_format or template.teaches_hermes_calls):
            turns = with_tools_prompt(turns, [])
        if not template.shows_whole_schemas:
            tools = list(map(simplify_tool, tools))
        if template.call_format:
            # A template may refuse a call that has no result, for example. The calls then become text.
            with suppress(Exception):
                fitted = fit_turn_order(with_native_calls(turns, template), template)
                return template.render(fitted, tools, options)
        return template.render(fit_turn_order(with_calls_as_text(turns), template), tools, options)

    def _reasoning_state(self, body: ChatCompletion, prompt: str) -> tuple[ReasoningFormat | None, bool]:
        """Returns the format in which the answer may reason, and whether the prompt has opened that."""
        reasoning = self._reasoning
        if not reasoning:
            return None, False
        prompt = prompt.rstrip()
        if body.continue_final_message:
            prefill = str(body.messages[-1].for_template()["content"])
            is_open = prefill.rfind(reasoning.opener) > prefill.rfind(reasoning.closer)
        else:
            is_open = prompt.endswith(reasoning.opener.rstrip())
        if not is_open and (body.continue_final_message or prompt.endswith(reasoning.closer)):
            return None, False
        return reasoning, is_open

    def syntax(self, body: ChatCompletion, prompt: str, tools: Mapping[str, ArgumentSchema]) -> OutputSyntax:
        """Returns what the answer to `prompt` may hold. `tools` are those that may be called."""
        reasoning, in_reasoning = self._reasoning_state(body, prompt)
        call_format = None
        if body.offered:
            call_format = self.template_for(body).call_format or HERMES
        schemas = {name: arguments.schema for name, arguments in tools.items()}
        schema_trees = {}
        if call_format and call_format.notation == "tags":
            schema_trees = {name: parse_schema(schema) for name, schema in schemas.items()}
        allows_free_text = body.outputs is None and not body.must_call
        return OutputSyntax(
            reasoning,
            in_reasoning,
            call_format,
            names=list(tools),
            calls_anywhere=allows_free_text,
            schema_trees=schema_trees,
            schemas=schemas if allows_free_text else {},
            custom=frozenset(tool.function.name for tool in body.tools if tool.type == "custom"),
            must_call=body.must_call,
        )
