"""The vocabularies of a verifier and of a draft model with another tokenizer, as bytes.

llguidance does the tokenising, because it takes bytes that end within a character, and a guest has it.
"""

import re
from bisect import bisect_left
from functools import lru_cache
from itertools import accumulate

import numpy as np
from llguidance import LLTokenizer

from inference.kernels.compiling import Array
from inference.models.translation import Translation

END_OF_TURN = b"\xff"  # This spells the draft model's end tokens. No UTF-8 text has this byte.
_CACHED_TEXTS = 2**14


def _any_of(strings: list[str]) -> bytes:
    """Returns a pattern that matches the longest of these strings."""
    return b"|".join(re.escape(text.encode()) for text in sorted(strings, key=len, reverse=True)) or b"(?!)"


class Vocabularies:
    """Converts text to either model's tokens, and either model's tokens to text."""

    def __init__(self, verifier: LLTokenizer, draft: LLTokenizer, translation: Translation) -> None:
        self.translation = translation
        self._verifier = verifier
        self._draft = draft
        # A control token other than an end token has no text, and so is never proposed.
        self.spellings = [
            b"" if draft.is_special_token(token) else draft.decode_bytes([token])
            for token in range(translation.draft_width)
        ]
        for token in translation.draft_end_tokens:
            self.spellings[token] = END_OF_TURN
        order = sorted(range(len(self.spellings)), key=self.spellings.__getitem__)
        self._sorted_spellings = [self.spellings[token] for token in order]
        self._ranks = np.argsort(order)
        self._controls = re.compile(_any_of(translation.control_tokens))
        self.next_tokens = lru_cache(_CACHED_TEXTS)(self._next_tokens)

    def verifier_text(self, tokens: list[int]) -> bytes:
        return self._verifier.decode_bytes(tokens)

    def _verifier_tokens(self, text: bytes) -> list[int]:
        return self._verifier.tokenize_bytes(text)

    def _next_tokens(self, last: int | None, text: bytes) -> list[int]:
        """Returns the verifier's tokens for a text that follows its token `last`.

        The list is empty if the verifier would not have written `last` before this text, as the two merge.
        """
        text, has_ended, _ = text.partition(END_OF_TURN)
        before = b"" if last is None else self.verifier_text([last])
        if before and self._verifier_tokens(before) == [last]:
            first, *tokens = self._verifier_tokens(before + text)
            if first != last:
                return []
        else:
            tokens = self._verifier_tokens(text)
        return [*tokens, self.translation.end_token] if has_ended else tokens

    def draft_tokens(self, text: bytes, offset: int = 0) -> tuple[list[int], list[int]]:
        """Returns the draft model's tokens for a text that begins at `offset`, and where each one ends.

        If the tokenizer drops or normalises some bytes, the offsets are only close, except for the last.
        """
        tokens = [token for token in self._draft.tokenize_bytes(text) if token < len(self.spellings)]
        sizes = (len(self._draft.decode_bytes([token])) for token in tokens[:-1])
        ends = [offset + min(end, len(text)) for end in accumulate(sizes)]
        return tokens, [*ends, offset + len(text)] if tokens else []

    def _ranks_beginning_with(self, prefix: bytes) -> range:
        first = bisect_left(self._sorted_spellings, prefix)
        return range(first, bisect_left(self._sorted_spellings, prefix + END_OF_TURN, first))

    def can_grow(self, token: int) -> bool:
        """Returns whether a longer token of the draft model begins with this one's text."""
        return bool(self.spellings[token]) and len(self._ranks_beginning_with(self.spellings[token])) > 1

    def begin_with(self, tokens: Array, prefix: bytes) -> Array:
        """Returns whether each of the draft model's `tokens` begins with this text."""
        wanted, ranks = self._ranks_beginning_with(prefix), self._ranks[tokens]
        return np.asarray((ranks >= wanted.start) & (ranks < wanted.stop))

    def reframe(self, prompt: bytes) -> tuple[list[int], bytes]:
        """Puts a verifier's prompt into the draft model's own chat template.

        Returns the draft's tokens up to the text of the last turn, and that text, which the answer continues.
        """
        markers, frame = self.translation.markers, self.translation.frame
        pieces = re.split(b"(%s)" % _any_of(markers.user + markers.assistant), prompt) if markers else []
        if not (markers and frame and len(pieces) > 1):
            return list(self.translation.text_start), self._controls.sub(b"", prompt)

        header, *turns = (self._controls.sub(b"", text) for text in pieces[::2])
        boilerplate = {line.encode() for line in markers.header_lines}
        system = b"\n".join(line for line in header.splitlines() if line not in boilerplate).strip()
        tokens = [*frame.start]
        if system:
            tokens = [*frame.before_system, *self.draft_tokens(system)[0], *frame.after_system]
        for index, (marker, text) in enumerate(zip(pieces[1::2], turns, strict=True)):
            if marker.decode() in markers.assistant:
                tokens += frame.before_assistant
            elif index:
                tokens += frame.before_user
            if index < len(turns) - 1:
                tokens += self.draft_tokens(text)[0]
        return tokens, turns[-1]
