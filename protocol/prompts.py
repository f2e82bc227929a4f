"""Prompt files, as `tandem bench` and `tandem distill` read them."""

import json
from pathlib import Path
from typing import Any

from protocol.files import read_text

_FIELDS = ("prompt", "turns", "messages", "text", "content", "question", "instruction")


def _prompt(entry: Any) -> str | None:
    if isinstance(entry, dict):
        return next((_prompt(entry[name]) for name in _FIELDS if name in entry), None)
    if isinstance(entry, list):
        turns = (turn for turn in entry if not isinstance(turn, dict) or turn.get("role", "user") == "user")
        return _prompt(next(turns, None))
    return entry if isinstance(entry, str) and entry.strip() else None


def read_prompts(file: Path) -> list[str]:
    """JSON Lines, of which each entry's first user turn is taken; or, in .txt, a prompt a line."""
    prompts = []
    for number, line in enumerate(read_text(file).split("\n"), 1):
        if not (line := line.strip()):
            continue
        try:
            prompt = line if file.suffix.lower() == ".txt" else _prompt(json.loads(line))
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{file}, line {number}: not JSON ({error.msg}). For plain lines, name the file .txt."
            ) from None
        if prompt is None:
            raise ValueError(f"{file}, line {number}: no text under any of {', '.join(_FIELDS)}.")
        prompts.append(prompt)
    if not prompts:
        raise ValueError(f"{file} holds no prompts.")
    return prompts
