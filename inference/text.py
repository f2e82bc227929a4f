"""Tokens to text as they arrive, never showing half a character or part of a stop string."""

import re
from collections.abc import Sequence
from typing import Any

_CONTEXT = 6  # tokens before the new ones that decide their spacing


class Detokenizer:
    def __init__(self, tokenizer: Any, before: Sequence[int] = ()) -> None:
        self._decode = tokenizer.backend_tokenizer.decode
        # `_tokens[:_shown]` is context, which decodes to `_prefix`. The rest is held back.
        self._tokens = list(before[-_CONTEXT:])
        self._shown = len(self._tokens)
        self._prefix: str = self._decode(self._tokens)
        if self._prefix.endswith("\ufffd"):  # the prompt ends inside a character
            self._tokens, self._shown, self._prefix = [], 0, ""

    def add(self, token: int) -> str:
        self._tokens.append(token)
        text: str = self._decode(self._tokens)
        return "" if text.endswith("\ufffd") else self._advance(text)

    def flush(self) -> str:
        return self._advance(self._decode(self._tokens))

    def _advance(self, text: str) -> str:
        new = text[len(self._prefix) :]
        if new:
            self._tokens = self._tokens[self._shown :]
            self._shown, self._prefix = len(self._tokens), self._decode(self._tokens)
        return new


class StopFilter:
    """Passes text through until a stop string is complete, holding back what may become one."""

    def __init__(self, stops: Sequence[str]) -> None:
        self._stops, self._held = stops, ""
        self.stopped = False

    def add(self, new: str) -> str:
        text = self._held + new
        found = [(at + len(stop), at) for stop in self._stops if (at := text.find(stop)) >= 0]
        if found:  # the stop that ends first, so that the way text was split into tokens is moot
            self.stopped, self._held = True, ""
            return text[: min(found)[1]]
        starts = (at for at in range(len(text)) if any(s.startswith(text[at:]) for s in self._stops))
        safe = next(starts, len(text)) if self._stops else len(text)
        self._held = text[safe:]
        return text[:safe]

    def flush(self) -> str:
        held, self._held = self._held, ""
        return held


def _byte_alphabet() -> dict[str, int]:
    """Byte-level BPE spells printable bytes as themselves, and the rest from U+0100 up."""
    printable = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
    others = (byte for byte in range(256) if byte not in printable)
    return {chr(byte): byte for byte in printable} | {chr(256 + i): b for i, b in enumerate(others)}


_BYTES = _byte_alphabet()


def token_bytes(tokenizer: Any, token: int) -> bytes:
    """What a token stands for, which may be part of a character."""
    backend = tokenizer.backend_tokenizer
    piece: str = backend.id_to_token(token) or ""
    if type(backend.decoder).__name__ == "ByteLevel" and all(char in _BYTES for char in piece):
        return bytes(_BYTES[char] for char in piece)
    if re.fullmatch("<0x[0-9A-F]{2}>", piece):
        return bytes.fromhex(piece[3:5])
    return piece.replace("▁", " ").encode()
