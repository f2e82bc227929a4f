"""Tokens to text as they arrive, never showing half a character or part of a stop string."""

import re
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

_CONTEXT = 6  # tokens before the new ones that decide their spacing
_HELD, _MOST_HELD = 8, 64  # tokens: a character has at most 4, so more that end in U+FFFD are a run of them


@lru_cache(maxsize=8)
def special_tokens(tokenizer: Any) -> dict[int, str]:
    added = tokenizer.backend_tokenizer.get_added_tokens_decoder()
    return {token: entry.content for token, entry in added.items() if entry.special}


def _is_byte_level(tokenizer: Any) -> bool:
    return type(tokenizer.backend_tokenizer.decoder).__name__ == "ByteLevel"


def is_misread(added: str, is_trained: bool) -> bool:
    """Whether a byte-level decoder would garble this added token, as it takes the ü of Zürich for one byte.

    A token that is also in the trained vocabulary keeps its meaning there, if that is one byte or valid text.
    """
    if added.isascii() or not all(char in BYTES for char in added):
        return False
    as_bytes = bytes(BYTES[char] for char in added).decode(errors="replace")
    return not (is_trained and (len(added) == 1 or "\ufffd" not in as_bytes))


@lru_cache(maxsize=8)
def _literal_tokens(tokenizer: Any) -> dict[int, str]:
    backend = tokenizer.backend_tokenizer
    added = backend.get_added_tokens_decoder() if _is_byte_level(tokenizer) else {}
    return {
        token: entry.content
        for token, entry in added.items()
        if is_misread(entry.content, is_trained=backend.model.id_to_token(token) is not None)
    }


def decode(tokenizer: Any, tokens: Sequence[int], skip_special: bool = True) -> str:
    backend, literal = tokenizer.backend_tokenizer, _literal_tokens(tokenizer)
    if literal.keys().isdisjoint(tokens):
        return str(backend.decode(tokens, skip_special_tokens=skip_special))
    skipped = special_tokens(tokenizer) if skip_special else {}
    pieces = (token_bytes(tokenizer, token) for token in tokens if token not in skipped)
    return b"".join(pieces).decode(errors="replace")


class Detokenizer:
    """Leaves out special tokens. Each token takes a bounded time."""

    def __init__(self, tokenizer: Any, before: Sequence[int] = ()) -> None:
        self._backend, self._special = tokenizer.backend_tokenizer, special_tokens(tokenizer)
        self._decode = partial(decode, tokenizer)
        # `_tokens[:_shown]` is context, which decodes to `_prefix`. The rest is held back.
        self._tokens = list(before[-_CONTEXT:])
        self._shown = len(self._tokens)
        self._prefix: str = self._decode(self._tokens)
        if self._prefix.endswith("\ufffd"):  # the prompt ends inside a character
            self._tokens, self._shown, self._prefix = [], 0, ""

    def add(self, token: int) -> str:
        if token in self._special or self._backend.id_to_token(token) is None:
            return ""
        self._tokens.append(token)
        text: str = self._decode(self._tokens)
        held = len(self._tokens) - self._shown
        if not text.endswith("\ufffd") or held > _MOST_HELD:
            return self._advance(text)
        return self._let_out_all_but_the_end(text) if held > _HELD else ""

    def extend(self, tokens: list[int]) -> str:
        """What `add` would give for them all. Whole characters take only one call of the tokenizer."""
        text: str = self._decode(self._tokens + tokens)
        if text.find("\ufffd", len(self._prefix)) >= 0 or len(text) == len(self._prefix):
            return "".join(map(self.add, tokens))
        self._tokens += tokens
        return self._advance(text)

    def flush(self) -> str:
        return self._advance(self._decode(self._tokens))

    def _let_out_all_but_the_end(self, text: str) -> str:
        """Up to a recent token that begins a character."""
        for cut in range(len(self._tokens) - 1, len(self._tokens) - _HELD, -1):
            start, end = self._decode(self._tokens[:cut]), self._tokens[cut:]
            if start + self._decode(end) == text:
                new = start[len(self._prefix) :]
                self._tokens, self._shown, self._prefix = end, 0, ""
                return str(new)
        return ""

    def _advance(self, text: str) -> str:
        new = text[len(self._prefix) :]
        if new:
            self._tokens = self._tokens[self._shown :]
            self._shown, self._prefix = len(self._tokens), self._decode(self._tokens)
        return new


class StopFilter:
    """Passes text through until a stop string is complete, holding back what may become one."""

    def __init__(self, stops: Sequence[str], inclusive: bool = False) -> None:
        """If `inclusive`, the stop string is let through too."""
        self._stops, self._inclusive, self.held = stops, inclusive, ""
        self.stopped = False
        self.stop: str | None = None  # the one that was met

    def add(self, new: str) -> str:
        text = self.held + new
        found = [(at + len(stop), at) for stop in self._stops if (at := text.find(stop)) >= 0]
        if found:  # the stop that ends first, so that the way text was split into tokens is moot
            end, start = min(found)
            self.stopped, self.stop, self.held = True, text[start:end], ""
            return text[: end if self._inclusive else start]
        starts = (at for at in range(len(text)) if any(s.startswith(text[at:]) for s in self._stops))
        safe = next(starts, len(text)) if self._stops else len(text)
        self.held = text[safe:]
        return text[:safe]

    def flush(self) -> str:
        held, self.held = self.held, ""
        return held


def _byte_alphabet() -> dict[str, int]:
    """Byte-level BPE spells printable bytes as themselves, and the rest from U+0100 up."""
    printable = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
    others = (byte for byte in range(256) if byte not in printable)
    return {chr(byte): byte for byte in printable} | {chr(256 + i): b for i, b in enumerate(others)}


BYTES = _byte_alphabet()


def token_bytes(tokenizer: Any, token: int) -> bytes:
    """What a token stands for, which may be part of a character."""
    if literal := _literal_tokens(tokenizer).get(token):
        return literal.encode()
    piece: str = tokenizer.backend_tokenizer.id_to_token(token) or ""
    if _is_byte_level(tokenizer) and all(char in BYTES for char in piece):
        return bytes(BYTES[char] for char in piece)
    if re.fullmatch("<0x[0-9A-F]{2}>", piece):
        return bytes.fromhex(piece[3:5])
    return piece.replace("▁", " ").encode()
