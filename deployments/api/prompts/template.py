"""A chat template, and what it can take. That is found by rendering small conversations."""

import re
from collections.abc import Sequence
from typing import Any, get_args

from deployments.api.schemas.body import Json
from deployments.api.schemas.completions import Effort
from deployments.api.tools.dialects import CALL_FORMATS, CallFormat

EFFORTS = get_args(Effort)
_OTHER_NAMES = {"none": "no_think"}  # of efforts
# Some templates use a variable without asking whether it is there.
_DEFAULTS: tuple[Json, ...] = ({}, {"tools": []}, {"functions": "[]", "datetime": ""})
_ID = "a1b2c3d4e"


def _squeezed(text: str) -> str:
    return re.sub(r"\s", "", text)


def _tool(parameters: Json) -> Json:
    function = {"name": "probe", "description": "PURPOSE", "parameters": {"type": "object"} | parameters}
    return {"type": "function", "function": function}


_TOOL = _tool({"properties": {"key": {"type": "string", "description": "A key."}}, "required": ["key"]})
_INTRICATE_TOOL = _tool({
    "properties": {
        "description": {"type": "string", "description": "FIRST"},
        "choice": {"anyOf": [{"$ref": "#/$defs/Part"}, {"type": "string", "pattern": "SECOND"}]},
    },
    "$defs": {"Part": {"type": "string", "description": "THIRD"}},
})  # fmt: skip
_CALL = {"id": _ID, "type": "function", "function": {"name": "probe", "arguments": {"key": "VALUE"}}}


def _turn(role: str, number: int) -> Json:
    """`call` is the assistant's with no text, and `both` with some."""
    if role in ("call", "both"):
        return {"role": "assistant", "content": f"TEXT{number}" * (role == "both"), "tool_calls": [_CALL]}
    return {"role": role, "content": f"TEXT{number}"} | ({"tool_call_id": _ID} if role == "tool" else {})


class Template:
    def __init__(self, tokenizer: Any, source: str) -> None:
        self._tokenizer = tokenizer
        for self._defaults in (*_DEFAULTS, {}):
            if self._takes("user"):
                break
        self.first_system = self._takes("system user")
        self.later_system = self._takes("system system user assistant system user")
        self.any_order = self._takes("user user assistant assistant user") and self._takes("assistant user")
        self.names = "NAMED" in self._probe([_turn("user", 0) | {"name": "NAMED"}])
        self.efforts = {effort: name for effort in EFFORTS if (name := self._name_of(effort))}

        self.calls = next((form for form in CALL_FORMATS if self._writes(form, source)), None)
        shows_tools = not self.calls or "PURPOSE" in self._probe([_turn("system", 0)], [_TOOL])
        self.no_user = self._takes("system") and shows_tools
        self.system_before_result = self._takes("system user call tool", [_TOOL])
        self.text_with_calls = self._takes("user both tool", [_TOOL], in_order=False)
        self.user_after_result = self._takes("user call tool user", [_TOOL])
        self.results_anywhere = self._takes("user tool", [_TOOL])
        shown = self._probe([_turn("user", 0)], [_INTRICATE_TOOL])
        self.whole_schemas = all(mark in shown for mark in ("FIRST", "SECOND", "THIRD"))

    def render(self, turns: Sequence[Json], tools: Sequence[Json], options: Json) -> str:
        options = (
            self._defaults | {"add_generation_prompt": True} | options | ({"tools": tools} if tools else {})
        )
        return str(self._tokenizer.apply_chat_template(turns, tokenize=False, **options))

    def _probe(self, turns: Sequence[Json], tools: Sequence[Json] = (), **options: Any) -> str:
        """Empty if it is refused."""
        try:
            return self.render(turns, tools, options)
        except Exception:
            return ""

    def _takes(self, roles: str, tools: Sequence[Json] = (), in_order: bool = True) -> bool:
        """Whether the text of each turn reaches the prompt, in its place."""
        turns = [_turn(role, number) for number, role in enumerate(roles.split())]
        prompt = self._probe(turns, tools)
        places = [prompt.find(turn["content"]) for turn in turns if turn["content"]]
        return min(places) >= 0 and (not in_order or places == sorted(places))

    def _name_of(self, effort: str) -> str | None:
        names = (effort, _OTHER_NAMES.get(effort, effort))
        return next((name for name in names if self._probe([_turn("user", 0)], reasoning_effort=name)), None)

    def _writes(self, form: CallFormat, source: str) -> bool:
        if not all(clue in source for clue in form.clues):
            return False
        prompt = _squeezed(self._probe([_turn("user", 0), _turn("call", 1), _turn("tool", 2)], [_TOOL]))
        call = _squeezed(form.opener + form.first + form.head_for("probe"))
        return all(mark in prompt for mark in ("PURPOSE", call, "VALUE", "TEXT2"))

    def nearest_effort(self, effort: str) -> str | None:
        """Of two as near, the higher. One that thinks is never made one that does not."""
        known = [each for each in reversed(self.efforts) if each != "none" or effort == "none"]
        return min(known, key=lambda each: abs(EFFORTS.index(each) - EFFORTS.index(effort)), default=None)
