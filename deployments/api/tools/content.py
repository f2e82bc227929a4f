"""Applies stop strings to an answer's content, which is its text outside reasoning and tool calls."""

from collections.abc import Sequence
from typing import NamedTuple

from inference.text import StopFilter


class ContentSpan(NamedTuple):
    """A run of content, in which markers still appear as their stand-ins."""

    start: int  # the offset in the whole text that the model wrote
    text: str


class ContentFilter:
    """Releases content up to a stop string, and remembers where that content lies in the model's text."""

    def __init__(self, stops: Sequence[str] = (), include_stop: bool = False) -> None:
        self.filter = StopFilter(stops, include_stop)
        self.may_stop = True  # It is false for an echoed prompt, and before `min_tokens`.
        self.end = 0  # where the released content ends
        self._untaken: list[ContentSpan] = []
        self._ranges: list[range] = []

    def _release(self, start: int, text: str) -> str:
        self.end = start + len(text)
        if text:
            self._untaken.append(ContentSpan(start, text))
            if self._ranges and self._ranges[-1].stop == start:
                start = self._ranges.pop().start
            self._ranges.append(range(start, self.end))
        return text

    def add(self, start: int, text: str) -> str:
        """Adds the text at offset `start`, and returns what can no longer be part of a stop string."""
        start -= len(self.filter.held)
        released = self.filter.add(text) if self.may_stop else self.filter.flush() + text
        return self._release(start, released)

    def flush(self) -> str:
        return self._release(self.end, self.filter.flush())

    def take(self) -> list[ContentSpan]:
        """Returns the spans that have been released since the last call."""
        spans, self._untaken = self._untaken, []
        return spans

    def has(self, start: int, end: int) -> bool:
        """Returns whether the token at these offsets is content. An empty one need only touch content."""
        if start == end:
            return any(span.start <= start <= span.stop for span in self._ranges)
        return any(span.start < end and start < span.stop for span in self._ranges)
