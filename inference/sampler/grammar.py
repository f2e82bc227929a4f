"""Grammars, on llguidance. A grammar's mask is part of the verifier's distribution.

A mask follows from the grammar and the output alone. So like KV, a matcher is only a cache of the history:
any stage can rebuild it, and drafts, forks, preemption and restarts change nothing.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np
from llguidance import LLMatcher, LLParserLimits, LLTokenizer

from protocol import Sampling, agreement

_COMPILERS = 16  # threads. llguidance lets go of the GIL while it compiles


class GrammarError(ValueError):
    pass


def _vocabulary(tokenizer_json: Callable[[], str], width: int, end_tokens: Sequence[int]) -> LLTokenizer:
    if not end_tokens:
        raise ValueError("it has no end token")
    text = tokenizer_json()
    try:
        return LLTokenizer(text, n_vocab=width, eos_token=list(end_tokens))
    except ValueError:  # the tokenizer has more tokens than the model
        return LLTokenizer(text, eos_token=list(end_tokens))


class Grammars:
    """Compiles grammars for one tokenizer, beside whatever else its process does."""

    def __init__(self, tokenizer_json: Callable[[], str], width: int, end_tokens: Sequence[int]) -> None:
        self._threads, self._end_tokens = ThreadPoolExecutor(_COMPILERS, "grammar"), frozenset(end_tokens)
        self._vocabulary = self._threads.submit(_vocabulary, tokenizer_json, width, end_tokens)

    def await_vocabulary(self) -> LLTokenizer:
        try:
            return self._vocabulary.result()
        except Exception as error:
            raise GrammarError(f"This model's tokenizer can't be used with a grammar: {error}") from None

    def _compile(self, grammar: str) -> LLMatcher:
        limits = LLParserLimits(verbose_errors=False)
        matcher = LLMatcher(self.await_vocabulary(), grammar, log_level=0, limits=limits)
        first_step = matcher.deep_copy()
        first_step.compute_bitmask()
        if first_step.is_error():
            raise GrammarError(first_step.get_error())
        return matcher

    def compile(self, grammar: str) -> Future[LLMatcher]:
        return self._threads.submit(self._compile, grammar)

    def constraint(self, sampling: Sampling) -> "Constraint":
        return Constraint(self.compile(sampling.grammar), sampling.prompt_length, self._end_tokens)


class Constraint:
    """One sequence's place in its grammar. Its methods take the whole history, and raise GrammarError."""

    def __init__(self, compiled: Future[LLMatcher], prompt_length: int, end_tokens: frozenset[int]) -> None:
        self._compiled, self._prompt_length, self._end_tokens = compiled, prompt_length, end_tokens
        self._matcher: LLMatcher | None = None
        self._consumed: list[int] = []

    def is_ready(self, wait_s: float = 0.0) -> bool:
        return self._compiled.done() or bool(wait([self._compiled], wait_s).done)

    def _rolled_back_to(self, output: list[int]) -> LLMatcher:
        """The matcher, having consumed no more than some start of `output`."""
        if self._matcher and output[: len(self._consumed)] != self._consumed:
            kept = agreement(output, self._consumed)
            self._matcher.rollback(len(self._consumed) - kept)
            del self._consumed[kept:]
        if not self._matcher or self._matcher.is_error():  # some grammars can't be rolled back
            self._matcher, self._consumed = self._compiled.result().deep_copy(), []
        return self._matcher

    def _after(self, history: list[int]) -> LLMatcher | None:
        """None past an end token, where nothing is output any more."""
        output = history[self._prompt_length :]
        matcher = self._rolled_back_to(output)
        new = output[len(self._consumed) :]
        if not self._end_tokens.isdisjoint(new):
            return None
        taken = matcher.try_consume_tokens(new) if new else 0
        self._consumed += new[:taken]
        if taken < len(new):
            raise GrammarError(f"The output has left its grammar. {matcher.get_error()}")
        return matcher

    def bitmask(self, history: list[int]) -> np.ndarray | None:
        """The tokens that may come next, eight a byte from the lowest bit. None if any may."""
        if not (matcher := self._after(history)):
            return None
        bits = np.frombuffer(matcher.compute_bitmask(), np.uint8)
        if matcher.is_error():
            raise GrammarError(f"The grammar can't go on: {matcher.get_error()}")
        return bits

    def allowed(self, history: list[int], width: int) -> np.ndarray:
        """The same, as a flag for each of the first `width` tokens."""
        bits = self.bitmask(history)
        return (
            np.ones(width, bool)
            if bits is None
            else np.unpackbits(bits, count=width, bitorder="little").view(bool)
        )

    def masked(self, history: list[int], logits: np.ndarray) -> np.ndarray:
        return np.where(self.allowed(history, len(logits)), logits, -np.inf)

    def allows(self, history: list[int], token: int) -> bool:
        return bool(self.allowed(history, token + 1)[token])

    def forced(self, history: list[int]) -> int | None:
        """The next token, if the grammar leaves no choice."""
        matcher = self._after(history)
        tokens = matcher.compute_ff_tokens() if matcher else []
        return tokens[0] if tokens else None
