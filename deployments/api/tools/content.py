"""An answer's content: its text outside reasoning and tool calls. Stop strings apply only there."""

from collections.abc import Sequence
from typing import NamedTuple

from inference.text import StopFilter


class Span(NamedTuple):
    """Some of the content, with markers as their stand-ins."""

    start: int  # in the whole text that the model wrote
    text: str


class Content:
    """Lets the content out up to a stop string, and remembers where it lies in the model's text."""

    def __init__(self, stops: Sequence[str] = (), include_stop: bool = False) -> None:
        self.filter = StopFilter(stops, include_stop)
        self.may_stop = True
        self.end = 0  # of what has been let out
        self._untaken: list[Span] = []
        self._ranges: list[range] = []

    def _let_out(self, start: int, text: str) -> str:
        self.end = start + len(text)
        if text:
            self._untaken.append(Span(start, text))
            if self._ranges and self._ranges[-1].stop == start:
                start = self._ranges.pop().start
            self._ranges.append(range(start, self.end))
        return text

    def add(self, start: int, text: str) -> str:
        """Returns the text that is safe to send. What may become a stop string is held back."""
        start -= len(self.filter.held)
        return self._let_out(start, self.filter.add(text) if self.may_stop else self.filter.flush() + text)

    def flush(self) -> str:
        return self._let_out(self.end, self.filter.flush())

    def take(self) -> list[Span]:
        spans, self._untaken = self._untaken, []
        return spans

    def has(self, start: int, end: int) -> bool:
        """Whether the token at these characters is content. A token with no text need only touch it."""
        if start == end:
            return any(each.start <= start <= each.stop for each in self._ranges)
        return any(each.start < end and start < each.stop for each in self._ranges)
