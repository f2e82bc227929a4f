"""Reshapes a conversation to fit its chat template.

A turn's new form depends only on the turns before it, and a turn is merged only onto the end of the previous
one. A conversation that grows therefore keeps the start of its prompt, which stays in the prefix cache.
"""

import hashlib
import json
import re
from itertools import groupby
from typing import Any

from deployments.api.prompts.template import Template
from deployments.api.schemas.body import Json
from deployments.api.warnings import pass_over

_FILLER = "..."  # the text of a turn that is inserted because the template requires one
_TOOL_LIST = "You can call these tools:\n{tools}\n\nTo call one, "
_HOW_TO_CALL = """write its name and its arguments like this:
<tool_call>
{"name": "the_tool", "arguments": {"a_parameter": "its value"}}
</tool_call>"""


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _result_as_text(turn: Json) -> str:
    return f"<tool_response>\n{turn['content']}\n</tool_response>"


def with_tools_prompt(turns: list[Json], tools: list[Json]) -> list[Json]:
    """Adds instructions for calling tools to the system message, after a list of `tools` if there are any."""
    listed = "\n".join(_as_json(tool["function"]) for tool in tools)
    prompt = (_TOOL_LIST.format(tools=listed) if tools else "To call a tool, ") + _HOW_TO_CALL
    if turns[0]["role"] == "system":
        return [{"role": "system", "content": f"{turns[0]['content']}\n\n{prompt}"}, *turns[1:]]
    return [{"role": "system", "content": prompt}, *turns]


def with_calls_as_text(turns: list[Json]) -> list[Json]:
    """Rewrites calls and their results as plain turns, for a template whose own calls Tandem can't read."""
    plain: list[Json] = []
    for are_results, run in groupby(turns, lambda turn: turn["role"] == "tool"):
        if are_results:
            plain.append({"role": "user", "content": "\n".join(map(_result_as_text, run))})
            continue
        for turn in run:
            calls = [
                f"<tool_call>\n{_as_json(call['function'])}\n</tool_call>"
                for call in turn.get("tool_calls", ())
            ]
            rest = {key: value for key, value in turn.items() if key != "tool_calls"}
            plain.append(rest | {"content": "\n".join(filter(None, [turn["content"], *calls]))})
    return plain


def _with_short_ids(turn: Json, length: int) -> Json:
    """Shortens a turn's call ids to `length` characters. An id that the model wrote is restored."""

    def shortened(call_id: str) -> str:
        written_by_model = re.fullmatch(rf"call_[0-9a-f]+_([a-zA-Z0-9]{{{length}}})", call_id)
        if written_by_model:
            return written_by_model[1]
        return hashlib.sha256(call_id.encode(errors="replace")).hexdigest()[:length]

    if turn["role"] == "tool":
        return turn | {"tool_call_id": shortened(turn["tool_call_id"])}
    calls = [call | {"id": shortened(call["id"])} for call in turn.get("tool_calls", ())]
    return turn | {"tool_calls": calls} if calls else turn


def _split_calls(turn: Json, template: Template, one_call_per_turn: bool) -> list[Json]:
    """Splits a turn with tool calls, if the template can't show it beside text or beside other calls."""
    calls = turn.get("tool_calls")
    if not calls:
        return [turn]
    text_turns = []
    if turn["content"] and not template.takes_text_with_calls:
        if template.takes_any_order:
            text_turns = [{"role": "assistant", "content": turn["content"]}]
            turn = turn | {"content": ""}
        else:
            pass_over("messages.content:beside_tool_calls")
    if not one_call_per_turn:
        return [*text_turns, turn]
    later = [{"role": "assistant", "content": "", "tool_calls": [call]} for call in calls[1:]]
    return [*text_turns, turn | {"tool_calls": calls[:1]}, *later]


def with_native_calls(turns: list[Json], template: Template) -> list[Json]:
    """Fits calls and their results to a template whose own format for calls Tandem can read."""
    call_format = template.call_format
    assert call_format
    fitted = []
    awaited = set()  # the ids of the calls whose results may come next
    for turn in turns:
        if turn["role"] == "tool" and not (
            template.takes_results_anywhere or turn["tool_call_id"] in awaited
        ):
            turn = {"role": "user", "content": _result_as_text(turn)}
        if turn["role"] != "tool":
            awaited = {call["id"] for call in turn.get("tool_calls", ())}
        if call_format.id_length:
            turn = _with_short_ids(turn, call_format.id_length)
        fitted += _split_calls(turn, template, one_call_per_turn=call_format.between is None)
    return fitted


def _merge(run: list[Json]) -> Json:
    return run[-1] | {"content": "\n\n".join(filter(None, (turn["content"] for turn in run)))}


def _fit_system_turns(turns: list[Json], template: Template) -> list[Json]:
    """Turns each system message that the template would drop, move or refuse into a user message."""
    leading = next((index for index, turn in enumerate(turns) if turn["role"] != "system"), len(turns))
    would_be_lost = (
        not template.takes_first_system
        or (leading == len(turns) and not template.takes_no_user)
        or (turns[-1]["role"] == "tool" and not template.takes_system_before_result)
    )
    if template.takes_later_system and not would_be_lost:
        return turns
    fitted = [_merge(turns[:leading])] if leading else []
    if fitted and would_be_lost:
        fitted = [{"role": "user", "content": fitted[0]["content"]}]
    for turn in turns[leading:]:
        if turn["role"] == "system":
            turn = {"role": "user", "content": f"<system>\n{turn['content']}\n</system>"}
        fitted.append(turn)
    return fitted


def _alternate_roles(turns: list[Json], template: Template) -> list[Json]:
    """Merges turns of one role and inserts filler turns, wherever the template requires that."""
    runs: list[list[Json]] = []  # Each run is merged into one turn.
    for turn in turns:
        role = turn["role"]
        previous = runs[-1][-1] if runs else {"role": "system"}
        follows_calls = "tool_calls" in previous
        if not template.takes_any_order:
            if role == previous["role"] and role in ("user", "assistant") and not follows_calls:
                runs[-1].append(turn)
                continue
            if role == "assistant" and previous["role"] == "system" and len(runs) < 2:
                runs.append([{"role": "user", "content": _FILLER}])
        follows_tools = follows_calls or previous["role"] == "tool"
        if role == "user" and follows_tools and not template.takes_user_after_result:
            runs.append([{"role": "assistant", "content": _FILLER}])
        runs.append([turn])
    return list(map(_merge, runs))


def fit_turn_order(turns: list[Json], template: Template) -> list[Json]:
    """Returns the turns in an order of roles that the template accepts."""
    if not template.shows_names and any("name" in turn for turn in turns if turn["role"] != "tool"):
        pass_over("messages.name")
    return _alternate_roles(_fit_system_turns(turns, template), template)
