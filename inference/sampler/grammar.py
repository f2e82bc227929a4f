"""Grammars, on llguidance. A grammar's mask is part of the verifier's distribution.

A mask follows from the grammar and the output alone. So like KV, a matcher is only a cache of the history:
any stage can rebuild it, and drafts, forks, preemption and restarts change nothing.
"""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from threading import Lock
from typing import Any

import msgspec
import numpy as np
from cachetools import LRUCache
from llguidance import LLMatcher, LLParserLimits, LLTokenizer

from inference.text import BYTES, is_misread
from protocol.messages import Sampling, common_prefix_length

_COMPILERS = 4  # threads. llguidance lets go of the GIL while it compiles
_KEPT = 16  # compiled grammars: an agent sends the same each turn
_LONGEST_REASON = 400  # characters. llguidance goes on to quote the grammar
_NOISE = re.compile(
    r"\Aat \d+\(\d+\): (failed to compile JSON schema: )?|\n\s*\d+ \|.*|<non-verbose>", re.DOTALL
)
# Masks are computed within a pass that other sequences share. Most take well under a millisecond of CPU.
_SLOW_MASK_S = 0.002  # on average: its drafts are then not followed
_ALLOWED_S, _MOST_SAVED_S = 0.01, 0.25  # a mask may take this on average, and this much more in a burst
_CALL_BUDGET_S = 0.1  # for all the slow masks of one call, which is as long as a chunk of a prompt takes
_FADING = 0.9
_TOO_SLOW = (
    f"The grammar is too slow: it takes over {1000 * _ALLOWED_S:g} ms a token. Make it less ambiguous."
)


class GrammarError(ValueError):
    pass


def _reason(matcher: LLMatcher) -> str:
    return _NOISE.sub("", matcher.get_error())[:_LONGEST_REASON].strip() or "llguidance gave no reason"


class _AddedTokens(msgspec.Struct):
    added_tokens: list[dict[str, Any]] = []


def _with_added_tokens_as_bytes(tokenizer_json: str) -> str:
    """Respells the added tokens that llguidance would misread, so that a mask judges their real text."""
    added = msgspec.json.decode(tokenizer_json, type=_AddedTokens).added_tokens
    if not any(is_misread(token["content"], is_trained=False) for token in added):
        return tokenizer_json
    described, letters = msgspec.json.decode(tokenizer_json), {byte: char for char, byte in BYTES.items()}
    for token in described["added_tokens"] if (described["decoder"] or {}).get("type") == "ByteLevel" else ():
        if is_misread(token["content"], is_trained=token["content"] in described["model"]["vocab"]):
            token["content"] = "".join(letters[byte] for byte in token["content"].encode())
    return msgspec.json.encode(described).decode()


def _vocabulary(tokenizer_json: Callable[[], str], width: int, end_tokens: Sequence[int]) -> LLTokenizer:
    if not end_tokens:
        raise ValueError("it has no end token")
    text = _with_added_tokens_as_bytes(tokenizer_json())
    try:
        return LLTokenizer(text, n_vocab=width, eos_token=list(end_tokens))
    except ValueError:  # the tokenizer has more tokens than the model
        return LLTokenizer(text, eos_token=list(end_tokens))


class Grammars:
    """Compiles grammars for one tokenizer, beside whatever else its process does."""

    def __init__(self, tokenizer_json: Callable[[], str], width: int, end_tokens: Sequence[int]) -> None:
        self._threads, self._end_tokens = ThreadPoolExecutor(_COMPILERS, "grammar"), frozenset(end_tokens)
        self._compiled: LRUCache[tuple[bytes, str], Future[LLMatcher]] = LRUCache(_KEPT)
        # Made for the first grammar. That takes a second and 100 MB, which a start is spared.
        self._vocabulary, self._making = (
            cache(partial(_vocabulary, tokenizer_json, width, end_tokens)),
            Lock(),
        )

    def await_vocabulary(self) -> LLTokenizer:
        try:
            with self._making:
                return self._vocabulary()
        except Exception as error:
            raise GrammarError(f"This model's tokenizer can't be used with a grammar: {error}") from None

    def matcher(self, grammar: str) -> LLMatcher:
        limits = LLParserLimits(verbose_errors=False)
        matcher = LLMatcher(self.await_vocabulary(), grammar, log_level=0, limits=limits)
        first_step = matcher.deep_copy()
        first_step.compute_bitmask()
        if first_step.is_error():
            raise GrammarError(_reason(first_step))
        return matcher

    def compile(self, grammar: str) -> Future[LLMatcher]:
        return self._threads.submit(self.matcher, grammar)

    def constraint(self, sampling: Sampling) -> "Constraint":
        key = sampling.cache_salt, sampling.grammar  # a quick start would tell of another client's grammar
        if key not in self._compiled:
            self._compiled[key] = self.compile(sampling.grammar)
        return Constraint(self._compiled[key], sampling.prompt_length, self._end_tokens)


