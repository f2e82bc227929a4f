"""The drafter's calibrator for kinds of any type, as 0.1 had it."""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from inference.cache.table import grown
from inference.drafter import confidence


class Guess(NamedTuple):
    token: int
    prior: float
    kinds: tuple[Hashable, ...]


class Odds:
    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = defaultdict(lambda: len(self._numbers))
        self._records = np.zeros(0, confidence.RECORD).view(np.recarray)

    def _kinds(self, guess: Guess) -> tuple[int, ...]:
        kinds = tuple(self._numbers[kind] for kind in guess.kinds)
        if len(self._numbers) > len(self._records):
            self._records = grown(self._records, 2 * len(self._numbers)).view(np.recarray)
        return kinds

    def chance(self, guess: Guess) -> float:
        numbered = guess._replace(kinds=self._kinds(guess))
        calibrator = confidence.Calibrator(self._records, np.empty(0), np.empty(0))
        return float(confidence.confidence.py_func(calibrator, numbered))

    def learn(self, guess: Guess, truth: int) -> None:
        for kind in self._kinds(guess):
            confidence.note.py_func(self._records[kind], (guess.token == truth) - guess.prior)
