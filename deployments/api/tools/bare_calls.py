"""Recognises a tool call that lacks its markers.

Small models often write a call as plain JSON, or in a code fence, where their template asks for markers.
"""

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
# A validation checks at most this many keywords. Alternatives that refer to each other could take for ever.
_MOST_CHECKS = 5000


def _pattern(_: Any, pattern: str, value: Any, schema: Json) -> Iterator[ValidationError]:
    """Checks the `pattern` keyword with an engine that takes linear time, whatever a client's pattern is."""
    if not isinstance(value, str):
        return
    validator = SchemaValidator(core_schema.str_schema(pattern=pattern))
    if not validator.isinstance_python(value):
        yield ValidationError(pattern)


def _is_valid(arguments: Any, schema: Json) -> bool:
    """Returns whether arguments match a client's schema. It returns False if that is too costly to check."""
    budget = iter(range(_MOST_CHECKS))

    def counted(check: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any) -> Any:
            next(budget)  # This raises once the budget is spent.
            return check(*args)

        return run

    checks = {
        name: counted(check)
        for name, check in (Draft202012Validator.VALIDATORS | {"pattern": _pattern}).items()
    }
    text = json.dumps(schema)
    if '"patternProperties"' in text:  # jsonschema would match those patterns with `re`.
        return False
    try:
        # A `$schema` keyword would select another validator, which lacks these checks.
        schema = json.loads(text.replace('"$schema"', '"$comment"'))
        # With the default registry, jsonschema would fetch remote references.
        validator = validators.extend(Draft202012Validator, checks)(schema, registry=Registry())
        return bool(validator.is_valid(arguments))
    except Exception:
        return False


class BareCall:
    """Follows an answer from its start, for as long as the whole answer may be one call."""

    def __init__(self, schemas: Mapping[str, Json]) -> None:
        self._schemas = schemas
        self._reader = JsonReader()
        self._start = -1  # where the JSON object starts, once it has
        self._read = 0  # how far the object has been read
        self._is_whole = False

    def is_possible(self, text: str) -> bool:
        """Returns whether `text`, which is the whole answer so far, may still turn out to be a call."""
        if self._start < 0:
            opening = _OPENING.match(text, partial=True)
            if not opening or opening.partial:
                return bool(opening)
            if opening["name"] and opening["name"] not in self._schemas:
                return False
            self._start = self._read = opening.start(1)
        if not self._is_whole:
            used, _, self._is_whole = self._reader.read(text[self._read :], at_end=False)
            self._read += used
        return bool(_AFTER.fullmatch(text, self._read, partial=True))

    def parse(self, text: str) -> tuple[str, str] | None:
        """Returns the tool's name and its arguments as JSON, if the finished answer is one valid call."""
        if not (self._is_whole and _AFTER.fullmatch(text, self._read)):
            return None
        try:
            call = json.loads(text[self._start : self._read])
            name = call.pop("name")
            arguments = call.pop("arguments" if "arguments" in call else "parameters")
            # Encoding raises a ValueError if the arguments hold a lone surrogate.
            written = json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode().decode()
            return (name, written) if not call and _is_valid(arguments, self._schemas[name]) else None
        except (ValueError, LookupError, TypeError, RecursionError):
            return None
