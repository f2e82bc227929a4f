"""Prompt files, as `tandem bench` and `tandem distill` read them."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from protocol.files import read_text

_FIELDS = ("prompt", "turns", "messages", "text", "content", "question", "instruction")
_SPACE = re.compile(r"\s*")


def _prompt(entry: Any) -> str | None:
    if isinstance(entry, dict):
        name = next((name for name in _FIELDS if name in entry), None)
        prompt = _prompt(entry[name]) if name else None
        if prompt and name == "instruction" and (subject := _prompt(entry.get("input"))):
            return f"{prompt}\n\n{subject}"  # the two parts of an Alpaca-style entry
        return prompt
    if isinstance(entry, list):
        turns = (turn for turn in entry if not isinstance(turn, dict) or turn.get("role", "user") == "user")
        return _prompt(next(turns, None))
    return entry if isinstance(entry, str) and entry.strip() else None


def _json_values(text: str) -> Iterator[tuple[int, Any]]:
    """Each with its line number. A value may take one line or several."""
    decoder, line, counted, end = json.JSONDecoder(), 1, 0, 0
    while (space := _SPACE.match(text, end)) and (start := space.end()) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        value, end = decoder.raw_decode(text, start)
        yield line, value


def _is_chat(entries: list[Any]) -> bool:
    return any(isinstance(entry, dict) and "role" in entry for entry in entries)


def _json_entries(text: str) -> list[tuple[str, Any]]:
    """Each with where it is. A file that is one list, and not one chat, lists its entries."""
    values = list(_json_values(text))
    if len(values) == 1 and isinstance(entries := values[0][1], list) and not _is_chat(entries):
        return [(f"entry {number}", entry) for number, entry in enumerate(entries, 1)]
    return [(f"line {line}", value) for line, value in values]


def _json_prompts(file: Path, text: str) -> Iterator[str]:
    try:
        entries = _json_entries(text)
    except json.JSONDecodeError as error:
        advice = "" if text.lstrip().startswith(("{", "[")) else " For plain lines, name the file .txt."
        raise ValueError(f"{file}, line {error.lineno}: not JSON ({error.msg}).{advice}") from None
    for where, entry in entries:
        if (prompt := _prompt(entry)) is None:
            raise ValueError(f"{file}, {where}: no text under any of {', '.join(_FIELDS)}.")
        yield prompt


def read_prompts(file: Path) -> list[str]:
    """JSON Lines or a JSON list, of which each entry's first user turn is taken; or, in .txt, one a line."""
    text = read_text(file)
    if file.suffix.lower() == ".txt":
        prompts = [line.strip() for line in text.split("\n") if line.strip()]
    else:
        prompts = list(_json_prompts(file, text))
    if not prompts:
        raise ValueError(f"{file} holds no prompts.")
    return prompts
