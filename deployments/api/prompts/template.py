"""A chat template, and what it can take. That is found by rendering small conversations."""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple, get_args

from deployments.api.schemas.body import Json
from deployments.api.schemas.completions import Effort
from deployments.api.tools.dialects import CALL_FORMATS, HERMES, CallFormat
from inference.models.errors import ModelError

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
# For each role but the user's: a conversation that has it, and its tools.
_ROLE_PROBES: tuple[tuple[str, str, list[Json]], ...] = (
    ("assistant", "user assistant user", []),
    ("system", "system user", []),
    ("tool", "user call tool", [_TOOL]),
)


def _turn(role: str, number: int) -> Json:
    """`call` is the assistant's with no text, and `both` with some."""
    if role in ("call", "both"):
        return {"role": "assistant", "content": f"TEXT{number}" * (role == "both"), "tool_calls": [_CALL]}
    return {"role": role, "content": f"TEXT{number}"} | ({"tool_call_id": _ID} if role == "tool" else {})


def _with_parts(turn: Json) -> Json:
    return turn | {"content": [{"type": "text", "text": turn["content"]}]}


class Template:
    def __init__(self, tokenizer: Any, source: str) -> None:
        self._tokenizer, self._source = tokenizer, source
        self._defaults: Json = {}
        self._roles_with_parts: set[str] = set()  # whose content it reads only as a list of parts
        self.shows_user = self._find_how_to_call_it()
        self.first_system = self._takes("system user")
        self.later_system = self._takes("system system user assistant system user")
        self.any_order = self._takes("user user assistant assistant user") and self._takes("assistant user")
        self.names = "NAMED" in self._probe([_turn("user", 0) | {"name": "NAMED"}])
        self.efforts = {effort: name for effort in EFFORTS if (name := self._name_of(effort))}

        self.calls = next((form for form in CALL_FORMATS if self._writes(form)), None)
        with_a_tool = self._probe([_turn("user", 0)], [_TOOL])
        drops_calls = "VALUE" not in self._probe([_turn("user", 0), _turn("call", 1)], [_TOOL])
        # One that writes calls in a form that Tandem can't read would also teach the model that form.
        self.lists_tools = bool(self.calls) or ("PURPOSE" in with_a_tool and drops_calls)
        self.teaches_hermes_calls = all(clue in with_a_tool for clue in HERMES.clues)
        shows_tools = not self.lists_tools or "PURPOSE" in self._probe([_turn("system", 0)], [_TOOL])
        self.no_user = self._takes("system") and shows_tools
        self.system_before_result = self._takes("system user call tool", [_TOOL])
        self.text_with_calls = self._takes("user both tool", [_TOOL], in_order=False)
        self.user_after_result = self._takes("user call tool user", [_TOOL])
        self.results_anywhere = self._takes("user tool", [_TOOL])
        shown = self._probe([_turn("user", 0)], [_INTRICATE_TOOL])
        self.whole_schemas = all(mark in shown for mark in ("FIRST", "SECOND", "THIRD"))

    def _find_how_to_call_it(self) -> bool:
        """Finds the variables and the form of content that it needs. Returns False if none will do."""
        for user_parts, self._defaults in product((False, True), _DEFAULTS):
            self._roles_with_parts = {"user"} if user_parts else set()
            if self._takes("user"):
                break
        else:
            return False
        for role, roles, tools in _ROLE_PROBES:
            if not self._takes(roles, tools):
                self._roles_with_parts.add(role)
                if not self._takes(roles, tools):
                    self._roles_with_parts.remove(role)
        return True

    def render(self, turns: Sequence[Json], tools: Sequence[Json], options: Json) -> str:
        turns = [_with_parts(turn) if turn["role"] in self._roles_with_parts else turn for turn in turns]
        options = (
            self._defaults | {"add_generation_prompt": True} | options | ({"tools": tools} if tools else {})
        )
        return str(
            self._tokenizer.apply_chat_template(turns, chat_template=self._source, tokenize=False, **options)
        )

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

    def _writes(self, form: CallFormat) -> bool:
        if not all(clue in self._source for clue in form.clues):
            return False
        prompt = _squeezed(self._probe([_turn("user", 0), _turn("call", 1), _turn("tool", 2)], [_TOOL]))
        call = _squeezed(form.opener + form.first + form.head_for("probe"))
        return all(mark in prompt for mark in ("PURPOSE", call, "VALUE", "TEXT2"))

    def nearest_effort(self, effort: str) -> str | None:
        """Of two as near, the higher. One that thinks is never made one that does not."""
        known = [each for each in reversed(self.efforts) if each != "none" or effort == "none"]
        return min(known, key=lambda each: abs(EFFORTS.index(each) - EFFORTS.index(effort)), default=None)


class Templates(NamedTuple):
    """A model may have a second template for requests with tools. Each is probed by itself."""

    plain: Template
    with_tools: Template


def probe_templates(tokenizer: Any) -> Templates | None:
    """Returns None for a model that has no chat template."""
    if not (sources := tokenizer.chat_template):
        return None
    named = sources if isinstance(sources, dict) else {"default": sources}
    plain = Template(tokenizer, named.get("default") or named.get("tool_use") or "")
    if not plain.shows_user:
        raise ModelError(
            "The model's default chat template leaves out the user's text, or fails, on every conversation "
            "that Tandem tried. Mend it, or remove it to serve /v1/completions only."
        )
    for_tools = Template(tokenizer, named["tool_use"]) if "tool_use" in named else plain
    return Templates(plain, for_tools if for_tools.lists_tools else plain)
