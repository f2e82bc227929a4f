"""Turns tokens into text as they arrive, never showing half a character or part of a stop string."""

import re
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

_CONTEXT = 6  # this many tokens before the new ones are decoded with them, because they decide the spacing
# Text that ends in U+FFFD may end inside a character, so it is held back. A character takes at most 4 tokens,
# so a longer wait means a run of invalid bytes. Beyond `_PARTIAL_FLUSH_AFTER` tokens, all but the end of the
# run is released, and beyond `_FLUSH_AFTER` tokens all of it is.
_PARTIAL_FLUSH_AFTER = 8
_FLUSH_AFTER = 64


@lru_cache(maxsize=8)
def special_tokens(tokenizer: Any) -> dict[int, str]:
    added = tokenizer.backend_tokenizer.get_added_tokens_decoder()
    return {token: entry.content for token, entry in added.items() if entry.special}


def _is_byte_level(tokenizer: Any) -> bool:
    return type(tokenizer.backend_tokenizer.decoder).__name__ == "ByteLevel"


def is_misread(added: str, is_trained: bool) -> bool:
    """Returns whether a byte-level decoder would garble an added token.

    Such a decoder takes the ü of Zürich, for example, as the spelling of one byte. A token that is also in
    the trained vocabulary keeps its meaning there, if that meaning is one byte or valid text.
    """
    if added.isascii() or not all(char in BYTES for char in added):
        return False
    as_bytes = bytes(BYTES[char] for char in added).decode(errors="replace")
    return not (is_trained and (len(added) == 1 or "\ufffd" not in as_bytes))


@lru_cache(maxsize=8)
def _literal_tokens(tokenizer: Any) -> dict[int, str]:
    """Returns the text of each added token that the tokenizer's own decoder would garble."""
    backend = tokenizer.backend_tokenizer
    added = backend.get_added_tokens_decoder() if _is_byte_level(tokenizer) else {}
    return {
        token: entry.content
        for token, entry in added.items()
        if is_misread(entry.content, is_trained=backend.model.id_to_token(token) is not None)
    }


def decode(tokenizer: Any, tokens: Sequence[int], skip_special: bool = True) -> str:
    """Decodes tokens as the tokenizer does, except that added tokens always give their own text."""
    backend = tokenizer.backend_tokenizer
    literal = _literal_tokens(tokenizer)
    if literal.keys().isdisjoint(tokens):
        return str(backend.decode(tokens, skip_special_tokens=skip_special))
    skipped = special_tokens(tokenizer) if skip_special else {}
    pieces = (token_bytes(tokenizer, token) for token in tokens if token not in skipped)
    return b"".join(pieces).decode(errors="replace")


