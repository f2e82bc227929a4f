"""Reads the file of API keys, which has one NAME=KEY on each line."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from protocol.files import read_text

NAME_PATTERN = r"[A-Za-z0-9_@-]{1,64}"
# A key is printable ASCII, as a header must be. It may be in quotes, and a comment may follow it.
_LINE = re.compile(rf"""({NAME_PATTERN})\s*=\s*(["']?)((?:(?![,"'])[!-~])+)\2(?:\s+#.*)?""")


class KeysFile(NamedTuple):
    keys: dict[str, str]  # by name
    problems: list[str]  # Each is a sentence that names a line, and quotes none of it.


def read_keys(file: Path, others: Mapping[str, str]) -> KeysFile:
    """Returns the good lines' keys, and what is wrong with the rest. `others` are the settings' keys."""
    try:
        lines = read_text(file, errors="replace").split("\n")
    except ValueError as error:
        return KeysFile({}, [str(error)])
    keys: dict[str, str] = {}
    problems = []
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line.startswith("#"):
            continue
        if not (match := _LINE.fullmatch(line)):
            problems.append(
                f"{file}, line {number}: write one NAME=KEY, in ASCII and with no space in either."
            )
            continue
        name, _, key = match.groups()
        if name in others:
            problems.append(f"{file}, line {number}: the settings already have a key named {name}.")
        elif key in (*others.values(), *keys.values()):
            problems.append(f"{file}, line {number}: {name} has a key that is already in use.")
        else:
            if name in keys:  # Someone has added a new key, and means the old one to go.
                problems.append(f"{file}, line {number}: {name} has an earlier line too. Remove that one.")
            keys[name] = key
    if not (keys or problems or others):
        problems.append(f"{file} has no keys. Write one NAME=KEY on each line.")
    return KeysFile(keys, problems)
