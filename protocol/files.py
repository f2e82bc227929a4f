"""Text files as editors and spreadsheets save them."""

import json
import re
from pathlib import Path

_BINARY = re.compile(r"[\0-\x08]")  # no text has these, but UTF-16 does when it is read as UTF-8


def read_text(file: Path, errors: str = "strict") -> str:
    """Reads UTF-8, or UTF-16 or UTF-32 where the file shows it. Line ends become "\\n".

    The encoding is not guessed from the text, because guessers take short files such as "Café?" for Chinese.
    """
    advice = "Save it as UTF-8."
    try:
        content = file.read_bytes()
        text = content.decode(json.detect_encoding(content), errors)
    except OSError as error:
        raise ValueError(f"{file} can't be read: {error.strerror}.") from error
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise ValueError(f"{file}, line {line}: this is not UTF-8 or UTF-16. {advice}") from error
    if _BINARY.search(text):
        raise ValueError(f"{file} holds control characters, so it is not text in UTF-8. {advice}")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
