"""Keeps the verifier's lease up to date, so that it need not wait for the controller between passes.

All the KV that a lease can use is reserved beforehand. Where that is short, or a prompt is to be read, there
is no lease, and each pass is called for.
"""

from typing import cast

from policies.policy import LeaseOrder, forks_of
from policies.state.lane import Sequence, State
from protocol.lease import NO_LEASE
from protocol.messages import HOLD_S, Fork, Lease, LeasedSequence

_AHEAD = 64  # tokens that a sequence may run on for, beyond its draft
_PLAIN_PASSES = _AHEAD // 2  # after which a lease of plain steps is renewed


class Leases:
    """Its methods return the message to send, or None if the verifier's lease is as it should be."""

    def __init__(self, state: State) -> None:
        self._state, self._held = state, NO_LEASE
        self._changes, self._passes = -1, 0  # the state's when it was granted, and the passes under it since

    def lapse(self) -> None:
        """A lease ends with the verifier's run."""
        self._held = NO_LEASE

    def used(self) -> None:
        """The verifier has begun a pass under a lease. One that awaits drafts is good for no second."""
        self._passes += 1
        if any([offer.awaited_at for offer in self._held.offers]):  # noqa: C419
            self.lapse()

    def _offer(self, pick: tuple[Sequence, int], awaited: bool) -> LeasedSequence | None:
        (sequence, length), forks, verify = pick, forks_of(pick), self._state.verify
        request, draft, start = sequence.request, sequence.draft, sequence.in_the_pass
        position, end = len(sequence.tokens), start + length
        limit = min(position + end + len(forks) + _AHEAD, sequence.limit)
        if sequence.prefilling or not sequence.at_verify.known:
            return None
        if not verify.reserve(sequence.at_verify, limit, spare=len(self._state.running)):
            return None
        if not (length or forks or awaited):
            return LeasedSequence(request.sequence, position, limit, request.end_tokens)
        forks = [Fork(start + fork.depth, fork.token) for fork in forks]
        drafted = draft.tokens[:end], draft.distributions[:end], forks
        awaited_at = position + start if awaited else 0
        return LeasedSequence(request.sequence, position, limit, request.end_tokens, *drafted, awaited_at)

    def grant(self, order: LeaseOrder | None, hold_s: float = 0.0) -> Lease | None:
        offers = [self._offer(pick, pick[0] in order.awaited) for pick in order.picks] if order else []
        lease = NO_LEASE
        if offers and all(offers):
            lease = Lease(cast(list[LeasedSequence], offers), self._state.verify.alone, hold_s)
        if lease == self._held:
            return None
        self._held, self._changes, self._passes = lease, self._state.changes, 0
        return lease

    def grant_plain(self) -> Lease | None:
        """With no drafts to wait for, the controller need not hear of each pass at once either."""
        state = self._state
        if self._held.hold_s and self._changes == state.changes and self._passes < _PLAIN_PASSES:
            return None
        return self.grant(LeaseOrder([(sequence, 0) for sequence in state.running.values()]), HOLD_S)
