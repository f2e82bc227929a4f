"""Has a drafter work ahead from the likeliest corrections of a draft, as well as from its end."""

import math
from itertools import accumulate
from operator import mul

from msgspec.structs import replace

from policies.adaptive.plan import BRANCH_CHANCE, Plan, ahead_floors, longest_draft, may_branch, missing_ahead
from policies.policy import DraftOrder
from policies.state.lane import Sequence, State
from protocol.messages import CONFIDENCE_SCALE, Branching, Correction

_MOST_BRANCHES = 5
_HOPED_FORESIGHT = 0.3  # the share of corrections that branches are taken to foresee, at least
_LEAST_PASSES = 2  # one finds the corrections of the verifier's own token, and one drafts from them


def _corrections(sequence: Sequence) -> list[Correction]:
    """Of the draft tokens that the current pass can settle."""
    draft = sequence.draft
    reached = [1.0, *accumulate(draft.confidences, mul)]
    return [
        Correction(len(sequence.tokens) + depth, fork.token, round(reached[depth] * fork.chance))
        for depth, forks in enumerate(draft.forks[: sequence.in_the_pass])
        for fork in forks
    ]


def _pass_s(state: State, plan: Plan, rows: int) -> float:
    return float(state.draft.cost.of(rows, rows, rows * plan.context, rows * plan.context))


def _stands_in(sequence: Sequence) -> bool:
    """Whether the next draft token is the one that stands in for the verifier's own."""
    return len(sequence.draft.tokens) + 1 == sequence.in_the_pass


def _trunk_chance(sequence: Sequence, state: State) -> float:
    """That the pass needs no correction."""
    drafted = math.prod(sequence.draft.confidences[: sequence.in_the_pass])
    return drafted * (state.acceptance.of(sequence) if _stands_in(sequence) else 1)


def _chance_of_use(sequence: Sequence, state: State) -> float:
    trunk = _trunk_chance(sequence, state)
    return trunk + (1 - trunk) * max(state.draft.foreseen, _HOPED_FORESIGHT)


def _branching(sequence: Sequence, state: State, plan: Plan, passes: int, slowing: float) -> Branching:
    """A branch adds the share `slowing` to each pass, and so takes that share from the draft of the trunk. It
    pays if its chance of being used is over that share of the trunk's."""
    draft, stands_in, trunk = sequence.draft, _stands_in(sequence), _trunk_chance(sequence, state)
    floor = math.ceil(CONFIDENCE_SCALE * max(slowing * trunk, BRANCH_CHANCE))
    corrections = [each for each in _corrections(sequence) if each.chance >= floor]
    reached = round(CONFIDENCE_SCALE * draft.survival) if stands_in else 0
    # There are seldom more than this above the floor, and the time is reckoned for as many as are allowed.
    most = min(len(corrections) + stands_in * (1 + (reached > CONFIDENCE_SCALE / 2)), _MOST_BRANCHES)
    return Branching(most, min(longest_draft(sequence, plan, state), passes - 1), floor, corrections, reached)


def with_branches(state: State, plan: Plan, sequences: list[Sequence], spare_s: float) -> DraftOrder | None:
    """For sequences that can be drafted ahead. Each is asked for branches once in a pass of the verifier."""
    sequences = [sequence for sequence in sequences if sequence.plan.branched_at < len(sequence.tokens)]
    samplings = [sequence.request.sampling for sequence in sequences]
    if not (sequences and may_branch(state) and all(s.deterministic and not s.grammar for s in samplings)):
        return None
    if (useful := max(_chance_of_use(sequence, state) for sequence in sequences)) < state.contention.rate:
        return None
    trunks = len(sequences)
    trunks_s, fullest_s = (_pass_s(state, plan, trunks * (1 + each)) for each in (0, _MOST_BRANCHES))
    wanted = max(1 + longest_draft(sequence, plan, state) for sequence in sequences)
    has_time_to_spare = wanted * fullest_s <= spare_s
    slowing = (
        (fullest_s / trunks_s - 1) / _MOST_BRANCHES * (state.contention.rate if has_time_to_spare else 1)
    )
    rows = sum(1 + _branching(sequence, state, plan, wanted, slowing).most for sequence in sequences)
    passes = 1 + round((spare_s - trunks_s) / _pass_s(state, plan, rows))
    if passes < _LEAST_PASSES or rows == trunks:
        return None
    picks, branching = [], {}
    for sequence in sequences:
        sequence.plan.branched_at = len(sequence.tokens)
        length = min(max(missing_ahead(sequence, plan, state), _LEAST_PASSES), passes)
        picks.append((sequence, length))
        branching[sequence] = _branching(sequence, state, plan, passes, slowing)
    # The branches' own first tokens are no stand-ins, so they stop at the plan's floor.
    floors = replace(ahead_floors(state, plan, useful), token=plan.floors.token)
    return DraftOrder(picks, math.inf, floors, plan.longest_copy, branching=branching)
