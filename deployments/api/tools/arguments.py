"""Reads a call's arguments as they arrive, in any family's notation, and converts them to JSON."""

import json
import re
from typing import NamedTuple, Protocol

from deployments.api.tools.dialects import GEMMA_QUOTE, PARAMETER_END, PARAMETER_START, Notation
from deployments.api.tools.markers import Markers
from deployments.api.tools.schema_tree import AnyNode, ObjectNode, OpaqueNode, SchemaNode, StringNode

_PYTHON_WORDS = {"True": "true", "False": "false", "None": "null"}  # Qwen's template writes these.
_PARAMETER = re.compile(rf"{PARAMETER_START}([^>\n]*)>\n")
_UNFINISHED_PARAMETER = re.compile(rf"{PARAMETER_START}[^>\n]*>?")
_INPUT_OPENING = re.compile(r'\{[^:]*:\s*"')
# This matches the complete characters of a JSON string. Half a surrogate pair is not complete.
_WHOLE_CHARACTERS = re.compile(
    r'(?:[^"\\]|\\["\\/bfnrt]|\\u(?i:d[89ab]\w\w\\u\w{4}|(?!d[89ab])[0-9a-f]{4}))+'
)


class ReadResult(NamedTuple):
    used: int  # the characters of input that were consumed
    json: str  # the output for those
    done: bool  # whether the arguments are complete


class Reader(Protocol):
    """Converts the arguments of one call, a piece at a time."""

    def read(self, text: str, at_end: bool) -> ReadResult:
        """Reads as much of `text` as it can. The caller must offer the rest again, with the next text."""


def partial_marker_start(text: str, marker: str) -> int:
    """Returns the index from which the end of `text` may still become `marker`, or else its length."""
    starts = range(max(len(text) - len(marker) + 1, 0), len(text))
    return next((start for start in starts if marker.startswith(text[start:])), len(text))


def _escaped(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)[1:-1]


class JsonReader:
    """Passes JSON through unchanged, up to the brace that closes the object."""

    def __init__(self) -> None:
        self._brackets: list[str] = []  # the brackets that are open
        self._in_string = self._after_backslash = False

    def _take(self, character: str) -> str:
        """Consumes one character, and returns its output."""
        if self._in_string:
            self._in_string = self._after_backslash or character != '"'
            self._after_backslash = not self._after_backslash and character == "\\"
        elif character in "{[":
            self._brackets.append(character)
        elif character in "}]":
            del self._brackets[-1:]
        else:
            self._in_string = character == '"'
        return character

    def read(self, text: str, at_end: bool) -> ReadResult:
        written = []
        for length, character in enumerate(text, 1):
            written.append(self._take(character))
            if character == "}" and not self._brackets:
                return ReadResult(length, "".join(written), True)
        return ReadResult(len(text), "".join(written), False)


class _GemmaReader(JsonReader):
    """Reads JSON in which keys may be bare, and strings may lie unescaped between two marker tokens."""

    def __init__(self, markers: Markers) -> None:
        super().__init__()
        self._markers = markers
        self._quote = markers.marked(GEMMA_QUOTE)
        self._in_quoted = self._in_key = self._expects_key = False

    def _take(self, character: str) -> str:
        if self._in_string:
            return super()._take(character)
        if character == self._quote:
            self._in_quoted = not self._in_quoted
            self._expects_key = False
            return '"'
        if self._in_quoted:
            return _escaped(self._markers.shown(character))
        if self._in_key:
            self._in_key = character != ":"
            return _escaped(character) if self._in_key else '": '
        if self._expects_key and character not in ' "}':
            self._in_key = True
            self._expects_key = False
            return f'"{_escaped(character)}'
        super()._take(character)
        if character != " ":
            self._expects_key = character in "{," and self._brackets[-1:] == ["{"]
        return character


