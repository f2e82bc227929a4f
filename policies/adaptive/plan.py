"""What the adaptive policy decides each time that it plans. It stands until the next plan."""

from dataclasses import dataclass

import numpy as np

from policies.adaptive.lengths import BRANCHED_SEQUENCES, Choice, choose
from policies.adaptive.turns import catching_up_pays, share_cores
from policies.state.lane import Sequence, State
from protocol.messages import CONFIDENCE_SCALE, DraftThresholds

FORK_CHANCE = 0.04  # no less likely fork is sent
BRANCH_CHANCE = 0.025  # and no less likely correction is drafted from
PASS_PRICE = 1.5  # side by side, a short draft loses less than it seems: the drafter goes on during the pass

_CATCH_UP_SHARE = 1 / 4  # of the verifier's shortest pass: a drafter that needs longer is not waited for
_OWN_LAG = 2  # tokens beyond a whole draft by which an up-to-date drafter can be behind
_PRICED_GROWTH = (
    1.5  # a row's price is averaged over at least this growth of the pass, as costs rise in steps
)
_LEAST_NEXT_CONFIDENCE = 0.6  # a drafter only goes on where it is surer than its average, however low that is
_HIGHEST_FLOOR = 0.9  # a draft that is almost sure to hold may always go on
_FORK_PRICE = 1 / 2  # of a row's: many rows come free, and the pass takes a fork only if its own row pays
_FEW_SEQUENCES = 32  # with more, long copies could overfill a pass, and no row is cheap anyway
_LEAST_PROBABILITY = 0.01  # only keeps a ratio finite
_OVERRUN_SHARE = 0.3  # of a round, for which a confident drafter may go on past the planned length


@dataclass(frozen=True)
class Plan:
    choice: Choice
    speculating: list[Sequence]  # those with a speculation length
    context: float = 0.0  # the mean length of a sequence
    max_lag: int = 0  # a drafter this far behind on a sequence is still worth waiting for
    drafting_pays: bool = True  # if not now, then for a sequence that the drafter has caught up on
    floors: DraftThresholds = DraftThresholds()  # noqa: RUF009
    overrun: int = 0  # tokens that a self-assessed draft may have beyond its planned length
    longest_copy: int = 0


def idle_plan(state: State) -> Plan:
    return Plan(choose(np.empty(0), 1, 0, state.draft, state.verify, 0), [])


def _draft_row_s(state: State, context: float, pass_rows: float) -> float:
    """What a drafted row costs the verifier, on average up to a pass of this size."""
    plain_rows = len(state.running)
    larger_rows = pass_rows if pass_rows > _PRICED_GROWTH * plain_rows else 2 * plain_rows
    rows = np.array([plain_rows, larger_rows])
    plain_s, larger_s = state.verify.cost.of(rows, rows, 0, rows * context)
    return float((larger_s - plain_s) / (larger_rows - plain_rows))


def may_branch(state: State) -> bool:
    """Whether a drafter is to work ahead from corrections too. Not on the verifier's own cores."""
    draft, few = state.draft, len(state.running) <= BRANCHED_SEQUENCES
    is_able = draft.capacity.forks and state.verify.capacity.forks and not draft.capacity.chained
    return few and is_able and not draft.cores and state.options.length is None and state.options.branches