class Detokenizer:
    """Decodes one answer incrementally, leaving out special tokens. Each token takes a bounded time."""

    def __init__(self, tokenizer: Any, before: Sequence[int] = ()) -> None:
        """`before` holds the prompt's tokens, which decide whether the answer begins with a space."""
        self._backend = tokenizer.backend_tokenizer
        self._special = special_tokens(tokenizer)
        # Few tokenizers need the correction in `decode`, and its check would cost something for each token.
        self._decode = partial(decode, tokenizer) if _literal_tokens(tokenizer) else self._backend.decode
        # `_tokens[:_shown]` is context, which decodes to `_prefix`. The rest is held back.
        self._tokens = list(before[-_CONTEXT:])
        self._shown = len(self._tokens)
        self._prefix: str = self._decode(self._tokens)
        if self._prefix.endswith("\ufffd"):  # the prompt ends inside a character
            self._restart(held=[])

    def add(self, token: int) -> str:
        """Returns the text that this token completes, which may be empty."""
        if token in self._special or self._backend.id_to_token(token) is None:
            return ""
        self._tokens.append(token)
        text: str = self._decode(self._tokens)
        held = len(self._tokens) - self._shown
        if not text.endswith("\ufffd") or held > _FLUSH_AFTER:
            return self._advance(text)
        return self._flush_partly(text) if held > _PARTIAL_FLUSH_AFTER else ""

    def extend(self, tokens: list[int]) -> str:
        """Returns what `add` would for all these tokens. Whole characters take only one decoding call."""
        text: str = self._decode(self._tokens + tokens)
        if text.find("\ufffd", len(self._prefix)) >= 0 or len(text) == len(self._prefix):
            return "".join(map(self.add, tokens))
        self._tokens += tokens
        return self._advance(text)

    def flush(self) -> str:
        """Returns the text that is still held back. Call this when the answer ends."""
        return self._advance(self._decode(self._tokens))

    def _restart(self, held: list[int]) -> None:
        """Drops the context, and keeps only tokens that have not been shown."""
        self._tokens = held
        self._shown = 0
        self._prefix = ""

    def _flush_partly(self, text: str) -> str:
        """Releases the held text up to a recent token that begins a character, if there is one."""
        for cut in range(len(self._tokens) - 1, len(self._tokens) - _PARTIAL_FLUSH_AFTER, -1):
            text_before_cut: str = self._decode(self._tokens[:cut])
            tokens_after_cut = self._tokens[cut:]
            if text_before_cut + self._decode(tokens_after_cut) == text:
                new = text_before_cut[len(self._prefix) :]
                self._restart(held=tokens_after_cut)
                return new
        return ""

    def _advance(self, text: str) -> str:
        """Returns the part of `text` that has not been shown, and makes its tokens the new context."""
        new = text[len(self._prefix) :]
        if new:
            self._tokens = self._tokens[self._shown :]
            self._shown = len(self._tokens)
            self._prefix = self._decode(self._tokens)
        return new


class StopFilter:
    """Passes text through until a stop string is complete, holding back what may become one."""

    def __init__(self, stops: Sequence[str], inclusive: bool = False) -> None:
        """If `inclusive`, the stop string is passed through too."""
        self._stops = stops
        self._inclusive = inclusive
        self.held = ""
        self.stopped = False
        self.stop: str | None = None  # the stop string that ended the text

    def add(self, new: str) -> str:
        """Takes more text, and returns the part that is now safe to show."""
        text = self.held + new
        matches = [(start + len(stop), start) for stop in self._stops if (start := text.find(stop)) >= 0]
        if matches:
            # The stop string that ends first wins, so the result doesn't depend on how the text was split.
            end, start = min(matches)
            self.stopped = True
            self.stop = text[start:end]
            self.held = ""
            return text[:end] if self._inclusive else text[:start]
        safe_length = self._safe_length(text)
        self.held = text[safe_length:]
        return text[:safe_length]

    def _safe_length(self, text: str) -> int:
        """Returns the length of `text` without its longest ending that could begin a stop string."""
        if self._stops:
            for start in range(len(text)):
                if any(stop.startswith(text[start:]) for stop in self._stops):
                    return start
        return len(text)

    def flush(self) -> str:
        """Returns the text that is still held back. Call this when the answer ends."""
        held, self.held = self.held, ""
        return held


def _byte_alphabet() -> dict[str, int]:
    """Returns the byte that each character of a byte-level BPE token stands for.

    Printable bytes are spelled as themselves, and the rest as the characters from U+0100 up.
    """
    printable = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
    others = (byte for byte in range(256) if byte not in printable)
    return {chr(byte): byte for byte in printable} | {
        chr(code): byte for code, byte in enumerate(others, 256)
    }


BYTES = _byte_alphabet()


def token_bytes(tokenizer: Any, token: int) -> bytes:
    """Returns the bytes that a token stands for, which may be part of a character."""
    if literal := _literal_tokens(tokenizer).get(token):
        return literal.encode()
    piece: str = tokenizer.backend_tokenizer.id_to_token(token) or ""
    if _is_byte_level(tokenizer) and all(char in BYTES for char in piece):
        return bytes(BYTES[char] for char in piece)
    if re.fullmatch("<0x[0-9A-F]{2}>", piece):
        return bytes.fromhex(piece[3:5])
    return piece.replace("▁", " ").encode()
