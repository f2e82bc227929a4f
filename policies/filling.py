"""Fills a verifier's pass with the guesses and forks that bring more tokens than their rows cost."""

import math
from collections.abc import Iterable
from itertools import accumulate
from operator import mul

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
        # A prompt uses up the rows that come cheap.
        self._rows = len(sequences) + 16 * any(sequence.prefilling for sequence in sequences)
        gains: list[float] = []
        self._owners: list[int] = []  # of each guess, by index
        forks: list[tuple[float, Sequence, int, int]] = []
        for index, sequence in enumerate(sequences):
            if chances := sequence.chances[: state.options.max_length]:
                gains += (held := list(accumulate(chances, mul)))
                self._owners += [index] * len(held)
                if sequence.probe:
                    gains[-len(held)] = _MUST
                if any(sequence.forks):
                    for depth, (holds, others) in enumerate(
                        zip([1.0, *held[:-1]], sequence.forks, strict=False)
                    ):
                        forks += [(holds * f.chance / 255, sequence, depth, f.token) for f in others]
        self._gains, self._forks = gains + [fork[0] for fork in forks], forks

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
        if not self._gains:
            return [(sequence, 0) for sequence in self._sequences]
        order, surpluses = self._surpluses(self._gains)
        taken, guesses = order[: surpluses.argmax()], len(self._owners)
        for at in taken[taken >= guesses].tolist():
            _, sequence, depth, token = self._forks[at - guesses]
            sequence.chosen_forks.append(Fork(depth, token))
        for sequence in self._sequences:
            if sequence.probe and sequence.guess:
                sequence.probe, sequence.length = False, 0
        counts = np.bincount(np.array(self._owners)[taken[taken < guesses]], minlength=len(self._sequences))
        return list(zip(self._sequences, counts.tolist(), strict=True))
