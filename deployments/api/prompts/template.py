"""Finds out what a chat template can show, by rendering small conversations with it."""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple, get_args

from deployments.api.schemas.body import Json
from deployments.api.schemas.completions import Effort
from deployments.api.tools.dialects import CALL_FORMATS, HERMES, CallFormat
from inference.models.errors import ModelError

EFFORTS = get_args(Effort)
_EFFORT_ALIASES = {"none": "no_think"}
# Some templates use a variable without asking whether it is there.
_DEFAULTS: tuple[Json, ...] = ({}, {"tools": []}, {"functions": "[]", "datetime": ""})
_ID = "a1b2c3d4e"


def _without_whitespace(text: str) -> str:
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
# Each entry is a role other than the user's, a conversation that has this role, and its tools.
_ROLE_PROBES: tuple[tuple[str, str, list[Json]], ...] = (
    ("assistant", "user assistant user", []),
    ("system", "system user", []),
    ("tool", "user call tool", [_TOOL]),
)


def _turn(role: str, number: int) -> Json:
    """Returns a turn for a probe. The role "call" is a tool call with no text, and "both" one with text."""
    text = f"TEXT{number}"
    if role in ("call", "both"):
        return {"role": "assistant", "content": text if role == "both" else "", "tool_calls": [_CALL]}
    if role == "tool":
        return {"role": role, "content": text, "tool_call_id": _ID}
    return {"role": role, "content": text}


def _with_parts(turn: Json) -> Json:
    return turn | {"content": [{"type": "text", "text": turn["content"]}]}


class Template:
    """A chat template, and what probing has shown about it.

    Each `takes_*` attribute says whether the text of every turn survives in some order of roles. Each
    `shows_*` attribute says whether some part of a request reaches the prompt.
    """

    def __init__(self, tokenizer: Any, source: str) -> None:
        self._tokenizer = tokenizer
        self._source = source
        self._defaults: Json = {}
        self._roles_with_parts: set[str] = set()  # The template reads their content only as a list of parts.
        self.shows_user = self._find_calling_convention()
        self.takes_first_system = self._takes("system user")
        self.takes_later_system = self._takes("system system user assistant system user")
        takes_repeated_roles = self._takes("user user assistant assistant user")
        self.takes_any_order = takes_repeated_roles and self._takes("assistant user")
        self.shows_names = "NAMED" in self._probe([_turn("user", 0) | {"name": "NAMED"}])
        # The reasoning efforts that the template accepts, each with the template's name for it.
        self.efforts = {effort: name for effort in EFFORTS if (name := self._effort_name(effort))}

        self.call_format = next((known for known in CALL_FORMATS if self._writes(known)), None)
        with_a_tool = self._probe([_turn("user", 0)], [_TOOL])
        drops_calls = "VALUE" not in self._probe([_turn("user", 0), _turn("call", 1)], [_TOOL])
        # A template that writes calls in a format that Tandem can't read would also teach the model that
        # format. Such a template is not given the tools.
        self.shows_tools = bool(self.call_format) or ("PURPOSE" in with_a_tool and drops_calls)
        self.teaches_hermes_calls = all(clue in with_a_tool for clue in HERMES.clues)
        keeps_tools = not self.shows_tools or "PURPOSE" in self._probe([_turn("system", 0)], [_TOOL])
        self.takes_no_user = self._takes("system") and keeps_tools
        self.takes_system_before_result = self._takes("system user call tool", [_TOOL])
        self.takes_text_with_calls = self._takes("user both tool", [_TOOL], in_order=False)
        self.takes_user_after_result = self._takes("user call tool user", [_TOOL])
        self.takes_results_anywhere = self._takes("user tool", [_TOOL])
        shown = self._probe([_turn("user", 0)], [_INTRICATE_TOOL])
        self.shows_whole_schemas = all(mark in shown for mark in ("FIRST", "SECOND", "THIRD"))

    def _find_calling_convention(self) -> bool:
        """Finds the variables and the form of content that the template needs. Returns whether any work."""
        for user_parts, defaults in product((False, True), _DEFAULTS):
            self._defaults = defaults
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
        options = self._defaults | {"add_generation_prompt": True} | options
        if tools:
            options["tools"] = tools
        return str(
            self._tokenizer.apply_chat_template(turns, chat_template=self._source, tokenize=False, **options)
        )

    def _probe(self, turns: Sequence[Json], tools: Sequence[Json] = (), **options: Any) -> str:
        """Renders a conversation, and returns an empty string if the template refuses it."""
        try:
            return self.render(turns, tools, options)
        except Exception:
            return ""

    def _takes(self, roles: str, tools: Sequence[Json] = (), in_order: bool = True) -> bool:
        """Returns whether the text of every turn reaches the prompt, and if `in_order`, in order."""
        turns = [_turn(role, number) for number, role in enumerate(roles.split())]
        prompt = self._probe(turns, tools)
        offsets = [prompt.find(turn["content"]) for turn in turns if turn["content"]]
        return min(offsets) >= 0 and (not in_order or offsets == sorted(offsets))

    def _effort_name(self, effort: str) -> str | None:
        """Returns the template's name for a reasoning effort, or None if it refuses the effort."""
        names = (effort, _EFFORT_ALIASES.get(effort, effort))
        return next((name for name in names if self._probe([_turn("user", 0)], reasoning_effort=name)), None)

    def _writes(self, call_format: CallFormat) -> bool:
        """Returns whether the template shows tools, and writes calls in the given format."""
        if not all(clue in self._source for clue in call_format.clues):
            return False
        prompt = _without_whitespace(
            self._probe([_turn("user", 0), _turn("call", 1), _turn("tool", 2)], [_TOOL])
        )
        call = _without_whitespace(call_format.opener + call_format.first + call_format.head_for("probe"))
        return all(mark in prompt for mark in ("PURPOSE", call, "VALUE", "TEXT2"))

    def nearest_effort(self, effort: str) -> str | None:
        """Returns the closest reasoning effort that the template accepts.

        Of two that are equally close, it picks the higher. An effort that asks for reasoning never becomes
        `none`.
        """
        candidates = [
            candidate for candidate in reversed(self.efforts) if candidate != "none" or effort == "none"
        ]
        return min(
            candidates,
            key=lambda candidate: abs(EFFORTS.index(candidate) - EFFORTS.index(effort)),
            default=None,
        )


class Templates(NamedTuple):
    """A model's chat templates. It may have a second one for tools, which is probed by itself."""

    plain: Template
    with_tools: Template


def probe_templates(tokenizer: Any) -> Templates | None:
    """Probes a model's chat templates, or returns None if it has none.

    Raises ModelError if the default template can't show a user's text.
    """
    sources = tokenizer.chat_template
    if not sources:
        return None
    named = sources if isinstance(sources, dict) else {"default": sources}
    plain = Template(tokenizer, named.get("default") or named.get("tool_use") or "")
    if not plain.shows_user:
        raise ModelError(
            "The model's default chat template leaves out the user's text, or fails, on every conversation "
            "that Tandem tried. Mend it, or remove it to serve /v1/completions only."
        )
    for_tools = Template(tokenizer, named["tool_use"]) if "tool_use" in named else plain
    return Templates(plain, for_tools if for_tools.shows_tools else plain)
