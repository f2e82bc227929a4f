"""The tools of OpenAI's Responses API: functions, custom tools, namespaces of those, and hosted tools."""

import json
from collections.abc import Sequence
from typing import Literal, NamedTuple

from deployments.api.schemas.body import Body, Json, Many, check_kind
from deployments.api.warnings import pass_over

_CALLABLE = ("function", "custom")


def qualified_name(namespace: str, name: str) -> str:
    """Returns the name by which the model knows a tool."""
    return f"{namespace}.{name}" if namespace else name


class _Member(Body):
    """A function or a custom tool, which may be a member of a namespace."""

    type: str
    name: str = ""
    description: str = ""
    parameters: Json = {}
    output_schema: Json = {}
    strict: bool = False
    format: Json = {}

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        kind = fields.get("type")
        if kind not in (*_CALLABLE, "namespace"):  # It is a hosted tool, which only its provider can run.
            pass_over(str(kind))
            fields.clear()
            fields["type"] = kind


class ResponseTool(_Member):
    """An entry of `tools`, which is one tool or a namespace of tools."""

    tools: Many[_Member] = []


class OfferedTool(NamedTuple):
    """A tool that the model may call, and the namespace that it is in."""

    tool: _Member
    namespace: str = ""
    preface: str = ""  # The first tool of a namespace carries the namespace's description.

    @property
    def name(self) -> str:
        return qualified_name(self.namespace, self.tool.name)

    def as_chat(self) -> Json:
        tool = self.tool
        lines = [self.preface, tool.description]
        if tool.output_schema:
            lines.append(f"It returns: {json.dumps(tool.output_schema, ensure_ascii=False)}")
        common = {"name": self.name, "description": "\n".join(filter(None, lines))}
        if tool.type == "custom":
            return {"type": "custom", "custom": common | {"format": tool.format}}
        return {"function": common | {"parameters": tool.parameters, "strict": tool.strict}}


def flatten_tools(tools: Sequence[ResponseTool]) -> list[OfferedTool]:
    """Returns the callable tools, with the members of each namespace in the namespace's place."""
    offered = []
    for tool in tools:
        if tool.type in _CALLABLE:
            offered.append(OfferedTool(tool))
        members = [member for member in tool.tools if member.type in _CALLABLE]
        for index, member in enumerate(members):
            preface = tool.description if index == 0 else ""
            offered.append(OfferedTool(member, tool.name, preface))
    return offered


class ResponseChoice(Body):
    """A `tool_choice` that names one tool, or lists the allowed ones."""

    type: Literal["function", "custom", "allowed_tools"]
    name: str = ""
    namespace: str = ""
    mode: Literal["auto", "required"] = "auto"
    tools: Many[_Member] = []

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        check_kind(fields.get("type"), (*_CALLABLE, "allowed_tools"), "A choice", "tool_choice")

    def as_chat(self, offered: Sequence[OfferedTool]) -> Json:
        """Returns the choice as a chat completion has it. A tool may be chosen without its namespace."""
        if self.type == "allowed_tools":
            names = {tool.name for tool in self.tools} - {""}
            allowed = [entry for entry in offered if names & {entry.name, entry.tool.name, entry.namespace}]
            listed = [{"function": {"name": entry.name}} for entry in allowed]
            return {"type": "allowed_tools", "allowed_tools": {"mode": self.mode, "tools": listed}}
        name = qualified_name(self.namespace, self.name)
        full_names = {entry.tool.name: entry.name for entry in offered}
        full_names |= {entry.name: entry.name for entry in offered}
        return {"function": {"name": full_names.get(name, name)}}
