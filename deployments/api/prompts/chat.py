"""From a conversation to its prompt, by the model's chat template."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from deployments.api.errors import ApiError
from deployments.api.prompts.declarations import declared_plainly
from deployments.api.prompts.encoder import Encoder
from deployments.api.prompts.history import in_an_order_that_fits, with_own_calls, with_tools_as_text
from deployments.api.prompts.template import Template
from deployments.api.remarks import pass_over
from deployments.api.schemas.body import Json
from deployments.api.schemas.completions import ChatCompletion
from deployments.api.tools.argument_rules import Arguments
from deployments.api.tools.dialects import HERMES, reasoning_format_of
from deployments.api.tools.outline import outline_of
from deployments.api.tools.reply import Syntax


class Chat:
    def __init__(self, tokenizer: Any, encoder: Encoder, parse_control_tokens: bool) -> None:
        self._tokenizer, self._encoder, self._parse_control_tokens = tokenizer, encoder, parse_control_tokens
        self._reserved = {"messages", *inspect.signature(tokenizer.apply_chat_template).parameters}
        self._template, self._reasoning = (
            Template(tokenizer, encoder.template),
            reasoning_format_of(encoder.template),
        )

    def _turns(self, body: ChatCompletion) -> list[Json]:
        turns: list[Json] = [message.for_template() for message in body.messages]
        for turn in turns:
            if turn["role"] in ("user", "tool") and not self._parse_control_tokens:
                turn.update(
                    {key: self._encoder.disarmed(turn[key]) for key in ("content", "name") if key in turn}
                )
        return turns

    def _options(self, body: ChatCompletion) -> Json:
        options: Json = {
            "add_generation_prompt": body.add_generation_prompt and not body.continue_final_message,
            "continue_final_message": body.continue_final_message,
        }
        if effort := body.reasoning_effort:
            options["enable_thinking"] = effort != "none"
            if nearest := self._template.nearest_effort(effort):
                options["reasoning_effort"] = self._template.efforts[nearest]
            if nearest != effort:
                pass_over(f"reasoning_effort={effort}")
        return options | body.chat_template_kwargs

    def render(self, body: ChatCompletion) -> str:
        if not self._tokenizer.chat_template:
            raise ApiError(400, "This model has no chat template. Use /v1/completions.", "messages")
        if reserved := self._reserved & body.chat_template_kwargs.keys():
            raise ApiError(
                400, f"'chat_template_kwargs' may not set {min(reserved)}.", "chat_template_kwargs"
            )
        try:
            return self._render(
                self._turns(body), [tool.for_template() for tool in body.offered], self._options(body)
            )
        except UnicodeError:
            raise
        except Exception as error:
            raise ApiError(400, f"The chat template refuses these messages: {error}", "messages") from error

    def _render(self, turns: list[Json], tools: list[Json], options: Json) -> str:
        template = self._template
        if not template.calls:
            turns, tools = with_tools_as_text(turns, tools), []
        else:
            tools = tools if template.whole_schemas else list(map(declared_plainly, tools))
            with suppress(
                Exception
            ):  # such as for a call that has no result. Then the calls so far become text
                return template.render(
                    in_an_order_that_fits(with_own_calls(turns, template), template), tools, options
                )
            turns = with_tools_as_text(turns, [])
        return template.render(in_an_order_that_fits(turns, template), tools, options)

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
        calls, may_be_text = (self._template.calls or HERMES) if body.offered else None, body.outputs is None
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
