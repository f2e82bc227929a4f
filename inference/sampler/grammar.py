"""Constrained decoding with llguidance. A grammar's mask is part of the verifier's distribution.

A mask depends only on the grammar and the output so far. So a matcher, like KV, is only a cache of the
history. Any stage can rebuild it, and drafts, forks, preemption and restarts do not change the text.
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

_COMPILER_THREADS = 4  # llguidance releases the GIL while it compiles.
_CACHED_GRAMMARS = 16  # An agent sends the same grammar with each turn.
_MAX_REASON_LENGTH = 400  # characters. After its reason, llguidance goes on to quote the grammar.
_ERROR_BOILERPLATE = re.compile(
    r"\Aat \d+\(\d+\): (failed to compile JSON schema: )?|\n\s*\d+ \|.*|<non-verbose>", re.DOTALL
)
# Masks are computed within a pass that other sequences share, so their CPU time is limited. Most masks take
# well under a millisecond.
_SLOW_MASK_S = 0.002  # If a sequence's masks take longer on average, its draft tokens get no masks.
_MEAN_DECAY = 0.9  # the weight of the past in that moving average
# A sequence earns this much time for each token, and fails if it overspends. Saved credit allows a burst.
_ALLOWED_S = 0.01
_MAX_CREDIT_S = 0.25
_CALL_BUDGET_S = 0.1  # The slow masks of one call may together take as long as a chunk of a prompt does.
_TOO_SLOW = (
    f"The grammar is too slow: it takes over {1000 * _ALLOWED_S:g} ms a token. Make it less ambiguous."
)


class GrammarError(ValueError):
    """A request's grammar is invalid, is too slow, or can't be continued."""


def _reason(matcher: LLMatcher) -> str:
    """Returns the matcher's error in a form that suits a client."""
    reason = _ERROR_BOILERPLATE.sub("", matcher.get_error())[:_MAX_REASON_LENGTH].strip()
    return reason or "llguidance gave no reason"


class _AddedTokens(msgspec.Struct):
    added_tokens: list[dict[str, Any]] = []


def _with_added_tokens_as_bytes(tokenizer_json: str) -> str:
    """Respells the added tokens that llguidance would misread, so that a mask judges their real text."""
    added = msgspec.json.decode(tokenizer_json, type=_AddedTokens).added_tokens
    if not any(is_misread(token["content"], is_trained=False) for token in added):
        return tokenizer_json
    tokenizer = msgspec.json.decode(tokenizer_json)
    if (tokenizer["decoder"] or {}).get("type") == "ByteLevel":
        char_of_byte = {byte: char for char, byte in BYTES.items()}
        for token in tokenizer["added_tokens"]:
            if is_misread(token["content"], is_trained=token["content"] in tokenizer["model"]["vocab"]):
                token["content"] = "".join(char_of_byte[byte] for byte in token["content"].encode())
    return msgspec.json.encode(tokenizer).decode()


def read_vocabulary(tokenizer_json: Callable[[], str], width: int, end_tokens: Sequence[int]) -> LLTokenizer:
    """Returns llguidance's form of a tokenizer."""
    if not end_tokens:
        raise ValueError("it has no end token")
    text = _with_added_tokens_as_bytes(tokenizer_json())
    try:
        return LLTokenizer(text, n_vocab=width, eos_token=list(end_tokens))
    except ValueError:  # The tokenizer has more tokens than the model.
        return LLTokenizer(text, eos_token=list(end_tokens))


class Grammars:
    """Compiles and caches the grammars for one tokenizer, on background threads."""

    def __init__(self, tokenizer_json: Callable[[], str], width: int, end_tokens: Sequence[int]) -> None:
        self._threads = ThreadPoolExecutor(_COMPILER_THREADS, "grammar")
        self._end_tokens = frozenset(end_tokens)
        self._compiled: LRUCache[tuple[bytes, str], Future[LLMatcher]] = LRUCache(_CACHED_GRAMMARS)
        # The vocabulary takes a second and 100 MB, so it is built for the first grammar and not at start-up.
        self._vocabulary = cache(partial(read_vocabulary, tokenizer_json, width, end_tokens))
        self._vocabulary_lock = Lock()

    def await_vocabulary(self) -> LLTokenizer:
        """Returns llguidance's form of the tokenizer, and builds it on the first call."""
        try:
            with self._vocabulary_lock:
                return self._vocabulary()
        except Exception as error:
            raise GrammarError(f"This model's tokenizer can't be used with a grammar: {error}") from None

    def matcher(self, grammar: str) -> LLMatcher:
        """Compiles a grammar on this thread. Raises GrammarError if that or its first mask fails."""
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
        """Returns the grammar state for a new sequence. Its grammar may still be compiling."""
        # The key has the salt, or a quick start would reveal that another client has used the same grammar.
        key = sampling.cache_salt, sampling.grammar
        if key not in self._compiled:
            self._compiled[key] = self.compile(sampling.grammar)
        return Constraint(self._compiled[key], sampling.prompt_length, self._end_tokens)


