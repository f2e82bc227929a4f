"""What the drafter does while nobody waits for it: catching up on histories, and drafting ahead."""

import math
from operator import attrgetter

from policies.adaptive.branching import with_branches
from policies.adaptive.plan import Plan, ahead_floors, missing_ahead
from policies.policy import DraftOrder
from policies.state.lane import Sequence, State

AHEAD_CHANCE = 0.2  # drafts made ahead must be at least this likely to be of use
LONGEST_CATCH_UP_S = 0.3  # in one call, so that the drafter is never busy for long when it is next wanted

_FORCED_CATCH_UP_PASSES = 2  # the least time for it, where the user has asked for drafts
_USEFUL_PASSES = 2  # drafting ahead must fit the stand-in for the verifier's token, and this many more


def look_up_prefixes(state: State, plan: Plan, now: float) -> DraftOrder | None:
    """Sends histories that the drafter may have cached. It computes nothing, and tells their true lag."""
    unsent = [
        sequence
        for sequence in state.running.values()
        if sequence.progress.cached
        and not sequence.at_draft.known
        and sequence.draft_lag > plan.max_lag
        and sequence.progress.drafts_resume_at <= now
    ]
    if not (unsent and plan.drafting_pays):
        return None
    return DraftOrder([(sequence, 0) for sequence in unsent], copy_only=frozenset(unsent))


def catch_up(state: State, plan: Plan, now: float, spare_s: float) -> DraftOrder | None:
    """Brings the drafter up to date on histories, the nearest first, if it has the time."""
    cost = state.draft.cost
    seconds = min(spare_s, LONGEST_CATCH_UP_S) - cost.table[0]
    output_token_s = len(state.running) / plan.choice.rate
    if state.options.length and not plan.speculating:  # drafts were asked for, paying or not
        seconds, output_token_s = max(seconds, _FORCED_CATCH_UP_PASSES * cost.table[0]), math.inf
    if not plan.drafting_pays or seconds <= 0:
        return None
    row_s = cost.row_seconds(plan.context)

    def in_time(sequence: Sequence) -> bool:
        """Whether it would have output left to draft for."""
        remaining_s = (sequence.limit - len(sequence.tokens)) * output_token_s
        return not sequence.at_verify.computed or sequence.draft_lag * row_s < remaining_s

    behind = [
        sequence
        for sequence in state.running.values()
        if sequence.draft_lag > plan.max_lag
        and sequence.progress.drafts_resume_at <= now
        and in_time(sequence)
    ]
    picks, rows = [], seconds / row_s
    for sequence in sorted(behind, key=attrgetter("draft_lag")):
        if rows <= 0:
            break
        picks.append((sequence, 0))
        rows -= sequence.draft_lag
    return DraftOrder(picks, seconds) if picks else None


def _can_draft_ahead(sequence: Sequence, plan: Plan, now: float) -> bool:
    reach = sequence.reach
    return (
        sequence.progress.verifying is not None
        and sequence.draft.requested_at < reach
        and reach + 2 < sequence.limit  # room for the verifier's token, a draft token and the one after
        and reach - sequence.at_draft.computed <= plan.max_lag
        and sequence.progress.drafts_resume_at <= now
    )


def _has_half_its_next_draft(sequence: Sequence) -> bool:
    return len(sequence.draft.tokens) >= sequence.in_the_pass + sequence.plan.length // 2


def draft_ahead(state: State, plan: Plan, now: float, spare_s: float) -> DraftOrder | None:
    """Drafts the next round of sequences that are being verified, as if their drafts held."""
    able = [s for s in state.running.values() if s.plan.length and _can_draft_ahead(s, plan, now)]
    # Over a slow link, a draft that comes a round trip late is better than none, or than asking again.
    spare_s += state.draft.link_s
    if order := with_branches(state, plan, able, spare_s):
        return order
    # It is of use if the pending draft is accepted, and so is the stand-in for the verifier's own token.
    useful = {s: s.draft.survival * state.acceptance.of(s) for s in able if not _has_half_its_next_draft(s)}
    least = max(AHEAD_CHANCE, state.contention.rate)
    batch = [sequence for sequence in useful if not sequence.draft.tokens or useful[sequence] >= least]
    batch.sort(key=useful.__getitem__, reverse=True)

    while batch:  # halved until enough passes fit
        rows, context = len(batch), len(batch) * plan.context
        # A further token is worth a wait of less than half a pass.
        passes = round(spare_s / float(state.draft.cost.of(rows, rows, context, context)))
        if passes > min(max(sequence.plan.length for sequence in batch), _USEFUL_PASSES):
            picks = [(sequence, min(missing_ahead(sequence, plan, state), passes)) for sequence in batch]
            return DraftOrder(picks, math.inf, ahead_floors(state, plan, useful[batch[0]]), plan.longest_copy)
        del batch[rows // 2 :]
    return None
