"""The evidence about one drafter's drafts."""

from collections import deque
from typing import Protocol

from policies.state.sequence import AcceptanceRecord
from protocol.messages import CONFIDENCE_SCALE, Fork

_PRIOR_TOKENS = 4.0  # a first estimate is a weak one
_OWN_DECAY = 0.98  # a round: a sequence's record spans about 50, since text changes kind within an answer
_POOL_DECAY = 0.997  # a draft token: the record of all spans about 330
_POOL_WEIGHT = 24.0  # a sequence needs this many tokens of its own before they count as much as the pool
_POOL_HALF_LIFE_S = 5.0  # with few drafts tested, time must fade the pool, or old verdicts would rule
_POOL_LEAST = 20.0  # tokens that time leaves in the pool, so that no single verdict rules either
_HOPE, _HOPE_TOKENS = 0.2, 2.0  # the share of the gap to 1 that hope closes, plus this over the tokens tested
_LONGEST_AGEING_S = 1.0  # an idle spell is no evidence
_CONFIDENCE_SAMPLE = 512  # draft tokens kept for a profile


class _Recorded(Protocol):
    record: AcceptanceRecord


class Acceptance:
    """The acceptance rate (α) of each sequence: its own recent record, drawn towards the record of all."""

    def __init__(self, rate: float = 0.5) -> None:
        self.rate, self._pool = rate, AcceptanceRecord(rate * _PRIOR_TOKENS, _PRIOR_TOKENS)
        # Recent drafts in order, for the simulator: the confidences of their tested tokens, and their forks.
        self.tested: deque[tuple[list[float], list[tuple[Fork, ...]]]] = deque(maxlen=_CONFIDENCE_SAMPLE)

    @property
    def chances(self) -> list[list[float]]:
        """For each recent draft token: its confidence, then those of its forks."""
        return [
            [confidence, *(fork.chance / CONFIDENCE_SCALE for fork in forks)]
            for draft in self.tested
            for confidence, forks in zip(*draft, strict=True)
        ][-_CONFIDENCE_SAMPLE:]

    def of(self, sequence: _Recorded, hopeful: bool = False) -> float:
        """`hopeful` is for when only speculating can show whether it pays: the next text may be easier."""
        own, expected = sequence.record, self.rate
        if hopeful:
            expected += (1 - expected) * min(_HOPE + _HOPE_TOKENS / self._pool.tested, 1)
        return (own.accepted + _POOL_WEIGHT * expected) / (own.tested + _POOL_WEIGHT)

    def record(self, sequence: _Recorded, hits: int, trials: int) -> None:
        """Call for every round, also with no trials, so that an old verdict on a sequence fades."""
        own, pool = sequence.record, self._pool
        own.accepted = own.accepted * _OWN_DECAY + hits
        own.tested = own.tested * _OWN_DECAY + trials
        if trials:
            decay = _POOL_DECAY**trials
            pool.accepted = pool.accepted * decay + hits
            pool.tested = pool.tested * decay + trials
            self.rate = pool.accepted / pool.tested

    def age(self, seconds: float) -> None:
        if self._pool.tested > _POOL_LEAST:
            decay = 0.5 ** (min(seconds, _LONGEST_AGEING_S) / _POOL_HALF_LIFE_S)
            self._pool.accepted *= decay
            self._pool.tested *= decay

    def approach(self, rate: float, share: float) -> None:
        """Closes this share of the gap to another estimate."""
        self.rate += share * (rate - self.rate)
        self._pool.accepted = self.rate * self._pool.tested