class MaskBudget:
    """The time that one call of a stage spends on slow masks, whichever sequences they belong to."""

    def __init__(self) -> None:
        self._spent_s = 0.0

    @property
    def is_spent(self) -> bool:
        return self._spent_s > _CALL_BUDGET_S

    def bitmask(self, constraint: "Constraint") -> np.ndarray | None:
        before_s = constraint.total_s
        try:
            return constraint.bitmask()
        finally:
            self._spent_s += max(constraint.total_s - before_s - _SLOW_MASK_S, 0.0)


class Constraint:
    """One sequence's place in its grammar. Asking about the next token may raise GrammarError."""

    def __init__(self, compiled: Future[LLMatcher], prompt_length: int, end_tokens: frozenset[int]) -> None:
        self._compiled, self._prompt_length, self._end_tokens = compiled, prompt_length, end_tokens
        self._matcher: LLMatcher | None = None
        self._output: list[int] = []
        self._consumed = self._intact = 0  # tokens in the matcher, and those of them that are still output
        self._saved_s, self._mean_s = _MOST_SAVED_S, 0.0
        self.total_s = 0.0  # that its masks have taken

    @property
    def is_slow(self) -> bool:
        return self._mean_s > _SLOW_MASK_S

    @contextmanager
    def _within_its_allowance(self) -> Iterator[None]:
        if self._saved_s < 0:
            raise GrammarError(_TOO_SLOW)
        began, steps = time.thread_time(), max(len(self._output) - self._intact, 1)
        try:
            yield
        finally:
            taken_s = time.thread_time() - began
            self.total_s += taken_s
            self._saved_s = min(self._saved_s + steps * _ALLOWED_S - taken_s, _MOST_SAVED_S)
            self._mean_s = _FADING * self._mean_s + (1 - _FADING) * taken_s / steps

    def is_ready(self, wait_s: float = 0.0) -> bool:
        return self._compiled.done() or bool(wait([self._compiled], wait_s).done)

    def rewrite(self, base: int, tokens: list[int]) -> None:
        """The history is now its first `base` tokens, and then these."""
        kept, new = max(base - self._prompt_length, 0), tokens[max(self._prompt_length - base, 0) :]
        self._intact = min(self._intact, kept + common_prefix_length(self._output[kept:], new))
        self._output[kept:] = new

    def _up_to_date(self) -> LLMatcher | None:
        """None past an end token, where nothing is output any more."""
        if self._matcher and self._intact < self._consumed:
            self._matcher.rollback(self._consumed - self._intact)
        if not self._matcher or self._matcher.is_error():  # some grammars can't be rolled back
            self._matcher, self._intact = self._compiled.result().deep_copy(), 0
        self._consumed, new = self._intact, self._output[self._intact :]
        if not self._end_tokens.isdisjoint(new):
            return None
        self._consumed = self._intact = self._intact + (self._matcher.try_consume_tokens(new) if new else 0)
        if self._consumed < len(self._output):
            raise GrammarError(f"The output has left its grammar. {_reason(self._matcher)}")
        return self._matcher

    def bitmask(self) -> np.ndarray | None:
        """The tokens that may come next, eight a byte from the lowest bit. None if any may."""
        with self._within_its_allowance():
            if not (matcher := self._up_to_date()):
                return None
            bits = np.frombuffer(bytearray(matcher.compute_bitmask()), np.uint8)
        if matcher.is_error():
            raise GrammarError(f"The grammar can't go on: {_reason(matcher)}")
        return bits

    def forced(self) -> int | None:
        """The next token, if the grammar leaves no choice."""
        with self._within_its_allowance():
            matcher = self._up_to_date()
            tokens = matcher.compute_ff_tokens() if matcher else []
        return tokens[0] if tokens else None
