"""Estimates how often one drafter's tokens are accepted.

Counts decay, because text changes its kind within and between answers. A decay of d for each event remembers
about 1 / (1 − d) events. The spans and weights below are judgements, and not fitted values.
"""

from collections import deque

from policies.state.sequence import AcceptanceRecord, Sequence
from protocol.messages import CONFIDENCE_SCALE, Fork

_PRIOR_TOKENS = 4.0  # The first estimate weighs as much as one short draft.
_SEQUENCE_DECAY = 0.98  # A sequence's record spans 50 rounds, which is about a paragraph.
_POOL_DECAY = 0.997  # The record of all sequences spans 330 draft tokens, which gives α to within 0.03.
# A sequence's own record outweighs the pool from this many tokens on, when its error is about 0.1.
_POOL_WEIGHT = 24.0
# When few drafts are tested, time must fade the pool, or old results would rule. The half-life is that of a
# short answer. Time stops fading it at the size at which one token moves α by 0.05.
_POOL_HALF_LIFE_S = 5.0
_MIN_POOL_TOKENS = 20.0
_MAX_AGEING_S = 1.0  # A longer gap between two plans is an idle spell, which is no evidence.
# An optimistic estimate closes this share of the gap to 1, plus a share that shrinks with the evidence. With
# the smallest pool they add up to 0.3, which is enough for a first draft token to be tried.
_OPTIMISM = 0.2
_OPTIMISM_TOKENS = 2.0
_PROFILE_TOKENS = 512  # A cost profile keeps the confidences of a few answers' worth of tokens.


class Acceptance:
    """The acceptance rate (α) of each sequence: its own recent record, drawn towards the record of all."""

    def __init__(self, rate: float = 0.5) -> None:
        self.rate = rate
        self._pool = AcceptanceRecord(rate * _PRIOR_TOKENS, _PRIOR_TOKENS)
        # For the simulator: the confidences and the forks of each recent draft's tested tokens, in order.
        self.recent_drafts: deque[tuple[list[float], list[tuple[Fork, ...]]]] = deque(maxlen=_PROFILE_TOKENS)

    @property
    def recent_confidences(self) -> list[list[float]]:
        """For each recent draft token: its confidence, and then those of its forks."""
        return [
            [confidence, *(fork.confidence / CONFIDENCE_SCALE for fork in forks)]
            for draft in self.recent_drafts
            for confidence, forks in zip(*draft, strict=True)
        ][-_PROFILE_TOKENS:]

    def of(self, sequence: Sequence, optimistic: bool = False) -> float:
        """Returns a sequence's α. Be `optimistic` where only speculating can show that speculation pays."""
        prior = self.rate
        if optimistic:
            prior += (1 - prior) * min(_OPTIMISM + _OPTIMISM_TOKENS / self._pool.tested, 1)
        record = sequence.record
        return (record.accepted + _POOL_WEIGHT * prior) / (record.tested + _POOL_WEIGHT)

    def record(self, sequence: Sequence, accepted: int, tested: int) -> None:
        """Counts one round. Call it also for a round with no draft, so that an old result fades."""
        record, pool = sequence.record, self._pool
        record.accepted = record.accepted * _SEQUENCE_DECAY + accepted
        record.tested = record.tested * _SEQUENCE_DECAY + tested
        if tested:
            decay = _POOL_DECAY**tested
            pool.accepted = pool.accepted * decay + accepted
            pool.tested = pool.tested * decay + tested
            self.rate = pool.accepted / pool.tested

    def age(self, seconds: float) -> None:
        """Lowers the weight of the pool's evidence. The rate stays the same."""
        if self._pool.tested > _MIN_POOL_TOKENS:
            decay = 0.5 ** (min(seconds, _MAX_AGEING_S) / _POOL_HALF_LIFE_S)
            self._pool.accepted *= decay
            self._pool.tested *= decay

    def approach(self, rate: float, share: float) -> None:
        """Closes this share of the gap to another estimate."""
        self.rate += share * (rate - self.rate)
        self._pool.accepted = self.rate * self._pool.tested
