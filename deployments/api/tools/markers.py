"""Tokens that mean something to the gateway, such as <tool_call>, as they pass through an answer's text.

Each stands there as one lone surrogate, which no decoded text can hold. So a marker is never confused with
ordinary tokens that spell the same, and it is seen even if it is a special token, which answers leave out.
"""

import re
from collections.abc import Iterable, Iterator, Mapping

_FIRST, _MOST = 0xD800, 2**11


class Markers:
    def __init__(self, tokens: Mapping[str, int] | None = None, hidden: Iterable[int] = ()) -> None:
        """`tokens` are by their spelling. `hidden` ones are dropped if nothing takes them for a marker."""
        self.tokens = dict(list((tokens or {}).items())[:_MOST])
        self.stand_ins = {token: chr(_FIRST + index) for index, token in enumerate(self.tokens.values())}
        left_out = set(hidden)
        self._shown = {
            ord(self.stand_ins[token]): "" if token in left_out else spelling
            for spelling, token in self.tokens.items()
        }
        longest_first = sorted(self.tokens, key=len, reverse=True)
        self._spellings = re.compile(f"({'|'.join(map(re.escape, longest_first)) or '(?!)'})")

    def split(self, text: str) -> Iterator[str | int]:
        """Its runs of ordinary text, and the tokens between them."""
        for index, run in enumerate(self._spellings.split(text)):
            if run:
                yield self.tokens[run] if index % 2 else run

    def marked(self, text: str) -> str:
        return "".join(self.stand_ins[run] if isinstance(run, int) else run for run in self.split(text))

    def spelled(self, text: str) -> str:
        return text.translate(
            {ord(self.stand_ins[token]): spelling for spelling, token in self.tokens.items()}
        )

    def shown(self, text: str) -> str:
        return text.translate(self._shown) if self._shown else text
