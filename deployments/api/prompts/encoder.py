"""Text to tokens. It can keep a control token's spelling as text, so that a user can't forge a turn."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any

from tokenizers import Encoding

from deployments.api.tools.dialects import CALL_FORMATS, REASONING_FORMATS
from deployments.api.tools.markers import Markers
from inference.text import special_tokens

# It goes inside a spelling, through the template. No valid text has it, so nobody else can write it.
_DISARMED = "\udfff"
_PIECE, _FEW_PIECES = 2**14, 8  # characters; a text of so few is tokenised whole
_CUT_TOKENS = 32  # more than a cut can add
_FORMAT_TEXT = repr((CALL_FORMATS, REASONING_FORMATS))


class Encoder:
    """Its methods raise UnicodeError for text with lone surrogates."""

    def __init__(self, tokenizer: Any) -> None:
        self._backend, self.special = tokenizer.backend_tokenizer, special_tokens(tokenizer)
        self._backend.no_truncation()
        self._backend.no_padding()
        templates = tokenizer.chat_template or ""
        self.template: str = "".join(templates.values()) if isinstance(templates, dict) else templates
        added = {entry.content: token for token, entry in self._backend.get_added_tokens_decoder().items()}
        tags = {spelling: token for spelling, token in added.items() if spelling.startswith(("<", "["))}
        self._format_tokens = {
            spelling: token for spelling, token in tags.items() if spelling in _FORMAT_TEXT
        }
        self._control = {
            *self.special,
            *(token for spelling, token in tags.items() if spelling in self.template),
        }
        self._first_characters = {
            spelling.strip()[:1] for spelling, token in added.items() if token in self._control
        }

    def surely_exceeds(self, text: str, most: int) -> bool:
        """Whether it has more tokens than that. It counts a piece at a time, and stops once it knows."""
        count = 0
        for start in range(0, len(text) if len(text) > _FEW_PIECES * _PIECE else 0, _PIECE):
            count += len(self._encoding(text[start : start + _PIECE].replace(_DISARMED, ""))) - _CUT_TOKENS
            if count > most:
                return True
        return False

    def _encoding(self, text: str, add_special_tokens: bool = False) -> Encoding:
        text.encode()
        # The batch call lets go of the GIL, so other streams keep moving.
        encoding: Encoding = self._backend.encode_batch([text], add_special_tokens=add_special_tokens)[0]
        return encoding

    def encode(self, text: str, add_special_tokens: bool = False) -> list[int]:
        return list(self._encoding(text, add_special_tokens).ids)

    def disarmed(self, text: str) -> str:
        """Marked, so that `encode_chat` takes any control tokens in it for text."""
        if text.isascii() and not any(first in text for first in self._first_characters):
            return text
        encoding = self._encoding(text)
        spans = (
            span for token, span in zip(encoding.ids, encoding.offsets, strict=True) if token in self._control
        )
        cuts = [0, *((start + end + 1) // 2 for start, end in spans), len(text)]
        return _DISARMED.join(text[start:end] for start, end in pairwise(cuts))

    def as_text(self, text: str) -> list[int]:
        """With no added tokens at all."""
        backend = self._backend
        text = backend.normalizer.normalize_str(text) if backend.normalizer else text
        words = backend.pre_tokenizer.pre_tokenize_str(text) if backend.pre_tokenizer else [(text, None)]
        return [token.id for word, _ in words for token in backend.model.tokenize(word)]

    def encode_chat(self, marked: str) -> list[int]:
        """A stretch between true control tokens that holds a disarmed one is encoded anew, as text."""
        runs = marked.split(_DISARMED)
        text, marks = "".join(runs), list(accumulate(map(len, runs[:-1])))
        encoding = self._encoding(text)
        if not marks:
            return list(encoding.ids)

        def is_marked(start: int, end: int) -> bool:
            return bisect_left(marks, start + 1) < bisect_left(marks, end + 1)

        tokens: list[int] = []
        stretch: list[int] = []
        stretch_start = 0
        for token, (start, end) in zip(encoding.ids, encoding.offsets, strict=True):
            if token in self._control and not is_marked(start, end):
                tokens += (
                    self.as_text(text[stretch_start:start]) if is_marked(stretch_start, start) else stretch
                )
                tokens.append(token)
                stretch, stretch_start = [], end
            else:
                stretch.append(token)
        return tokens + (
            self.as_text(text[stretch_start:]) if is_marked(stretch_start, len(text)) else stretch
        )

    def markers(self, with_formats: bool, stops: Iterable[str], show_special: bool) -> Markers:
        """The tokens that one answer must be watched for. A stop string may hold a special one."""
        stop_text = "\0".join(stops)
        in_stops = {
            spelling: token for token, spelling in self.special.items() if stop_text and spelling in stop_text
        }
        return Markers(
            (self._format_tokens if with_formats else {}) | in_stops, () if show_special else self.special
        )
