"""How far to trust a guess, learned from what the verifier went on to say."""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

_PRIOR_WEIGHT, _MEMORY = 6.0, 0.997


class Guess(NamedTuple):
    token: int
    prior: float  # its chance before any experience
    kinds: tuple[Hashable, ...]  # broad to narrow; guesses of one kind are taken to err alike


class Odds:
    """Each kind corrects the estimate of the broader one by its mean error so far."""

    def __init__(self) -> None:
        self._records: dict[Hashable, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))

    def chance(self, guess: Guess) -> float:
        correction = 0.0
        for kind in guess.kinds:
            error, trials = self._records[kind]
            correction = (error + _PRIOR_WEIGHT * correction) / (trials + _PRIOR_WEIGHT)
        return min(max(guess.prior + correction, 0.01), 0.99)

    def learn(self, guess: Guess, truth: int) -> None:
        for kind in guess.kinds:
            error, trials = self._records[kind]
            self._records[kind] = (
                error * _MEMORY + (guess.token == truth) - guess.prior,
                trials * _MEMORY + 1,
            )
