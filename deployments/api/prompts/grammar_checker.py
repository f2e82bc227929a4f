"""Compiles each grammar in a child process before any stage sees it.

The results are cached, because agents send the same grammar in every turn. Most grammars compile in
milliseconds. One that takes longer moves from a fast slot to a slow slot, so that it holds up no fast one. If
all slow slots are taken, its request is refused.
"""

import hashlib
import threading
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import NamedTuple

from cachetools import LRUCache

from deployments.api.errors import ApiError
from deployments.api.request_log import current_record
from inference.sampler.grammar_compiler import TrialCompilers

_CACHE_SIZE = 4096
_LONGEST_ERROR = 1000  # characters
_FAST_SLOTS = 1
_SLOW_SLOTS = 1
_FAST_S = 0.2  # how long a compile may keep a fast slot
_LONGEST_WAIT_S = 10.0  # how long a request waits for a fast slot
_BUSY = "Other grammars are being compiled. Try again."


class CompileResult(NamedTuple):
    error: str  # It is empty if the grammar compiled.
    seconds: float


class GrammarChecker:
    """Finds out whether grammars compile, within a time limit. It is safe to use from several threads."""

    def __init__(self, tokenizer_json: Callable[[], str], width: int, end_tokens: Sequence[int]) -> None:
        self._compilers = TrialCompilers(tokenizer_json, width, end_tokens)
        self._idle: list[Connection] = []  # compiler processes that can be used again
        self._fast_slots = threading.Semaphore(_FAST_SLOTS)
        self._slow_slots = threading.Semaphore(_SLOW_SLOTS)
        self._errors: LRUCache[bytes, str] = LRUCache(_CACHE_SIZE)  # A valid grammar's error is empty.
        self._lock = threading.Lock()  # for `_errors`

    def _wait_in_slow_slot(self, child: Connection, within_s: float) -> str:
        """Waits for a slow compile and returns its error. The child is then closed, to free its memory."""
        with child:
            if within_s <= 0:
                raise TimeoutError
            if not self._slow_slots.acquire(blocking=False):
                raise ApiError(429, _BUSY)
            try:
                if not child.poll(within_s):
                    raise TimeoutError
                return str(child.recv())
            finally:
                self._slow_slots.release()

    def _cached_error(self, key: bytes) -> str | None:
        with self._lock:
            return self._errors.get(key)

    def check(self, grammar: str, within_s: float) -> CompileResult:
        """Compiles a grammar, or finds it in the cache. Raises TimeoutError after `within_s` seconds."""
        # Each API key has its own results, because a fast answer would reveal another key's grammar.
        keyed = f"{current_record().client.name} {grammar}"
        key = hashlib.sha256(keyed.encode(errors="surrogatepass")).digest()
        error = self._cached_error(key)
        if error is not None:
            return CompileResult(error, 0.0)
        if not self._fast_slots.acquire(timeout=_LONGEST_WAIT_S):
            raise ApiError(429, _BUSY)
        try:
            try:
                # A request with the same grammar may have held the slot while this one waited.
                error = self._cached_error(key)
                if error is not None:
                    return CompileResult(error, 0.0)
                child = self._idle.pop() if self._idle else self._compilers.child()
                began = time.monotonic()
                child.send(grammar)
                if within_s > 0 and child.poll(min(_FAST_S, within_s)):
                    error = child.recv()
                    self._idle.append(child)
            finally:
                self._fast_slots.release()
            if error is None:
                error = self._wait_in_slow_slot(child, within_s - _FAST_S)
        except (EOFError, ConnectionError):
            return CompileResult("it takes too much memory, or ends the compiler", 0.0)
        error = error[:_LONGEST_ERROR]
        with self._lock:
            self._errors[key] = error
        return CompileResult(error, time.monotonic() - began)