class MaskBudget:
    """Tracks the time that one call of a stage spends on slow masks, over all of its sequences."""

    def __init__(self) -> None:
        self._spent_s = 0.0

    @property
    def is_spent(self) -> bool:
        return self._spent_s > _CALL_BUDGET_S

    def bitmask(self, constraint: "Constraint") -> np.ndarray | None:
        """Returns `constraint.bitmask()`, and charges the time that it takes beyond _SLOW_MASK_S."""
        before_s = constraint.total_s
        try:
            return constraint.bitmask()
        finally:
            self._spent_s += max(constraint.total_s - before_s - _SLOW_MASK_S, 0.0)


class Constraint:
    """The state of one sequence in its grammar. `bitmask` and `forced` may raise GrammarError."""

    def __init__(self, compiled: Future[LLMatcher], prompt_length: int, end_tokens: frozenset[int]) -> None:
        self._compiled = compiled
        self._prompt_length = prompt_length
        self._end_tokens = end_tokens
        self._matcher: LLMatcher | None = None
        self._output: list[int] = []
        self._consumed = 0  # the number of tokens that the matcher has consumed
        self._valid = 0  # the number of consumed tokens that are still a prefix of the output
        self._credit_s = _MAX_CREDIT_S
        self._mean_s = 0.0  # a moving average of the CPU time for a token
        self.total_s = 0.0  # the CPU time of all masks so far

    @property
    def is_slow(self) -> bool:
        return self._mean_s > _SLOW_MASK_S

    @contextmanager
    def _timed(self) -> Iterator[None]:
        """Charges the block's CPU time to the sequence. Raises GrammarError if its credit is overspent."""
        if self._credit_s < 0:
            raise GrammarError(_TOO_SLOW)
        began = time.thread_time()
        tokens = max(len(self._output) - self._valid, 1)
        try:
            yield
        finally:
            taken_s = time.thread_time() - began
            self.total_s += taken_s
            self._credit_s = min(self._credit_s + tokens * _ALLOWED_S - taken_s, _MAX_CREDIT_S)
            self._mean_s = _MEAN_DECAY * self._mean_s + (1 - _MEAN_DECAY) * taken_s / tokens

    def is_ready(self, wait_s: float = 0.0) -> bool:
        """Returns whether the grammar's compilation has ended, after waiting at most `wait_s` for it."""
        return self._compiled.done() or bool(wait([self._compiled], wait_s).done)

    def rewrite(self, base: int, tokens: list[int]) -> None:
        """Sets the history to its first `base` tokens followed by `tokens`. The matcher catches up later."""
        kept = max(base - self._prompt_length, 0)
        new_output = tokens[max(self._prompt_length - base, 0) :]
        self._valid = min(self._valid, kept + common_prefix_length(self._output[kept:], new_output))
        self._output[kept:] = new_output

    def _synced_matcher(self) -> LLMatcher | None:
        """Returns the matcher at the end of the output, or None if the output is past an end token."""
        if self._matcher and self._valid < self._consumed:
            self._matcher.rollback(self._consumed - self._valid)
        if not self._matcher or self._matcher.is_error():  # Some grammars can't be rolled back.
            self._matcher = self._compiled.result().deep_copy()
            self._valid = 0
        self._consumed = self._valid
        new_tokens = self._output[self._valid :]
        if not self._end_tokens.isdisjoint(new_tokens):
            return None
        if new_tokens:
            self._valid += self._matcher.try_consume_tokens(new_tokens)
            self._consumed = self._valid
        if self._consumed < len(self._output):
            raise GrammarError(f"The output has left its grammar. {_reason(self._matcher)}")
        return self._matcher

    def bitmask(self) -> np.ndarray | None:
        """Returns the mask of the tokens that may come next, or None if any token may.

        A byte has eight tokens, from its lowest bit.
        """
        with self._timed():
            matcher = self._synced_matcher()
            if not matcher:
                return None
            bits = np.frombuffer(bytearray(matcher.compute_bitmask()), np.uint8)
        if matcher.is_error():
            raise GrammarError(f"The grammar can't go on: {_reason(matcher)}")
        return bits

    def forced(self) -> int | None:
        """Returns the next token if the grammar leaves no choice, or else None."""
        with self._timed():
            matcher = self._synced_matcher()
            tokens = matcher.compute_ff_tokens() if matcher else []
        return tokens[0] if tokens else None
