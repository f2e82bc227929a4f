"""Keeps the verifier's lease up to date, so that it need not wait for the controller between passes.

All the KV that a lease can use is reserved beforehand. If KV is short, or a prompt is to be read, there is no
lease, and each pass is called for.
"""

from policies.policy import LeaseOrder, Pick
from policies.state.lane import LaneState
from protocol.lease import NO_LEASE
from protocol.messages import HOLD_S, Fork, Lease, LeasedSequence

# A sequence may run on for this many tokens beyond its draft, which reserves two KV blocks. A lease of plain
# steps is renewed when half of them are used. The verifier holds back fewer replies than that.
_LEASED_TOKENS = 64
_RENEWAL_PASSES = _LEASED_TOKENS // 2


class Leases:
    """The methods that grant a lease return the message to send, or None if the verifier already has it."""

    def __init__(self, state: LaneState) -> None:
        self._state = state
        self._current = NO_LEASE
        self._granted_at_changes = -1
        self._passes_used = 0

    def lapse(self) -> None:
        """Notes that the verifier has stopped, which ends its lease."""
        self._current = NO_LEASE

    def used(self) -> None:
        """Notes that the verifier has begun a leased pass. A lease that awaits drafts allows only one."""
        self._passes_used += 1
        if any([leased.awaited_at for leased in self._current.sequences]):  # noqa: C419
            self.lapse()

    def _lease_sequence(self, pick: Pick, is_awaited: bool) -> LeasedSequence | None:
        """Reserves KV for one sequence's part in a lease. Returns None if it can't run on."""
        sequence, length, forks = pick
        if sequence.prefilling or not sequence.verify_kv.known:
            return None
        position, in_flight = len(sequence.tokens), sequence.tokens_in_flight
        draft_length = in_flight + length
        limit = min(position + draft_length + len(forks) + _LEASED_TOKENS, sequence.limit)
        if not self._state.verify.reserve(sequence.verify_kv, limit, spare_blocks=len(self._state.running)):
            return None
        if not (length or forks or is_awaited):
            return LeasedSequence(sequence.id, position, limit, sequence.request.end_tokens)
        return LeasedSequence(
            sequence.id,
            position,
            limit,
            sequence.request.end_tokens,
            draft=sequence.draft.tokens[:draft_length],
            supports=sequence.draft.distributions[:draft_length],
            forks=[Fork(in_flight + fork.depth, fork.token) for fork in forks],
            awaited_at=position + in_flight if is_awaited else 0,
        )

    def _lease_for(self, order: LeaseOrder, hold_s: float) -> Lease:
        leased = [self._lease_sequence(Pick(*pick), pick[0] in order.awaited) for pick in order.picks]
        granted = list(filter(None, leased))
        if not granted or len(granted) < len(leased):
            return NO_LEASE
        return Lease(granted, self._state.verify.alone, hold_s)

    def grant(self, order: LeaseOrder | None, hold_s: float = 0.0) -> Lease | None:
        """Grants the order if all of its sequences can run on. Otherwise it revokes the current lease."""
        lease = self._lease_for(order, hold_s) if order else NO_LEASE
        if lease == self._current:
            return None
        self._current = lease
        self._granted_at_changes = self._state.changes
        self._passes_used = 0
        return lease

    def grant_plain(self) -> Lease | None:
        """Grants plain steps to all. With no drafts to order, the controller can take replies in batches."""
        is_plain = self._current.hold_s > 0
        is_up_to_date = self._granted_at_changes == self._state.changes
        if is_plain and is_up_to_date and self._passes_used < _RENEWAL_PASSES:
            return None
        return self.grant(LeaseOrder([(sequence, 0) for sequence in self._state.running.values()]), HOLD_S)
