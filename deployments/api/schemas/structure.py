"""The parts of OpenAI's and vLLM's requests that ask for structure: tools, calls and output formats."""

import json
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from deployments.api.errors import ApiError
from deployments.api.schemas.body import Body, Json, check_kind

ToolName = Annotated[str, Field(pattern=r"^[\w.:/-]{1,128}$")]


class Function(Body):
    name: ToolName
    description: str = ""
    parameters: Json = {}
    strict: bool = False

    @property
    def arguments_schema(self) -> Json:
        return (self.parameters or {"additionalProperties": False}) | {"type": "object"}

    def for_template(self) -> Json:
        parameters = self.parameters or {"type": "object", "properties": {}}
        function = {"name": self.name, "description": self.description, "parameters": parameters}
        return {"type": "function", "function": function}


class Tool(Body):
    type: Literal["function"] = "function"
    function: Function

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        check_kind(fields.get("type", "function"), ("function",), "A tool", "tools")


class Named(BaseModel):
    name: str


class NamedTool(Body):
    type: Literal["function"] = "function"
    function: Named

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        check_kind(fields.get("type", "function"), ("function",), "A choice", "tool_choice")


class FunctionCall(BaseModel):
    name: str
    arguments: str | Json = "{}"

    def for_template(self) -> Json:
        """Templates write arguments as JSON themselves. Any that are not JSON, as if cut, stay text."""
        arguments = self.arguments or {}
        try:
            return {
                "name": self.name,
                "arguments": json.loads(arguments) if isinstance(arguments, str) else arguments,
            }
        except (ValueError, RecursionError):
            return {"name": self.name, "arguments": arguments}


class ToolCall(BaseModel):
    id: str = ""
    type: Literal["function"] = "function"
    function: FunctionCall


class StructuredOutputs(Body):
    json_schema: Json | None = Field(None, alias="json")
    json_object: bool = False
    regex: str | None = None
    choice: Annotated[list[str], Field(min_length=1)] | None = None
    grammar: str | None = Field(None, description="In Lark or GBNF.")

    @field_validator("json_schema", mode="before")
    @classmethod
    def _from_text(cls, schema: Any) -> Any:
        try:
            return json.loads(schema) if isinstance(schema, str) else schema
        except RecursionError:
            raise ValueError("the schema nests too deeply") from None

    @model_validator(mode="after")
    def _just_one(self) -> Self:
        given = [self.json_schema, self.json_object or None, self.regex, self.choice, self.grammar]
        if len(given) - given.count(None) != 1:
            message = "'structured_outputs' needs just one of json, json_object, regex, choice and grammar."
            raise ApiError(400, message, "structured_outputs")
        return self


class NamedSchema(Body):
    _also_harmless = ("name", "description", "strict")  # a schema is always enforced
    definition: Json = Field({}, alias="schema")


class ResponseFormat(Body):
    type: Literal["text", "json_object", "json_schema"]
    json_schema: NamedSchema | None = None

    @model_validator(mode="after")
    def _has_its_schema(self) -> Self:
        if (self.type == "json_schema") != (self.json_schema is not None):
            message = "'response_format' needs both the type json_schema and a 'json_schema', or neither."
            raise ApiError(400, message, "response_format")
        return self

    @property
    def outputs(self) -> StructuredOutputs | None:
        if self.json_schema:
            return StructuredOutputs.model_validate({"json": self.json_schema.definition})
        return StructuredOutputs.model_validate({"json_object": True}) if self.type == "json_object" else None
