"""The parts of OpenAI's and vLLM's requests that ask for structure: tools, calls and output formats."""

import json
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Discriminator, Field, Tag, field_validator, model_validator

from deployments.api.errors import ApiError
from deployments.api.schemas.body import Body, Json, Many, check_kind
from deployments.api.warnings import pass_over

ToolName = Annotated[str, Field(pattern=r"^[\w.:/-]{1,128}$")]
CUSTOM_INPUT = "input"  # the name of a custom tool's one argument
_TOOL_KINDS = ("function", "custom")


class Function(Body):
    """A function that the model may call."""

    name: ToolName
    description: str = ""
    parameters: Json = {}
    strict: bool = False

    @property
    def arguments_schema(self) -> Json:
        """The schema that a call's arguments are held to. A function with no parameters takes `{}`."""
        return (self.parameters or {"additionalProperties": False}) | {"type": "object"}

    def for_template(self) -> Json:
        parameters = self.parameters or {"type": "object", "properties": {}}
        function = {"name": self.name, "description": self.description, "parameters": parameters}
        return {"type": "function", "function": function}


class CustomFormat(Body):
    type: Literal["text", "grammar"] = "text"
    syntax: Literal["lark", "regex"] = "lark"
    definition: str = ""

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        if isinstance(fields.get("grammar"), dict):  # Chat completions nest these fields one level deeper.
            fields |= fields.pop("grammar")


class CustomTool(Body):
    """A tool that takes free text. The model sees it as a function with one argument."""

    name: ToolName
    description: str = ""
    format: CustomFormat = CustomFormat()

    def as_function(self) -> Function:
        input_format = self.format
        input_schema = {"type": "string"}
        if input_format.type == "grammar":
            input_schema["description"] = (
                f"It must follow this {input_format.syntax} grammar:\n{input_format.definition}"
            )
            if input_format.syntax == "regex":
                input_schema["pattern"] = f"^(?:{input_format.definition})$"
            else:
                pass_over(f"{self.name}:grammar")
        parameters: Json = {
            "type": "object",
            "properties": {CUSTOM_INPUT: input_schema},
            "required": [CUSTOM_INPUT],
        }
        parameters["additionalProperties"] = False
        return Function(name=self.name, description=self.description, parameters=parameters)


class Tool(Body):
    type: Literal["function", "custom"] = "function"
    function: Function

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        check_kind(fields.get("type", "function"), _TOOL_KINDS, "A tool", "tools")
        if fields.get("type") == "custom":
            fields["function"] = CustomTool.model_validate(fields.pop("custom", None)).as_function()


class Named(BaseModel):
    """A reference to a function by its name."""

    name: str


class NamedTool(Body):
    """A `tool_choice` that names one tool."""

    type: Literal["function", "custom"] = "function"
    function: Named

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        check_kind(fields.get("type", "function"), _TOOL_KINDS, "A choice", "tool_choice")
        if "custom" in fields:
            fields["function"] = fields.pop("custom")


class Allowed(Body):
    """The tools that may be called, and whether one of them must be."""

    mode: Literal["auto", "required"]
    tools: Many[NamedTool]


class AllowedTools(Body):
    """A `tool_choice` that narrows the choice to some of the tools."""

    type: Literal["allowed_tools"]
    allowed_tools: Allowed


def _kind_of_choice(choice: Any) -> str:
    if isinstance(choice, str):
        return "mode"
    kind = choice.get("type") if isinstance(choice, dict) else getattr(choice, "type", None)
    return "several" if kind == "allowed_tools" else "one"


ToolChoice = Annotated[
    Annotated[Literal["none", "auto", "required"], Tag("mode")]
    | Annotated[NamedTool, Tag("one")]
    | Annotated[AllowedTools, Tag("several")],
    Discriminator(_kind_of_choice),
]


class FunctionCall(BaseModel):
    name: str
    arguments: str | Json = "{}"

    def for_template(self) -> Json:
        """Returns the call with its arguments as an object, which is what chat templates expect.

        Arguments of any other form, such as those of a call that was cut short, are wrapped in an object.
        """
        arguments = self.arguments or {}
        if isinstance(arguments, str):
            with suppress(ValueError, RecursionError):
                arguments = json.loads(arguments)
        is_object = isinstance(arguments, dict)
        return {"name": self.name, "arguments": arguments if is_object else {"unparsed": self.arguments}}


class ToolCall(BaseModel):
    """A call that the assistant made in an earlier turn."""

    id: str = ""
    type: Literal["function"] = "function"
    function: FunctionCall

    @model_validator(mode="before")
    @classmethod
    def _custom_as_function(cls, fields: Any) -> Any:
        custom = fields.get("custom") if isinstance(fields, dict) else None
        if not isinstance(custom, dict):
            return fields
        function = {"name": custom.get("name"), "arguments": {CUSTOM_INPUT: custom.get("input")}}
        return {"id": fields.get("id", ""), "function": function}


class StructuredOutputs(Body):
    """The format that the text must match, as vLLM takes it. Exactly one field is set."""

    json_schema: Json | None = Field(None, alias="json")
    json_object: bool = False
    regex: str | None = None
    choice: Annotated[Many[str], Field(min_length=1)] | None = None
    grammar: str | None = Field(None, description="In Lark or GBNF.")

    @field_validator("json_schema", mode="before")
    @classmethod
    def _from_text(cls, schema: Any) -> Any:
        try:
            return json.loads(schema) if isinstance(schema, str) else schema
        except RecursionError:
            raise ValueError("the schema nests too deeply") from None

    @model_validator(mode="after")
    def _check_one_format(self) -> Self:
        formats = [self.json_schema, self.json_object or None, self.regex, self.choice, self.grammar]
        if len(formats) - formats.count(None) != 1:
            message = "'structured_outputs' needs just one of json, json_object, regex, choice and grammar."
            raise ApiError(400, message, "structured_outputs")
        return self


class NamedSchema(Body):
    """The `json_schema` of a `response_format`."""

    _also_harmless = ("name", "description")
    definition: Json = Field({}, alias="schema")
    strict: bool = False


class ResponseFormat(Body):
    type: Literal["text", "json_object", "json_schema"]
    json_schema: NamedSchema | None = None

    @model_validator(mode="after")
    def _check_schema(self) -> Self:
        if (self.type == "json_schema") != (self.json_schema is not None):
            message = "'response_format' needs both the type json_schema and a 'json_schema', or neither."
            raise ApiError(400, message, "response_format")
        return self

    @property
    def outputs(self) -> StructuredOutputs | None:
        if self.json_schema:
            return StructuredOutputs.model_validate({"json": self.json_schema.definition})
        return StructuredOutputs.model_validate({"json_object": True}) if self.type == "json_object" else None
