"""The lines of the doctor's report, which must be safe to paste."""

import re
from typing import Literal, NamedTuple

_FOLDERS = re.compile(r"(?<![\w.])(?:~|\.{0,2})(?:/[^/\n:'\"]+)+/(?=[^/\s])")
# This matches IPv4 and IPv6 addresses, URLs, and Hugging Face tokens.
_ADDRESSES = re.compile(r"\b\d{1,3}(?:\.\d{1,3}){3}\b|\[[0-9a-f:]*:[0-9a-f:]+\]|\w+://\S+|\bhf_\w+")

Subject = Literal[
    "software", "models", "nodes", "verify", "head", "draft", "link", "drafts", "second", "advice"
]
Basis = Literal["measured", "simulated"]


class Finding(NamedTuple):
    """One line of the report."""

    subject: Subject
    text: str
    ok: bool = True
    basis: Basis | None = None  # where its figures come from, if it has any


def redacted(text: str, secrets: list[str]) -> str:
    """Returns the text without folders, addresses or any of the `secrets`, such as host names and keys."""
    for secret in filter(None, secrets):
        text = re.sub(rf"(?<![\w-]){re.escape(secret)}(?![\w-])", "…", text)
    return _FOLDERS.sub("…/", _ADDRESSES.sub("…", text))
