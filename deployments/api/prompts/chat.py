"""From a conversation to its prompt, by the model's chat template."""

import hashlib
import inspect
import json
from typing import Any

from deployments.api.errors import ApiError
from deployments.api.prompts.encoder import Encoder
from deployments.api.schemas.body import Json
from deployments.api.schemas.completions import ChatCompletion
from deployments.api.tools.dialects import HERMES, call_format_of, reasoning_format_of
from deployments.api.tools.outline import outline_of
from deployments.api.tools.reply import Syntax

_TOOLS_PROMPT = """You can call these tools:
{tools}

To call one, write its name and its arguments like this:
<tool_call>
{{"name": "the_tool", "arguments": {{"a_parameter": "its value"}}}}
</tool_call>"""


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _with_tools_as_text(turns: list[Json], tools: list[Json]) -> list[Json]:
    """For a template that has no tools, or none that Tandem can read. It is given only plain turns."""
    plain: list[Json] = []
    for earlier, turn in zip([None, *turns], turns, strict=False):
        if turn["role"] == "tool":
            result = f"<tool_response>\n{turn['content']}\n</tool_response>"
            if earlier and earlier["role"] == "tool":
                result = f"{plain.pop()['content']}\n{result}"
            plain.append({"role": "user", "content": result})
        else:
            calls = [
                f"<tool_call>\n{_as_json(call['function'])}\n</tool_call>"
                for call in turn.pop("tool_calls", ())
            ]
            plain.append(turn | {"content": "\n".join(filter(None, [turn["content"], *calls]))})
    if tools:
        system = f"{plain.pop(0)['content']}\n\n" if plain[0]["role"] == "system" else ""
        listed = "\n".join(_as_json(tool["function"]) for tool in tools)
        plain.insert(0, {"role": "system", "content": system + _TOOLS_PROMPT.format(tools=listed)})
    return plain


def _shorten_ids(turns: list[Json], length: int) -> None:
    def shortened(call_id: str) -> str:
        return hashlib.sha256(call_id.encode(errors="replace")).hexdigest()[:length]

    for turn in turns:
        for call in turn.get("tool_calls", ()):
            call["id"] = shortened(call["id"])
        if turn["role"] == "tool":
            turn["tool_call_id"] = shortened(turn["tool_call_id"])


def _one_call_a_turn(turns: list[Json]) -> list[Json]:
    """For a format with no parallel calls, whose template refuses them."""
    return [
        turn | {"tool_calls": [call]} if call else turn
        for turn in turns
        for call in turn.get("tool_calls", [None])
    ]


class Chat:
    def __init__(self, tokenizer: Any, encoder: Encoder, parse_control_tokens: bool) -> None:
        self._tokenizer, self._encoder, self._parse_control_tokens = tokenizer, encoder, parse_control_tokens
        self._reserved = {"messages", *inspect.signature(tokenizer.apply_chat_template).parameters}
        self._own_calls = call_format_of(encoder.template)
        self._reasoning = reasoning_format_of(encoder.template)

    def _turns(self, body: ChatCompletion) -> list[Json]:
        turns: list[Json] = [message.for_template() for message in body.messages]
        for turn in turns:
            if turn["role"] in ("user", "tool") and not self._parse_control_tokens:
                turn.update(
                    {key: self._encoder.disarmed(turn[key]) for key in ("content", "name") if key in turn}
                )
        if self._own_calls and self._own_calls.id_length:
            _shorten_ids(turns, self._own_calls.id_length)
        return _one_call_a_turn(turns) if self._own_calls and self._own_calls.between is None else turns

    def render(self, body: ChatCompletion) -> str:
        if not self._tokenizer.chat_template:
            raise ApiError(400, "This model has no chat template. Use /v1/completions.", "messages")
        if reserved := self._reserved & body.chat_template_kwargs.keys():
            raise ApiError(
                400, f"'chat_template_kwargs' may not set {min(reserved)}.", "chat_template_kwargs"
            )
        turns, tools = self._turns(body), [tool.for_template() for tool in body.offered]
        options: Json = {}
        if effort := body.reasoning_effort:
            options |= {"enable_thinking": effort != "none", "reasoning_effort": effort}
        try:
            if not self._own_calls:
                turns, tools = _with_tools_as_text(turns, tools), []
            prompt = self._tokenizer.apply_chat_template(
                turns,
                tools=tools or None,
                tokenize=False,
                add_generation_prompt=body.add_generation_prompt and not body.continue_final_message,
                continue_final_message=body.continue_final_message,
                **options | body.chat_template_kwargs,
            )
        except Exception as error:
            raise ApiError(400, f"The chat template refuses these messages: {error}", "messages") from error
        return str(prompt)

    def syntax(self, body: ChatCompletion, prompt: str) -> Syntax:
        """What its answer may hold."""
        reasoning, in_reasoning = self._reasoning, False
        if reasoning:
            end = prompt.rstrip()
            in_reasoning = end.endswith(reasoning.opener.rstrip())
            if body.continue_final_message:
                begun = str(body.messages[-1].for_template()["content"])
                in_reasoning = begun.rfind(reasoning.opener) > begun.rfind(reasoning.closer)
            if not in_reasoning and (body.continue_final_message or end.endswith(reasoning.closer)):
                reasoning = None
        calls = (self._own_calls or HERMES) if body.offered else None
        names, typed = [tool.name for tool in body.callable], calls and calls.notation == "tags"
        outlines = {tool.name: outline_of(tool.arguments_schema) for tool in body.callable if typed}
        return Syntax(reasoning, in_reasoning, calls, names, body.outputs is None, outlines)
