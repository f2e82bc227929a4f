"""What a drafter does while nobody waits for it: catching up on histories, and drafting ahead."""

import math
from operator import attrgetter

from policies.adaptive.branching import draft_with_branches
from policies.adaptive.plan import Plan
from policies.adaptive.thresholds import ahead_thresholds
from policies.policy import MAX_CATCH_UP_S, DraftOrder, Pick
from policies.state.drafter import DrafterState
from policies.state.lane import LaneState
from policies.state.sequence import Sequence

MIN_CATCH_UP_S = 0.05  # A shorter call would be mostly its own overhead, which is a few milliseconds.
# A draft is made ahead only if it is at least this likely to be used. A less likely one mostly keeps the
# drafter busy when the verifier's correction comes.
_MIN_USE_PROBABILITY = 0.2
# Drafting ahead needs time for a guess at the bonus token, and for this many draft tokens after it. With
# fewer, the drafter would have to be called again anyway.
_MIN_TOKENS_AHEAD = 2


def time_to_spare(state: LaneState, drafter: DrafterState, plan: Plan, now: float) -> float:
    """Returns how long the drafter may work if its reply is to come before the verifier's."""
    spare_s = state.verify.due_at - now - drafter.stage.link_s
    if plan.speculating:
        return spare_s
    # Nobody will be waiting for the drafter when the pass ends.
    return min(max(spare_s, MIN_CATCH_UP_S), MAX_CATCH_UP_S)


def _far_behind(state: LaneState, drafter: DrafterState, plan: Plan, now: float) -> list[Sequence]:
    return [
        sequence
        for sequence in state.sequences_of(drafter)
        if sequence.draft_lag > plan.max_lag and sequence.may_be_drafted(now)
    ]


def look_up_prefixes(state: LaneState, drafter: DrafterState, plan: Plan, now: float) -> DraftOrder | None:
    """Sends histories that may be in the drafter's prefix cache. It only reports its true lag."""
    if not plan.drafting_pays:
        return None
    unsent = [
        sequence
        for sequence in _far_behind(state, drafter, plan, now)
        if sequence.progress.cached and not sequence.draft_kv.known
    ]
    if not unsent:
        return None
    return DraftOrder([Pick(sequence, 0) for sequence in unsent], copy_only=frozenset(unsent))


def catch_up(
    state: LaneState, drafter: DrafterState, plan: Plan, now: float, spare_s: float
) -> DraftOrder | None:
    """Brings the drafter up to date on as many histories as it has time for, the nearest first."""
    cost = drafter.stage.cost
    budget_s = min(spare_s, MAX_CATCH_UP_S) - cost.one_row_s
    output_token_s = len(state.running) / plan.estimate.tokens_per_s
    if state.options.length and not plan.speculating:
        # The user has asked for drafts, so even a drafter that is slower than the verifier must catch up.
        budget_s = max(budget_s, 2 * cost.one_row_s)
        output_token_s = math.inf
    if not plan.drafting_pays or budget_s <= 0:
        return None

    row_s = cost.row_seconds(plan.context)
    budget_rows = budget_s / row_s
    picks = []
    for sequence in sorted(_far_behind(state, drafter, plan, now), key=attrgetter("draft_lag")):
        remaining_s = (sequence.limit - len(sequence.tokens)) * output_token_s
        would_end_first = sequence.verify_kv.computed and remaining_s <= sequence.draft_lag * row_s
        if budget_rows > 0 and not would_end_first:
            picks.append(Pick(sequence, 0))
            budget_rows -= sequence.draft_lag
    return DraftOrder(picks, budget_s) if picks else None


def _can_draft_ahead(sequence: Sequence, plan: Plan, now: float) -> bool:
    if not sequence.plan.length or sequence.progress.verifying is None:
        return False
    length = sequence.length_with_draft
    has_room = (
        length + 2 < sequence.limit
    )  # It needs the bonus token, a draft token, and the next bonus token.
    is_near = length - sequence.draft_kv.computed <= plan.max_lag
    return has_room and is_near and sequence.draft.drafted_at < length and sequence.may_be_drafted(now)


def _has_half_its_next_draft(sequence: Sequence) -> bool:
    return len(sequence.draft.tokens) >= sequence.tokens_in_flight + sequence.plan.length // 2


def draft_ahead(
    state: LaneState, drafter: DrafterState, plan: Plan, now: float, spare_s: float
) -> DraftOrder | None:
    """Drafts the next round of sequences that are being verified, as if their drafts will be accepted."""
    sequences = [
        sequence for sequence in state.sequences_of(drafter) if _can_draft_ahead(sequence, plan, now)
    ]
    # Over a slow link, a draft that comes a round trip late is still better than asking again.
    spare_s += drafter.stage.link_s
    if order := draft_with_branches(state, drafter, plan, sequences, spare_s):
        return order

    # A draft made ahead is used if the pending draft is accepted, and the bonus token is guessed right.
    use_probability = {
        sequence: sequence.draft.survival * drafter.acceptance.of(sequence)
        for sequence in sequences
        if not _has_half_its_next_draft(sequence)
    }
    threshold = max(_MIN_USE_PROBABILITY, drafter.contention.rate)
    batch = [
        sequence
        for sequence, probability in use_probability.items()
        if probability >= threshold or not sequence.draft.tokens
    ]
    batch.sort(key=use_probability.__getitem__, reverse=True)

    # The batch is halved until enough passes fit in the time.
    while batch:
        # Rounding allows a last pass that ends late, as its token is worth a wait of half a pass.
        passes = round(spare_s / drafter.stage.cost.decode_s(len(batch), plan.context))
        longest_planned = max(sequence.plan.length for sequence in batch)
        if passes > min(longest_planned, _MIN_TOKENS_AHEAD):
            picks = [Pick(sequence, min(plan.missing_ahead(sequence), passes)) for sequence in batch]
            thresholds = ahead_thresholds(plan.thresholds, drafter, use_probability[batch[0]])
            return DraftOrder(picks, math.inf, thresholds, plan.longest_copy)
        del batch[len(batch) // 2 :]
    return None
