"""Tries grammars before any stage meets them, and remembers how that went: agents send the same each turn."""

import hashlib
import threading
import time

from cachetools import LRUCache

from inference.sampler.grammar import GrammarError, Grammars

_REMEMBERED, _LONGEST_FAULT = 4096, 1000


class GrammarChecker:
    def __init__(self, grammars: Grammars) -> None:
        self._grammars, self._lock = grammars, threading.Lock()
        self._faults: LRUCache[bytes, str] = LRUCache(_REMEMBERED)

    def check(self, grammar: str, within_s: float) -> tuple[str, float]:
        """What is wrong with it, if anything, and the time that it took. Raises TimeoutError."""
        key = hashlib.sha256(grammar.encode(errors="surrogatepass")).digest()
        with self._lock:
            if (fault := self._faults.get(key)) is not None:
                return fault, 0.0
        began, fault = time.monotonic(), ""
        try:
            self._grammars.await_vocabulary()
            began = time.monotonic()
            self._grammars.compile(grammar).result(within_s)
        except (GrammarError, UnicodeError) as error:
            fault = str(error)[:_LONGEST_FAULT]
        with self._lock:
            self._faults[key] = fault
        return fault, time.monotonic() - began
