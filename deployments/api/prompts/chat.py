"""From a conversation to its prompt, by the model's chat template."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from deployments.api.errors import ApiError
from deployments.api.prompts.declarations import declared_plainly
from deployments.api.prompts.encoder import Encoder
from deployments.api.prompts.history import (
    in_an_order_that_fits,
    with_calls_as_text,
    with_own_calls,
    with_tools_prompt,
)
from deployments.api.prompts.template import Template, probe_templates
from deployments.api.schemas.body import Json
from deployments.api.schemas.completions import ChatCompletion
from deployments.api.tools.argument_rules import Arguments
from deployments.api.tools.dialects import HERMES, reasoning_format_of
from deployments.api.tools.outline import outline_of
from deployments.api.tools.output_parser import Syntax
from deployments.api.warnings import pass_over


class Chat:
    def __init__(self, tokenizer: Any, encoder: Encoder, parse_control_tokens: bool) -> None:
        self._encoder, self._parse_control_tokens = encoder, parse_control_tokens
        self._reserved = {"messages", *inspect.signature(tokenizer.apply_chat_template).parameters}
        self._templates, self._reasoning = probe_templates(tokenizer), reasoning_format_of(encoder.template)

    def template_for(self, body: ChatCompletion) -> Template:
        if not self._templates:
            raise ApiError(400, "This model has no chat template. Use /v1/completions.", "messages")
        return self._templates.with_tools if body.offered else self._templates.plain

    def _turns(self, body: ChatCompletion) -> list[Json]:
        turns: list[Json] = [message.for_template() for message in body.messages]
        for turn in turns:
            if turn["role"] in ("user", "tool") and not self._parse_control_tokens:
                turn.update(
                    {key: self._encoder.disarmed(turn[key]) for key in ("content", "name") if key in turn}
                )
        return turns

    def _options(self, body: ChatCompletion, template: Template) -> Json:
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
        if tools and not template.lists_tools:
            turns, tools = with_tools_prompt(turns, tools), []
        elif tools and not (template.calls or template.teaches_hermes_calls):
            turns = with_tools_prompt(turns, [])
        if not template.whole_schemas:
            tools = list(map(declared_plainly, tools))
        if template.calls:
            # A template may refuse a call that has no result, for example. The calls then become text.
            with suppress(Exception):
                fitted = in_an_order_that_fits(with_own_calls(turns, template), template)
                return template.render(fitted, tools, options)
        return template.render(in_an_order_that_fits(with_calls_as_text(turns), template), tools, options)

    def syntax(self, body: ChatCompletion, prompt: str, tools: Mapping[str, Arguments]) -> Syntax:
        """What its answer may hold. `tools` are those that may be called."""
        reasoning, in_reasoning = self._reasoning, False
        if reasoning:
            end = prompt.rstrip()
            in_reasoning = end.endswith(reasoning.opener.rstrip())
            if body.continue_final_message:
                begun = str(body.messages[-1].for_template()["content"])
                in_reasoning = begun.rfind(reasoning.opener) > begun.rfind(reasoning.closer)
            if not in_reasoning and (body.continue_final_message or end.endswith(reasoning.closer)):
                reasoning = None
        calls, may_be_text = (
            (self.template_for(body).calls or HERMES) if body.offered else None,
            body.outputs is None,
        )
        schemas = {name: arguments.schema for name, arguments in tools.items()}
        typed = calls and calls.notation == "tags"
        return Syntax(
            reasoning,
            in_reasoning,
            calls,
            names=list(tools),
            calls_anywhere=may_be_text and not body.must_call,
            outlines={name: outline_of(schema) for name, schema in schemas.items() if typed},
            schemas=schemas if may_be_text and not body.must_call else {},
            custom=frozenset(tool.function.name for tool in body.tools if tool.type == "custom"),
            must_call=body.must_call,
        )
