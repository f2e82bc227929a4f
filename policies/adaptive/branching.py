"""Orders a drafter to work ahead from the likeliest corrections of a draft, as well as from its end.

The trunk is the draft that continues the pending one. A branch is a draft that begins with a correction.
`protocol/branches.py` says how the drafter makes them. This file decides how many are worth their rows.
"""

import math
from itertools import accumulate
from operator import mul

from msgspec.structs import replace

from policies.adaptive.plan import Plan
from policies.adaptive.thresholds import MIN_BRANCH_PROBABILITY, ahead_thresholds, may_branch
from policies.policy import DraftOrder, Pick
from policies.state.drafter import DrafterState
from policies.state.lane import LaneState
from policies.state.sequence import Sequence
from protocol.messages import CONFIDENCE_SCALE, Branching, Correction

_MAX_BRANCHES = (
    5  # On a CPU, a pass of the trunk and five branches takes about half as long again as one row.
)
# Branches are taken to hit at least this share of the corrections, or they would never be tried and measured.
_MIN_HIT_RATE = 0.3
_MIN_PASSES = 2  # One pass finds the alternatives to the bonus token, and one drafts from them.


def _guesses_bonus_token(sequence: Sequence) -> bool:
    """Says whether the next draft token will be a guess at the bonus token of the verifier's current pass."""
    return len(sequence.draft.tokens) + 1 == sequence.tokens_in_flight


def _trunk_probability(sequence: Sequence, drafter: DrafterState) -> float:
    """Returns the probability that the verifier's current pass corrects nothing, so the trunk is used."""
    probability = math.prod(sequence.draft.confidences[: sequence.tokens_in_flight])
    if _guesses_bonus_token(sequence):
        probability *= drafter.acceptance.of(sequence)
    return probability


def _use_probability(sequence: Sequence, drafter: DrafterState) -> float:
    """Returns the probability that the trunk or one of the branches is used."""
    trunk = _trunk_probability(sequence, drafter)
    return trunk + (1 - trunk) * max(drafter.branch_hit_rate, _MIN_HIT_RATE)


def _corrections(sequence: Sequence) -> list[Correction]:
    """Lists the alternatives to the draft tokens in flight. Each is reached if the draft holds up to it."""
    reached = [1.0, *accumulate(sequence.draft.confidences, mul)]
    return [
        Correction(len(sequence.tokens) + depth, fork.token, round(reached[depth] * fork.confidence))
        for depth, forks in enumerate(sequence.draft.forks[: sequence.tokens_in_flight])
        for fork in forks
    ]


def _choose_branches(sequence: Sequence, drafter: DrafterState, plan: Plan, slowdown: float) -> Branching:
    """Chooses the corrections that pay for their rows.

    A branch makes each pass longer by the share `slowdown`, and so takes that share from the trunk's length.
    It pays if its probability is more than that share of the trunk's.
    """
    break_even = slowdown * _trunk_probability(sequence, drafter)
    threshold = math.ceil(CONFIDENCE_SCALE * max(break_even, MIN_BRANCH_PROBABILITY))
    corrections = [correction for correction in _corrections(sequence) if correction.probability >= threshold]
    count, bonus_reached = len(corrections), 0
    if _guesses_bonus_token(sequence):
        # The drafter has yet to find the alternatives to the bonus token. One of them usually passes the
        # threshold, or two if that token is likely to be reached.
        bonus_reached = round(CONFIDENCE_SCALE * sequence.draft.survival)
        count += 2 if bonus_reached > CONFIDENCE_SCALE / 2 else 1
    length = plan.longest_draft(sequence)
    return Branching(min(count, _MAX_BRANCHES), length, threshold, corrections, bonus_reached)


def _slowdown_of_a_branch(
    drafter: DrafterState, plan: Plan, sequences: list[Sequence], spare_s: float
) -> float:
    """Returns the share by which one more branch for each sequence slows what matters."""
    cost = drafter.stage.cost
    trunks_s = cost.decode_s(len(sequences), plan.context)
    fullest_s = cost.decode_s(len(sequences) * (1 + _MAX_BRANCHES), plan.context)
    slowdown = (fullest_s / trunks_s - 1) / _MAX_BRANCHES
    passes_wanted = 1 + max(map(plan.longest_draft, sequences))
    if passes_wanted * fullest_s <= spare_s:
        # There is time for all of them, so a branch costs only by contention.
        return slowdown * drafter.contention.rate
    return slowdown


def draft_with_branches(
    state: LaneState, drafter: DrafterState, plan: Plan, sequences: list[Sequence], spare_s: float
) -> DraftOrder | None:
    """Drafts ahead with branches, if they fit in `spare_s`. A sequence gets them once in each round."""
    sequences = [sequence for sequence in sequences if sequence.plan.branched_at < len(sequence.tokens)]
    if not sequences or not may_branch(state, drafter, len(state.sequences_of(drafter))):
        return None
    samplings = [sequence.request.sampling for sequence in sequences]
    if any(sampling.grammar or not sampling.deterministic for sampling in samplings):
        return None
    use_probability = max(_use_probability(sequence, drafter) for sequence in sequences)
    if use_probability < drafter.contention.rate:
        return None

    slowdown = _slowdown_of_a_branch(drafter, plan, sequences, spare_s)
    branching = {sequence: _choose_branches(sequence, drafter, plan, slowdown) for sequence in sequences}
    branches = sum(chosen.max_branches for chosen in branching.values())
    # The first pass has only the trunks, and the others have the branches too.
    first_pass_s = drafter.stage.cost.decode_s(len(sequences), plan.context)
    later_pass_s = drafter.stage.cost.decode_s(len(sequences) + branches, plan.context)
    passes = 1 + round((spare_s - first_pass_s) / later_pass_s)
    if not branches or passes < _MIN_PASSES:
        return None

    picks = []
    for sequence, chosen in branching.items():
        sequence.plan.branched_at = len(sequence.tokens)
        picks.append(Pick(sequence, min(max(plan.missing_ahead(sequence), _MIN_PASSES), passes)))
        branching[sequence] = replace(chosen, length=min(chosen.length, passes - 1))
    # A branch does not begin with a guess at the bonus token, so it stops at the plan's own threshold.
    thresholds = ahead_thresholds(plan.thresholds, drafter, use_probability)
    thresholds = replace(thresholds, token=plan.thresholds.token)
    return DraftOrder(picks, math.inf, thresholds, plan.longest_copy, branching=branching)
