"""Fills a verifier's pass with the draft tokens and forks that bring more tokens than their rows cost."""

from collections.abc import Iterable
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np

from policies.policy import ForkedPick, Picks
from policies.state.lane import Sequence, State
from protocol.messages import CONFIDENCE_SCALE, Fork

_PROBE_GAIN = 1e3  # tokens: more than any row costs, so that a probe is always taken
_PROMPT_ROWS = 16  # a prompt in the pass uses up the rows that come cheap


class _OfferedFork(NamedTuple):
    gain: float
    owner: int  # the index of its sequence
    depth: int
    token: int


def _offered_forks(
    owner: int, offered: list[tuple[Fork, ...]], survivals: list[float]
) -> Iterable[_OfferedFork]:
    """A fork is reached if the draft holds up to the token that it is an alternative to."""
    reach_probabilities = [1.0, *survivals[:-1]]
    for depth, (reached, forks) in enumerate(zip(reach_probabilities, offered, strict=False)):
        for fork in forks:
            yield _OfferedFork(reached * fork.chance / CONFIDENCE_SCALE, owner, depth, fork.token)


class Filling:
    """A row yields a token if it is reached and right. That probability is its gain, and rows are taken in
    order of gain. It falls with depth, so a draft token is never taken without those before it."""

    def __init__(self, sequences: list[Sequence], state: State, rate: float, context: float) -> None:
        """`rate` is the price of the verifier's time, in tokens a second.

        For a sequence that is in the current pass, this is the pass after it, should its draft hold.
        """
        self._sequences, self._cost, self._rate, self._context = sequences, state.verify.cost, rate, context
        self._plain_rows = len(sequences) + _PROMPT_ROWS * any(sequence.prefilling for sequence in sequences)
        self._owners: list[int] = []  # of each draft token, the index of its sequence
        self._forks: list[_OfferedFork] = []
        token_gains: list[float] = []
        longest = max(state.options.max_length, state.options.longest_copy)
        for owner, sequence in enumerate(sequences):
            start = sequence.in_the_pass
            if confidences := sequence.draft.confidences[start : start + longest]:
                survivals = list(accumulate(confidences, mul))
                token_gains += [_PROBE_GAIN, *survivals[1:]] if sequence.plan.probing else survivals
                self._owners += [owner] * len(survivals)
                if any(sequence.draft.forks):
                    self._forks += _offered_forks(owner, sequence.draft.forks[start:], survivals)
        self._gains = token_gains + [fork.gain for fork in self._forks]

    def __bool__(self) -> bool:
        return bool(self._gains)

    def _surpluses(self, gains: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """The offers from best to worst; and for taking none, one, two and so on, tokens less their price."""
        offers = np.array(gains)
        ranked = np.argsort(-offers, kind="stable")
        tokens = np.concatenate([[0.0], offers[ranked].cumsum()])
        rows = np.arange(self._plain_rows, self._plain_rows + len(tokens))
        seconds = self._cost.of(rows, rows, 0, rows * self._context)
        return ranked, tokens - self._rate * seconds

    def worth_of(self, more: Iterable[float]) -> float:
        """How many seconds it is worth to wait for further draft tokens with these gains."""
        _, with_them = self._surpluses([*self._gains, *more])
        _, without = self._surpluses(self._gains)
        return float(with_them.max() - without.max()) / self._rate

    def take(self) -> Picks:
        """Every sequence, with the draft tokens and forks to verify. Nothing is changed."""
        if not self._gains:
            return [(sequence, 0) for sequence in self._sequences]
        ranked, surpluses = self._surpluses(self._gains)
        taken = ranked[: surpluses.argmax()]
        first_fork = len(self._owners)
        owners = np.array(self._owners)[taken[taken < first_fork]]
        lengths = np.bincount(owners, minlength=len(self._sequences)).tolist()
        picks: Picks = list(zip(self._sequences, lengths, strict=True))

        forks: dict[int, list[Fork]] = {}
        for index in taken[taken >= first_fork].tolist():
            offer = self._forks[index - first_fork]
            forks.setdefault(offer.owner, []).append(Fork(offer.depth, offer.token))
        for owner, chosen in forks.items():
            picks[owner] = ForkedPick(*picks[owner], chosen)
        return picks
