"""The tools of OpenAI's Responses API: functions, custom tools, namespaces of those, and hosted tools."""

import json
from collections.abc import Sequence
from typing import Literal, NamedTuple

from deployments.api.schemas.body import Body, Json, Many, check_kind
from deployments.api.warnings import pass_over

_CALLABLE = ("function", "custom")


def qualified(namespace: str, name: str) -> str:
    """The name that the model knows it by."""
    return f"{namespace}.{name}" if namespace else name


class _Member(Body):
    type: str
    name: str = ""
    description: str = ""
    parameters: Json = {}
    output_schema: Json = {}
    strict: bool = False
    format: Json = {}

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        if (kind := fields.get("type")) not in (*_CALLABLE, "namespace"):  # its provider would run it
            pass_over(str(kind))
            fields.clear()
            fields["type"] = kind


class ResponseTool(_Member):
    tools: Many[_Member] = []


class Offered(NamedTuple):
    tool: _Member
    namespace: str = ""
    preface: str = ""  # its namespace's description, if it is the first there

    @property
    def name(self) -> str:
        return qualified(self.namespace, self.tool.name)

    def as_chat(self) -> Json:
        tool = self.tool
        returns = tool.output_schema and f"It returns: {json.dumps(tool.output_schema, ensure_ascii=False)}"
        own = {
            "name": self.name,
            "description": "\n".join(filter(None, [self.preface, tool.description, returns or ""])),
        }
        if tool.type == "custom":
            return {"type": "custom", "custom": own | {"format": tool.format}}
        return {"function": own | {"parameters": tool.parameters, "strict": tool.strict}}


def offered_by(tools: Sequence[ResponseTool]) -> list[Offered]:
    found = []
    for tool in tools:
        if tool.type in _CALLABLE:
            found.append(Offered(tool))
        members = [member for member in tool.tools if member.type in _CALLABLE]
        found += (Offered(each, tool.name, "" if at else tool.description) for at, each in enumerate(members))
    return found


class ResponseChoice(Body):
    type: Literal["function", "custom", "allowed_tools"]
    name: str = ""
    namespace: str = ""
    mode: Literal["auto", "required"] = "auto"
    tools: Many[_Member] = []

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        check_kind(fields.get("type"), (*_CALLABLE, "allowed_tools"), "A choice", "tool_choice")

    def as_chat(self, offered: Sequence[Offered]) -> Json:
        """A tool in a namespace may be chosen by its own name alone."""
        if self.type == "allowed_tools":
            names = {tool.name for tool in self.tools} - {""}
            allowed = [each for each in offered if names & {each.name, each.tool.name, each.namespace}]
            listed = [{"function": {"name": each.name}} for each in allowed]
            return {"type": "allowed_tools", "allowed_tools": {"mode": self.mode, "tools": listed}}
        name = qualified(self.namespace, self.name)
        full_names = {each.tool.name: each.name for each in offered} | {
            each.name: each.name for each in offered
        }
        return {"function": {"name": full_names.get(name, name)}}