def _as_json(text: str, node: SchemaNode) -> str:
    """Converts a parameter's whole value to JSON. A value that is not valid JSON becomes a string."""
    if isinstance(node, StringNode):
        is_null = node.nullable and text in ("null", "None") and text not in node.choices
        return "null" if is_null else f'"{_escaped(text)}"'
    text = _PYTHON_WORDS.get(text, text)
    try:
        json.dumps(json.loads(text), allow_nan=False)
    except (ValueError, RecursionError):
        return f'"{_escaped(text)}"'
    return text


class _TagReader:
    """Reads arguments that each lie between two tags. Only the schema tells a string from JSON."""

    def __init__(self, members: dict[str, SchemaNode], markers: Markers) -> None:
        self._members = members
        self._markers = markers
        self._current: SchemaNode | None = None  # the schema of the parameter that is open
        self._json: JsonReader | None = None  # It takes over if the arguments turn out to be JSON.
        self._key_prefix = "{"  # what is written before the next key

    @property
    def _streams(self) -> bool:
        """Whether the open parameter is surely a string, which can be sent on before it is complete."""
        return isinstance(self._current, StringNode) and not self._current.nullable

    def _next(self, text: str, at_end: bool) -> ReadResult:
        """Reads one opening tag, one value or part of one, or the end of the arguments."""
        if self._current is not None:
            end = text.find(PARAMETER_END)
            if end < 0 and (self._streams or at_end):
                used = len(text) if at_end else partial_marker_start(text, PARAMETER_END)
                return ReadResult(used, _escaped(self._markers.shown(text[:used])), False)
            if end < 0:
                return ReadResult(0, "", False)
            value = self._markers.shown(text[:end])
            written = f'{_escaped(value)}"' if self._streams else _as_json(value, self._current)
            self._current = None
            return ReadResult(end + len(PARAMETER_END), written, False)
        if opened := _PARAMETER.match(text):
            self._current = self._members.get(opened[1], AnyNode())
            written = f'{self._key_prefix}"{_escaped(opened[1])}": '
            if self._streams:
                written += '"'
            self._key_prefix = ", "
            return ReadResult(opened.end(), written, False)
        if PARAMETER_START.startswith(text) or _UNFINISHED_PARAMETER.fullmatch(text):
            return ReadResult(0, "", False)
        return ReadResult(0, "{}" if self._key_prefix == "{" else "}", True)

    def read(self, text: str, at_end: bool) -> ReadResult:
        if self._json or (self._key_prefix == "{" and text.startswith("{")):
            self._json = self._json or JsonReader()
            return self._json.read(text, at_end)
        used = 0
        written = ""
        while True:
            part = self._next(text[used:], at_end)
            used += part.used
            written += part.json
            if part.done or not part.used:
                return ReadResult(used, written, part.done)


class InputReader:
    """Wraps another reader, and returns a custom tool's one argument as plain text in place of JSON."""

    def __init__(self, arguments: Reader) -> None:
        self._arguments = arguments
        self._json = ""  # read, and not yet returned
        self._has_begun = False  # whether the argument's string has opened

    def read(self, text: str, at_end: bool) -> ReadResult:
        used, written, done = self._arguments.read(text, at_end)
        self._json += written
        if not self._has_begun and (opening := _INPUT_OPENING.match(self._json)):
            self._json = self._json[opening.end() :]
            self._has_begun = True
        whole = _WHOLE_CHARACTERS.match(self._json) if self._has_begun else None
        if not whole:
            return ReadResult(used, "", done)
        self._json = self._json[whole.end() :]
        return ReadResult(used, json.loads(f'"{whole[0]}"', strict=False), done)


def reader_for(notation: Notation, node: ObjectNode | OpaqueNode | None, markers: Markers) -> Reader:
    if notation == "tags":
        return _TagReader(node.members if isinstance(node, ObjectNode) else {}, markers)
    return _GemmaReader(markers) if notation == "gemma" else JsonReader()
