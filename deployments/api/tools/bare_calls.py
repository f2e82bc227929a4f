"""Small models often write a call as plain JSON, or fenced, where their template asks for its markers."""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import regex
from jsonschema import Draft202012Validator, ValidationError, validators
from pydantic_core import SchemaValidator, core_schema
from referencing import Registry

from deployments.api.schemas.body import Json
from deployments.api.tools.arguments import JsonReader

_BEFORE = r"\s{0,8}(?:```\w{0,12}\s{1,8})?(?:<\w{1,20}>\s{0,8})?"
_OPENING = regex.compile(
    _BEFORE + r'(\{)\s{0,16}"(?:name"\s?:\s?"(?P<name>[^"]{1,128})"|arguments"|parameters")'
)
_AFTER = regex.compile(r"\s{0,8}(?:</\w{1,20}>\s{0,8})?(?:```\s{0,8})?")
_MOST_CHECKS = 5000  # of keywords. Alternatives that refer to each other could take for ever


def _pattern(_: Any, pattern: str, value: Any, schema: Json) -> Iterator[ValidationError]:
    """By an engine that takes linear time, whatever a client's pattern."""
    if isinstance(value, str) and not SchemaValidator(
        core_schema.str_schema(pattern=pattern)
    ).isinstance_python(value):
        yield ValidationError(pattern)


def _is_valid(arguments: Any, schema: Json) -> bool:
    budget = iter(range(_MOST_CHECKS))

    def counted(check: Callable[..., Any]) -> Callable[..., Any]:
        def run(*given: Any) -> Any:
            next(budget)
            return check(*given)

        return run

    checks = {
        name: counted(check)
        for name, check in (Draft202012Validator.VALIDATORS | {"pattern": _pattern}).items()
    }
    if '"patternProperties"' in (text := json.dumps(schema)):  # whose patterns would go to `re`
        return False
    try:
        # With its `$schema` it would be handed to another validator, and with a registry, references fetched.
        own = json.loads(text.replace('"$schema"', '"$comment"'))
        return bool(
            validators.extend(Draft202012Validator, checks)(own, registry=Registry()).is_valid(arguments)
        )
    except Exception:
        return False


class BareCall:
    """Follows an answer from its start, for as long as all of it may be one call."""

    def __init__(self, schemas: Mapping[str, Json]) -> None:
        self._schemas, self._reader = schemas, JsonReader()
        self._start, self._read, self._is_whole = (
            -1,
            0,
            False,
        )  # where its object starts, and how far it is read

    def is_possible(self, text: str) -> bool:
        """`text` is all of the answer so far."""
        if self._start < 0:
            if not (opening := _OPENING.match(text, partial=True)) or opening.partial:
                return bool(opening)
            if opening["name"] and opening["name"] not in self._schemas:
                return False
            self._start = self._read = opening.start(1)
        if not self._is_whole:
            used, _, self._is_whole = self._reader.read(text[self._read :], at_end=False)
            self._read += used
        return bool(_AFTER.fullmatch(text, self._read, partial=True))

    def in_whole(self, text: str) -> tuple[str, str] | None:
        """The tool's name and its arguments, if the finished answer is one valid call."""
        if not (self._is_whole and _AFTER.fullmatch(text, self._read)):
            return None
        try:
            call = json.loads(text[self._start : self._read])
            name, arguments = call.pop("name"), call.pop("arguments" if "arguments" in call else "parameters")
            written = json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode().decode()
            return (name, written) if not call and _is_valid(arguments, self._schemas[name]) else None
        except (ValueError, LookupError, TypeError, RecursionError):
            return None
