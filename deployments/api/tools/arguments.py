"""Reads a call's arguments as they arrive, in any family's notation, and gives them out as JSON."""

import json
import re
from typing import NamedTuple, Protocol

from deployments.api.tools.dialects import GEMMA_QUOTE, PARAMETER_END, PARAMETER_START, Notation
from deployments.api.tools.markers import Markers
from deployments.api.tools.outline import Anything, Opaque, Outline, Record, Text

_PYTHON_WORDS = {"True": "true", "False": "false", "None": "null"}  # as Qwen's template writes these
_PARAMETER = re.compile(rf"{PARAMETER_START}([^>\n]*)>\n")
_UNFINISHED_PARAMETER = re.compile(rf"{PARAMETER_START}[^>\n]*>?")
_INPUT_OPENING = re.compile(r'\{[^:]*:\s*"')
# Of a JSON string. The first half of a surrogate pair waits for its second.
_WHOLE_CHARACTERS = re.compile(
    r'(?:[^"\\]|\\["\\/bfnrt]|\\u(?i:d[89ab]\w\w\\u\w{4}|(?!d[89ab])[0-9a-f]{4}))+'
)


class Read(NamedTuple):
    used: int  # characters
    json: str
    done: bool


class Reader(Protocol):
    def read(self, text: str, at_end: bool) -> Read:
        """Whatever it does not use is offered again."""


def undecided(text: str, marker: str) -> int:
    """Where the end of `text` may yet become `marker`."""
    starts = range(max(len(text) - len(marker) + 1, 0), len(text))
    return next((at for at in starts if marker.startswith(text[at:])), len(text))


def _escaped(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)[1:-1]


class JsonReader:
    def __init__(self) -> None:
        self._open: list[str] = []  # brackets
        self._in_string = self._after_backslash = False

    def _take(self, character: str) -> str:
        if self._in_string:
            self._in_string = self._after_backslash or character != '"'
            self._after_backslash = not self._after_backslash and character == "\\"
        elif character in "{[":
            self._open.append(character)
        elif character in "}]":
            del self._open[-1:]
        else:
            self._in_string = character == '"'
        return character

    def read(self, text: str, at_end: bool) -> Read:
        written = []
        for length, character in enumerate(text, 1):
            written.append(self._take(character))
            if character == "}" and not self._open:
                return Read(length, "".join(written), True)
        return Read(len(text), "".join(written), False)


class _GemmaReader(JsonReader):
    """JSON, but that keys may be bare, and strings may lie unescaped between two marker tokens."""

    def __init__(self, markers: Markers) -> None:
        super().__init__()
        self._markers, self._quote = markers, markers.marked(GEMMA_QUOTE)
        self._in_text = self._in_key = self._expects_key = False

    def _take(self, character: str) -> str:
        if self._in_string:
            return super()._take(character)
        if character == self._quote:
            self._in_text, self._expects_key = not self._in_text, False
            return '"'
        if self._in_text:
            return _escaped(self._markers.shown(character))
        if self._in_key:
            self._in_key = character != ":"
            return _escaped(character) if self._in_key else '": '
        if self._expects_key and character not in ' "}':
            self._in_key, self._expects_key = True, False
            return f'"{_escaped(character)}'
        super()._take(character)
        if character != " ":
            self._expects_key = character in "{," and self._open[-1:] == ["{"]
        return character


def _as_json(text: str, outline: Outline) -> str:
    if isinstance(outline, Text):
        is_null = outline.nullable and text in ("null", "None") and text not in outline.choices
        return "null" if is_null else f'"{_escaped(text)}"'
    text = _PYTHON_WORDS.get(text, text)
    try:
        json.dumps(json.loads(text), allow_nan=False)
    except (ValueError, RecursionError):
        return f'"{_escaped(text)}"'
    return text


class _TagReader:
    """Each argument lies between two tags. Only its schema says whether that is a string, or JSON."""

    def __init__(self, members: dict[str, Outline], markers: Markers) -> None:
        self._members, self._markers = members, markers
        self._current: Outline | None = None
        self._json: JsonReader | None = None
        self._before = "{"  # the next key

    @property
    def _streams(self) -> bool:
        return isinstance(self._current, Text) and not self._current.nullable

    def _next(self, text: str, at_end: bool) -> Read:
        if self._current is not None:
            end = text.find(PARAMETER_END)
            if end < 0 and (self._streams or at_end):
                used = len(text) if at_end else undecided(text, PARAMETER_END)
                return Read(used, _escaped(self._markers.shown(text[:used])), False)
            if end < 0:
                return Read(0, "", False)
            value = self._markers.shown(text[:end])
            written = f'{_escaped(value)}"' if self._streams else _as_json(value, self._current)
            self._current = None
            return Read(end + len(PARAMETER_END), written, False)
        if opened := _PARAMETER.match(text):
            self._current = self._members.get(opened[1], Anything())
            written = f'{self._before}"{_escaped(opened[1])}": ' + '"' * self._streams
            self._before = ", "
            return Read(opened.end(), written, False)
        if PARAMETER_START.startswith(text) or _UNFINISHED_PARAMETER.fullmatch(text):
            return Read(0, "", False)
        return Read(0, "{}" if self._before == "{" else "}", True)

    def read(self, text: str, at_end: bool) -> Read:
        if self._json or (self._before == "{" and text.startswith("{")):
            self._json = self._json or JsonReader()
            return self._json.read(text, at_end)
        used, written = 0, ""
        while True:
            part = self._next(text[used:], at_end)
            used, written = used + part.used, written + part.json
            if part.done or not part.used:
                return Read(used, written, part.done)


class InputReader:
    """Gives a custom tool's one argument as plain text."""

    def __init__(self, arguments: Reader) -> None:
        self._arguments, self._json, self._has_begun = arguments, "", False

    def read(self, text: str, at_end: bool) -> Read:
        used, written, done = self._arguments.read(text, at_end)
        self._json += written
        if not self._has_begun and (opening := _INPUT_OPENING.match(self._json)):
            self._json, self._has_begun = self._json[opening.end() :], True
        whole = _WHOLE_CHARACTERS.match(self._json) if self._has_begun else None
        if not whole:
            return Read(used, "", done)
        self._json = self._json[whole.end() :]
        return Read(used, json.loads(f'"{whole[0]}"', strict=False), done)


def reader_for(notation: Notation, outline: Record | Opaque | None, markers: Markers) -> Reader:
    if notation == "tags":
        return _TagReader(outline.members if isinstance(outline, Record) else {}, markers)
    return _GemmaReader(markers) if notation == "gemma" else JsonReader()
