"""The rule by which a verifier runs on under a lease. The real stage and the simulator both follow it."""

from collections.abc import Callable

from protocol.messages import Fork, Lease, LeasedSequence, StageReply, VerifyCall, VerifySequence

NO_LEASE = Lease([])


def _with_remaining_draft(leased: LeasedSequence, accepted: int) -> VerifySequence:
    """Schedules what is left of a leased draft, whose first `accepted` tokens have turned out right."""
    base = leased.position + accepted
    room = leased.limit - base - 1  # The verifier's own token takes the last place.
    draft = leased.draft[accepted : accepted + room]
    supports = leased.supports[accepted : accepted + len(draft)]
    forks = [
        Fork(fork.depth - accepted, fork.token)
        for fork in leased.forks
        if 0 <= fork.depth - accepted <= len(draft)
    ]
    return VerifySequence(leased.sequence, base, [], 1, draft, supports, None, forks[: room - len(draft)])


def next_call(
    lease: Lease, last: StageReply, history_since: Callable[[int, int], list[int] | None]
) -> VerifyCall | None:
    """Returns the pass that the lease allows after `last`, or None if the controller must decide.

    `history_since` gives a sequence's tokens from a position on, or None if the stage lacks the sequence.
    """
    if not lease.sequences or last.missing or last.failed:
        return None
    if not all([output.tokens for output in last.outputs]):  # noqa: C419
        return None  # A prompt is being read, and the controller sizes its chunks.
    scheduled = []
    for leased in lease.sequences:
        generated = history_since(leased.sequence, leased.position)
        if generated is None:
            return None
        length = leased.position + len(generated)
        if length >= leased.limit or any(map(generated.__contains__, leased.end_tokens)):
            continue
        draft_holds = leased.draft[: len(generated)] == generated
        if leased.awaited_at and not (draft_holds and length == leased.awaited_at):
            return None
        if draft_holds:
            scheduled.append(_with_remaining_draft(leased, len(generated)))
        else:
            scheduled.append(VerifySequence(leased.sequence, length, [], 1))
    return VerifyCall(scheduled, lease.alone) if scheduled else None
