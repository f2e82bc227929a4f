"""Reshapes a conversation to fit its template.

A turn's new form depends only on the turns before it, and joins the one before only at that one's end. So a
conversation that grows keeps its prompt, and with that its place in the prefix cache.
"""

import hashlib
import json
import re
from itertools import groupby
from typing import Any

from deployments.api.prompts.template import Template
from deployments.api.schemas.body import Json
from deployments.api.warnings import pass_over

_FILLER = "..."  # for a turn that a template insists on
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
    """Adds to the system message how to call a tool, after a list of any that the template won't show."""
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
        for turn in () if are_results else run:
            calls = [
                f"<tool_call>\n{_as_json(call['function'])}\n</tool_call>"
                for call in turn.get("tool_calls", ())
            ]
            rest = {key: value for key, value in turn.items() if key != "tool_calls"}
            plain.append(rest | {"content": "\n".join(filter(None, [turn["content"], *calls]))})
    return plain


def _with_short_ids(turn: Json, length: int) -> Json:
    def shortened(call_id: str) -> str:
        models_own = re.fullmatch(rf"call_[0-9a-f]+_([a-zA-Z0-9]{{{length}}})", call_id)
        return (
            models_own[1]
            if models_own
            else hashlib.sha256(call_id.encode(errors="replace")).hexdigest()[:length]
        )

    if turn["role"] == "tool":
        return turn | {"tool_call_id": shortened(turn["tool_call_id"])}
    calls = [call | {"id": shortened(call["id"])} for call in turn.get("tool_calls", ())]
    return turn | {"tool_calls": calls} if calls else turn


def _calls_apart(turn: Json, template: Template, one_a_turn: bool) -> list[Json]:
    if not (calls := turn.get("tool_calls")):
        return [turn]
    said = []
    if turn["content"] and not template.text_with_calls:
        if template.any_order:
            said, turn = [{"role": "assistant", "content": turn["content"]}], turn | {"content": ""}
        else:
            pass_over("messages.content:beside_tool_calls")
    later = [{"role": "assistant", "content": "", "tool_calls": [call]} for call in calls[1:]]
    return [*said, turn | {"tool_calls": calls[:1]}, *later] if one_a_turn else [*said, turn]


def with_own_calls(turns: list[Json], template: Template) -> list[Json]:
    """For a template whose calls Tandem can read."""
    form, fitted, awaited = template.calls, [], set()
    assert form
    for turn in turns:
        if turn["role"] == "tool" and not (template.results_anywhere or turn["tool_call_id"] in awaited):
            turn = {"role": "user", "content": _result_as_text(turn)}
        if turn["role"] != "tool":
            awaited = {call["id"] for call in turn.get("tool_calls", ())}
        turn = _with_short_ids(turn, form.id_length) if form.id_length else turn
        fitted += _calls_apart(turn, template, one_a_turn=form.between is None)
    return fitted


def _merged(run: list[Json]) -> Json:
    return run[-1] | {"content": "\n\n".join(filter(None, (turn["content"] for turn in run)))}


def _with_system_in_its_place(turns: list[Json], template: Template) -> list[Json]:
    """One that the template would drop, move or refuse becomes the user's."""
    leading = next((at for at, turn in enumerate(turns) if turn["role"] != "system"), len(turns))
    is_lost = (
        not template.first_system
        or (leading == len(turns) and not template.no_user)
        or (turns[-1]["role"] == "tool" and not template.system_before_result)
    )
    if template.later_system and not is_lost:
        return turns
    first = [_merged(turns[:leading])] if leading else []
    if first and is_lost:
        first = [{"role": "user", "content": first[0]["content"]}]
    return first + [
        {"role": "user", "content": f"<system>\n{turn['content']}\n</system>"}
        if turn["role"] == "system"
        else turn
        for turn in turns[leading:]
    ]


def _alternating(turns: list[Json], template: Template) -> list[Json]:
    runs: list[list[Json]] = []
    for turn in turns:
        before = runs[-1][-1] if runs else {"role": "system"}
        role, earlier = turn["role"], before["role"]
        if (
            not template.any_order
            and role == earlier
            and role in ("user", "assistant")
            and "tool_calls" not in before
        ):
            runs[-1].append(turn)
            continue
        if role == "assistant" and earlier == "system" and len(runs) < 2 and not template.any_order:
            runs.append([{"role": "user", "content": _FILLER}])
        if (
            role == "user"
            and (earlier == "tool" or "tool_calls" in before)
            and not template.user_after_result
        ):
            runs.append([{"role": "assistant", "content": _FILLER}])
        runs.append([turn])
    return list(map(_merged, runs))


def in_an_order_that_fits(turns: list[Json], template: Template) -> list[Json]:
    if not template.names and any("name" in turn for turn in turns if turn["role"] != "tool"):
        pass_over("messages.name")
    return _alternating(_with_system_in_its_place(turns, template), template)
