"""How a verifier runs on under a lease. The stage's server and the simulator both go by this."""

from collections.abc import Callable

from protocol.messages import Fork, Lease, LeasedSequence, StageReply, VerifyCall, VerifySequence

NO_LEASE = Lease([])


def _drafted_feed(offer: LeasedSequence, written: int) -> VerifySequence:
    """The offer's first `written` tokens have turned out right. The rest is the draft."""
    base = offer.position + written
    room = offer.limit - base - 1
    draft = offer.draft[written : written + room]
    forks = [
        Fork(fork.depth - written, fork.token)
        for fork in offer.forks
        if 0 <= fork.depth - written <= len(draft)
    ]
    supports = offer.supports[written : written + len(draft)]
    return VerifySequence(offer.sequence, base, [], 1, draft, supports, None, forks[: room - len(draft)])


def next_call(
    lease: Lease, last: StageReply, history_since: Callable[[int, int], list[int] | None]
) -> VerifyCall | None:
    """None hands back to the controller. So does anything unusual in the last pass.

    `history_since` gives a sequence's tokens from a position on, or None if the stage lacks it.
    """
    if not lease.offers or last.missing or last.failed or [] in [outcome.tokens for outcome in last.outputs]:
        return None
    feeds = []
    for offer in lease.offers:
        if (written := history_since(offer.sequence, offer.position)) is None:
            return None
        length = offer.position + len(written)
        if length >= offer.limit or any(map(written.__contains__, offer.end_tokens)):
            continue
        holds = offer.draft[: len(written)] == written
        if offer.awaited_at and not (holds and length == offer.awaited_at):
            return None
        feeds.append(
            _drafted_feed(offer, len(written)) if holds else VerifySequence(offer.sequence, length, [], 1)
        )
    return VerifyCall(feeds, lease.alone) if feeds else None
