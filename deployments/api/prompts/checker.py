"""Tries grammars before any stage meets them, and remembers how that went: agents send the same each turn.

Most take milliseconds. One that takes longer moves from a quick place to a patient one, so it holds up none
of those. If all the patient places are taken, it is given up.
"""

import hashlib
import threading
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection

from cachetools import LRUCache

from deployments.api.errors import ApiError
from deployments.api.request_log import current_record
from inference.sampler.grammar_compiler import TrialCompilers

_REMEMBERED, _LONGEST_FAULT = 4096, 1000
_QUICK_PLACES, _PATIENT_PLACES, _QUICK_S = 1, 1, 0.2
_LONGEST_WAIT_S = 10.0  # for a quick place
_BUSY = "Other grammars are being compiled. Try again."


class GrammarChecker:
    def __init__(self, tokenizer_json: Callable[[], str], width: int, end_tokens: Sequence[int]) -> None:
        self._compilers, self._lock = TrialCompilers(tokenizer_json, width, end_tokens), threading.Lock()
        self._quick, self._patient = threading.Semaphore(_QUICK_PLACES), threading.Semaphore(_PATIENT_PLACES)
        self._idle: list[Connection] = []
        self._faults: LRUCache[bytes, str] = LRUCache(_REMEMBERED)

    def _patiently(self, child: Connection, within_s: float) -> str:
        """The child is not used again, which frees what it has taken."""
        with child:
            if within_s <= 0:
                raise TimeoutError
            if not self._patient.acquire(blocking=False):
                raise ApiError(429, _BUSY)
            try:
                if not child.poll(within_s):
                    raise TimeoutError
                return str(child.recv())
            finally:
                self._patient.release()

    def _known(self, key: bytes) -> str | None:
        with self._lock:
            return self._faults.get(key)

    def check(self, grammar: str, within_s: float) -> tuple[str, float]:
        """What is wrong with it, if anything, and the time that it took. Raises TimeoutError."""
        # Each API key has its own results, as a quick answer would tell of another's grammar.
        owned = f"{current_record().client.name} {grammar}"
        key = hashlib.sha256(owned.encode(errors="surrogatepass")).digest()
        if (fault := self._known(key)) is not None:
            return fault, 0.0
        if not self._quick.acquire(timeout=_LONGEST_WAIT_S):
            raise ApiError(429, _BUSY)
        try:
            try:
                if (fault := self._known(key)) is not None:  # a like request was ahead of it
                    return fault, 0.0
                child, began = self._idle.pop() if self._idle else self._compilers.child(), time.monotonic()
                child.send(grammar)
                if within_s > 0 and child.poll(min(_QUICK_S, within_s)):
                    fault = child.recv()
                    self._idle.append(child)
            finally:
                self._quick.release()
            fault = self._patiently(child, within_s - _QUICK_S) if fault is None else fault
        except (EOFError, ConnectionError):
            return "it takes too much memory, or ends the compiler", 0.0
        with self._lock:
            self._faults[key] = fault[:_LONGEST_FAULT]
        return fault[:_LONGEST_FAULT], time.monotonic() - began
