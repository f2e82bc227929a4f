"""Fills a verifier's pass with the guesses and forks that bring more tokens than their rows cost."""

import math
from collections.abc import Iterable

import numpy as np

from policies.policy import Picks
from policies.state import Sequence, State
from protocol import Fork

_MUST = 1e3  # the worth of a probe


class Filling:
    """A row yields a token if it is reached and right, so rows are taken in order of that chance.
    It falls with depth, which keeps what is taken connected."""

    def __init__(self, sequences: list[Sequence], state: State, rate: float, context: float) -> None:
        """`rate` is the price of the verifier's time, in tokens a second."""
        self._sequences, self._cost, self._rate, self._context = sequences, state.verify.cost, rate, context
        self._gains: list[float] = []
        self._offers: list[tuple[int, int, int | None]] = []  # sequence, depth, and a fork's token
        # A prompt uses up the rows that come cheap.
        self._rows = len(sequences) + 16 * any(sequence.prefilling for sequence in sequences)
        for index, sequence in enumerate(sequences):
            holds = 1.0
            for depth, chance in enumerate(sequence.chances[: state.options.max_length]):
                self._gains.append(_MUST if sequence.probe and not depth else holds * chance)
                self._offers.append((index, depth, None))
                for token, other in sequence.forks[depth]:
                    self._gains.append(holds * other)
                    self._offers.append((index, depth, token))
                holds *= chance

    def __bool__(self) -> bool:
        return bool(self._gains)

    def _surpluses(self, gains: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """The offers from best to worst, and tokens less costs for taking none, one, two and so on."""
        losses = -np.array([math.inf, *gains])
        order, losses[0] = losses.argsort(kind="stable"), 0
        rows = np.arange(self._rows, self._rows + len(order))
        seconds = self._cost.of(rows, rows, 0, rows * self._context)
        return order[1:] - 1, -losses[order].cumsum() - self._rate * seconds

    def worth_of(self, more: Iterable[float]) -> float:
        """How many seconds it is worth to wait for further guesses with these chances."""
        then, now = (self._surpluses(gains)[1].max() for gains in ([*self._gains, *more], self._gains))
        return float(then - now) / self._rate

    def take(self) -> Picks:
        """Also sets each sequence's `chosen_forks`."""
        counts = [0] * len(self._sequences)
        if self._gains:
            order, surpluses = self._surpluses(self._gains)
            for at in order[: surpluses.argmax()].tolist():
                index, depth, token = self._offers[at]
                sequence = self._sequences[index]
                if token is not None:
                    sequence.chosen_forks.append(Fork(depth, token))
                    continue
                counts[index] += 1
                if sequence.probe:
                    sequence.probe, sequence.length = False, 0
        return list(zip(self._sequences, counts, strict=True))
