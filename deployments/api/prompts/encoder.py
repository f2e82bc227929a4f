"""Tokenises text. A control token's spelling can be kept as plain text, so that a user can't forge a turn."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any

from tokenizers import Encoding

from deployments.api.tools.dialects import CALL_FORMATS, REASONING_FORMATS
from deployments.api.tools.markers import Markers
from inference.text import special_tokens

# This lone surrogate is put inside a control token's spelling, and passes through the chat template.
# No valid text holds it, so a client can't write it.
_ESCAPE = "\udfff"
_PIECE = 2**14  # A long text's tokens are counted in pieces of this many characters.
_FEW_PIECES = 8  # A text of no more pieces than this is simply tokenised whole.
_CUT_TOKENS = 32  # Cutting a text adds fewer tokens than this.
# A token belongs to some format of calls or reasoning if its spelling occurs in this text.
_FORMAT_TEXT = repr((CALL_FORMATS, REASONING_FORMATS))


class Encoder:
    """Wraps a tokenizer for the gateway. Its methods raise UnicodeError for text with lone surrogates."""

    def __init__(self, tokenizer: Any) -> None:
        self._backend = tokenizer.backend_tokenizer
        self.special = special_tokens(tokenizer)
        self._backend.no_truncation()
        self._backend.no_padding()
        templates = tokenizer.chat_template or ""
        self.template: str = "".join(templates.values()) if isinstance(templates, dict) else templates
        added = {entry.content: token for token, entry in self._backend.get_added_tokens_decoder().items()}
        tags = {spelling: token for spelling, token in added.items() if spelling.startswith(("<", "["))}
        self._format_tokens = {
            spelling: token for spelling, token in tags.items() if spelling in _FORMAT_TEXT
        }
        # The control tokens are the special tokens, and the added tags that the chat template writes.
        self._control = {
            *self.special,
            *(token for spelling, token in tags.items() if spelling in self.template),
        }
        self._first_characters = {
            spelling.strip()[:1] for spelling, token in added.items() if token in self._control
        }

    def surely_exceeds(self, text: str, max_length: int) -> bool:
        """Returns True if a long text is certain to have over `max_length` tokens.

        It counts a piece at a time, and stops as soon as it knows. False does not mean that the text fits.
        """
        if len(text) <= _FEW_PIECES * _PIECE:
            return False
        count = 0
        for start in range(0, len(text), _PIECE):
            piece = text[start : start + _PIECE].replace(_ESCAPE, "")
            count += len(self._encoding(piece)) - _CUT_TOKENS
            if count > max_length:
                return True
        return False

    def _encoding(self, text: str, add_special_tokens: bool = False) -> Encoding:
        text.encode()  # This raises UnicodeError for a lone surrogate.
        # The batch call releases the GIL, so other streams keep moving.
        encoding: Encoding = self._backend.encode_batch([text], add_special_tokens=add_special_tokens)[0]
        return encoding

    def encode(self, text: str, add_special_tokens: bool = False) -> list[int]:
        return list(self._encoding(text, add_special_tokens).ids)

    def escape_control_tokens(self, text: str) -> str:
        """Marks the control tokens in a text, so that `encode_chat` treats them as plain text."""
        if text.isascii() and not any(first in text for first in self._first_characters):
            return text
        encoding = self._encoding(text)
        spans = (
            span for token, span in zip(encoding.ids, encoding.offsets, strict=True) if token in self._control
        )
        cuts = [0, *((start + end + 1) // 2 for start, end in spans), len(text)]
        return _ESCAPE.join(text[start:end] for start, end in pairwise(cuts))

    def _encode_as_text(self, text: str) -> list[int]:
        """Tokenises a text without recognising any added token."""
        backend = self._backend
        text = backend.normalizer.normalize_str(text) if backend.normalizer else text
        words = backend.pre_tokenizer.pre_tokenize_str(text) if backend.pre_tokenizer else [(text, None)]
        return [token.id for word, _ in words for token in backend.model.tokenize(word)]

    def encode_chat(self, escaped_text: str) -> list[int]:
        """Tokenises a rendered chat.

        A segment between two real control tokens is encoded again, as plain text, if it holds an escaped one.
        """
        runs = escaped_text.split(_ESCAPE)
        text = "".join(runs)
        escapes = list(accumulate(map(len, runs[:-1])))  # their offsets in `text`
        encoding = self._encoding(text)
        if not escapes:
            return list(encoding.ids)

        def has_escape(start: int, end: int) -> bool:
            return bisect_left(escapes, start + 1) < bisect_left(escapes, end + 1)

        def resolve(segment: list[int], start: int, end: int) -> list[int]:
            return self._encode_as_text(text[start:end]) if has_escape(start, end) else segment

        tokens: list[int] = []
        segment: list[int] = []
        segment_start = 0
        for token, (start, end) in zip(encoding.ids, encoding.offsets, strict=True):
            if token in self._control and not has_escape(start, end):
                tokens += resolve(segment, segment_start, start)
                tokens.append(token)
                segment = []
                segment_start = end
            else:
                segment.append(token)
        return tokens + resolve(segment, segment_start, len(text))

    def markers(self, with_formats: bool, stops: Iterable[str], show_special: bool) -> Markers:
        """Returns the tokens to watch for in one answer.

        Those are the special tokens that occur in a stop string, and if `with_formats` is set, the tokens
        that mark tool calls and reasoning.
        """
        stop_text = "\0".join(stops)
        in_stops = {
            spelling: token for token, spelling in self.special.items() if stop_text and spelling in stop_text
        }
        format_tokens = self._format_tokens if with_formats else {}
        return Markers(format_tokens | in_stops, hidden=() if show_special else self.special)
