"""Carries marker tokens, such as <tool_call>, through an answer's decoded text.

Each marker appears in the text as its stand-in, one lone surrogate, which no decoded text can hold. A marker
is therefore never confused with ordinary tokens that spell the same. It is also seen when it is a special
token, which decoding would leave out.
"""

import re
from collections.abc import Iterable, Iterator, Mapping

_FIRST_SURROGATE = 0xD800
_SURROGATE_COUNT = 2**11


class Markers:
    """The marker tokens of one answer, and the conversions between their spellings and their stand-ins."""

    def __init__(self, tokens: Mapping[str, int] | None = None, hidden: Iterable[int] = ()) -> None:
        """Takes token ids by their spelling. `hidden` tokens are dropped from any text that is shown."""
        self.tokens = dict(list((tokens or {}).items())[:_SURROGATE_COUNT])
        self.stand_ins = {
            token: chr(_FIRST_SURROGATE + index) for index, token in enumerate(self.tokens.values())
        }
        left_out = set(hidden)
        self._shown = {
            ord(self.stand_ins[token]): "" if token in left_out else spelling
            for spelling, token in self.tokens.items()
        }
        longest_first = sorted(self.tokens, key=len, reverse=True)
        alternatives = "|".join(map(re.escape, longest_first)) or "(?!)"  # "(?!)" matches nothing.
        self._spellings = re.compile(f"({alternatives})")

    def split(self, text: str) -> Iterator[str | int]:
        """Splits a text into runs of ordinary text and the ids of the markers between them."""
        for index, run in enumerate(self._spellings.split(text)):
            if run:
                yield self.tokens[run] if index % 2 else run

    def marked(self, text: str) -> str:
        """Replaces each marker's spelling by its stand-in."""
        return "".join(self.stand_ins[run] if isinstance(run, int) else run for run in self.split(text))

    def spelled(self, text: str) -> str:
        """Replaces each stand-in by its marker's spelling."""
        return text.translate(
            {ord(self.stand_ins[token]): spelling for spelling, token in self.tokens.items()}
        )

    def shown(self, text: str) -> str:
        """Returns a text as the client sees it, with hidden markers dropped and the others spelled out."""
        return text.translate(self._shown) if self._shown else text