def _floors(state: State, choice: Choice, context: float) -> DraftThresholds:
    """Where a drafter that knows its confidence should stop.

    A draft that holds with probability s gains s × c tokens from one more token of confidence c. Time is
    priced in tokens at the plan's rate, so it should go on while s ≥ price / c.
    """
    next_confidence = max(state.acceptance.rate, _LEAST_NEXT_CONFIDENCE)
    further_row_price = choice.rate * _draft_row_s(state, context, _PRICED_GROWTH * choice.pass_rows)
    planned_row_price = choice.rate * _draft_row_s(state, context, choice.pass_rows)
    row_price = min(further_row_price, planned_row_price)  # a step in cost beyond the plan is no bar
    draft_pass_price = choice.rate * state.draft.cost.table[0]

    token = min(row_price / next_confidence, _HIGHEST_FLOOR)
    model = (1 if state.in_turns else PASS_PRICE) * draft_pass_price / next_confidence
    fork = min(max(_FORK_PRICE * further_row_price, FORK_CHANCE), 1) if state.verify.capacity.forks else 1
    if may_branch(state):  # a fork that pays for no row of the verifier's may pay for one of the drafter's
        fork = BRANCH_CHANCE
    return DraftThresholds(*(int(CONFIDENCE_SCALE * floor) for floor in (token, model, fork)))


def make_plan(state: State, now: float) -> Plan:
    """Also gives each sequence its speculation length."""
    draft, verify, options, sequences = state.draft, state.verify, state.options, state.running.values()
    context = sum([len(sequence.tokens) for sequence in sequences]) / len(sequences)
    saved_s = share_cores(state, context) if draft.cores else 0.0
    draft_row_s = draft.cost.row_seconds(context)
    max_lag = max(options.max_length + _OWN_LAG, int(verify.cost.table[0] * _CATCH_UP_SHARE / draft_row_s))

    draftable, reads_nothing = [], bool(draft.cores) and draft.capacity.borrows_kv
    for sequence in sequences:
        sequence.plan.length, sequence.plan.probing = 0, False
        near = reads_nothing or sequence.draft_lag <= max_lag
        near = near or catching_up_pays(sequence, draft_row_s, saved_s)
        if draft.up and near and sequence.progress.drafts_resume_at <= now:
            draftable.append(sequence)
    rates = np.array([state.acceptance.of(sequence, hopeful=state.in_turns) for sequence in draftable])
    others, fixed = len(sequences) - len(draftable), options.length is not None
    choice = choose(
        rates, others, context, draft, verify, options.longest, fixed, state.contention.rate, state.in_turns
    )
    for sequence, length in zip(draftable, choice.lengths.tolist(), strict=True):
        sequence.plan.length = length
    speculating = [sequence for sequence in draftable if sequence.plan.length]
    if fixed:
        return Plan(choice, speculating, context, max_lag)

    # A first draft token gains α. It costs a row, and slows the verifier while the drafter computes two:
    # the verifier's last token, and its own.
    first_token_s = _draft_row_s(state, context, choice.pass_rows) + 2 * state.contention.rate * draft_row_s
    drafting_pays = bool(speculating) or state.acceptance.rate > choice.rate * first_token_s
    if state.in_turns:
        drafting_pays = saved_s > 0
    overrun = 0 if draft.capacity.chained else int(_OVERRUN_SHARE * choice.round_s / draft.cost.table[0])
    longest_copy = options.longest_copy if len(sequences) <= _FEW_SEQUENCES else 0
    floors = _floors(state, choice, context)
    return Plan(choice, speculating, context, max_lag, drafting_pays, floors, overrun, longest_copy)


def longest_draft(sequence: Sequence, plan: Plan, state: State) -> int:
    overrun = plan.overrun if sequence.draft.self_assessed else 0
    return min(sequence.plan.length + overrun, state.options.max_length)


def missing_ahead(sequence: Sequence, plan: Plan, state: State) -> int:
    """The tokens that a sequence in the verifier's pass lacks of its next round's draft."""
    return sequence.in_the_pass + longest_draft(sequence, plan, state) - len(sequence.draft.tokens)


def ahead_floors(state: State, plan: Plan, best_probability: float) -> DraftThresholds:
    """The first token stands in for the verifier's own, and the drafter's passes cost only by contention."""
    share_of_price = min(state.contention.rate / max(best_probability, _LEAST_PROBABILITY), 1)
    floors = plan.floors
    return DraftThresholds(
        int(floors.token * state.acceptance.rate), int(floors.model * share_of_price), floors.fork
    )
