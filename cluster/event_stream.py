"""Reads the server-sent events of an OpenAI-compatible stream, for the clients that come with Tandem."""

import json
from typing import Any


def parse_event(line: str) -> dict[str, Any] | None:
    """Returns the JSON object on one line of a stream. A comment, a blank line or the end mark gives None."""
    field, _, value = line.partition(":")
    if field != "data" or value.strip() == "[DONE]":
        return None
    event: dict[str, Any] = json.loads(value)
    return event
