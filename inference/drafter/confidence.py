"""Calibrates the drafter's confidence in a proposed token, by what the verifier went on to say."""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

_PRIOR_WEIGHT = 6.0  # a kind needs this many verdicts before they count as much as the broader kind's
_DECAY = 0.997  # a verdict: a kind's record spans about 330
_LEAST, _MOST = 0.01, 0.99  # nothing is so sure that it is never put to the test


class Proposal(NamedTuple):
    """A proposed token."""

    token: int
    prior: float  # the probability that it is right, before any experience
    kinds: tuple[Hashable, ...]  # broad to narrow; proposals of one kind are taken to err alike


class Calibrator:
    """Each kind corrects the estimate of the broader one by its mean error so far."""

    def __init__(self) -> None:
        self._records: dict[Hashable, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))

    def confidence(self, proposal: Proposal) -> float:
        """The calibrated probability that it is right."""
        correction = 0.0
        for kind in proposal.kinds:
            error, trials = self._records[kind]
            correction = (error + _PRIOR_WEIGHT * correction) / (trials + _PRIOR_WEIGHT)
        return min(max(proposal.prior + correction, _LEAST), _MOST)

    def learn(self, proposal: Proposal, truth: int) -> None:
        for kind in proposal.kinds:
            error, trials = self._records[kind]
            self._records[kind] = (
                error * _DECAY + (proposal.token == truth) - proposal.prior,
                trials * _DECAY + 1,
            )
