"""Works out when a drafter that knows its confidence should stop.

Time is priced in tokens, at the plan's tokens a second. A draft that is accepted whole with probability s
gains s × c tokens from one more token of confidence c. So it should go on while s ≥ price / c.

The factors below correct that rule where it is too simple. They are judgements, and not fitted values.
"""

import numpy as np

from policies.adaptive.lengths import FEW_SEQUENCES, Estimate
from policies.state.drafter import DrafterState
from policies.state.lane import LaneState
from protocol.messages import CONFIDENCE_SCALE, DraftThresholds

# A less likely correction is not drafted from, and a less likely fork is not sent. A row of a small model's
# pass adds a few percent to its time, so neither could pay.
MIN_BRANCH_PROBABILITY = 0.025
_MIN_FORK_PROBABILITY = 0.04
# A fork is sent at this share of a row's price. Many rows come free, and the verifier's pass takes a fork
# only if its actual row pays.
_FORK_PRICE = 1 / 2
# Side by side, the drafter's pass is priced higher, because a draft that stops early is continued for free
# during the verifier's pass.
_SIDE_BY_SIDE_PASS_PRICE = 1.5
_PRICED_GROWTH = 1.5  # Costs rise in steps, so a row's price is averaged over this much growth of the pass.
# The c of the rule is the acceptance rate, but at least this. A drafter goes on only where it is sure, so its
# next token is better than its average.
_MIN_NEXT_CONFIDENCE = 0.6
_MAX_TOKEN_THRESHOLD = 0.9  # A draft that is almost sure to hold may always go on.


def draft_row_s(state: LaneState, context: float, pass_rows: float) -> float:
    """Returns the verifier's mean time for a drafted row, between a plain pass and one of this size."""
    plain_rows = len(state.running)
    larger_rows = pass_rows if pass_rows > _PRICED_GROWTH * plain_rows else 2 * plain_rows
    rows = np.array([plain_rows, larger_rows])
    plain_s, larger_s = state.verify.cost.of(rows, rows, 0, rows * context)
    return float((larger_s - plain_s) / (larger_rows - plain_rows))


def may_branch(state: LaneState, drafter: DrafterState, sequences: int) -> bool:
    """Says whether a drafter with this many sequences is to work ahead from corrections too."""
    capacity = drafter.stage.capacity
    is_able = capacity.forks and state.verify.capacity.forks and not capacity.chained
    is_wanted = state.options.branches and state.options.length is None
    has_cores_of_its_own = not drafter.stage.cores
    return is_able and is_wanted and has_cores_of_its_own and sequences <= FEW_SEQUENCES


def stopping_thresholds(
    state: LaneState, drafter: DrafterState, estimate: Estimate, context: float
) -> DraftThresholds:
    next_confidence = max(drafter.acceptance.rate, _MIN_NEXT_CONFIDENCE)
    planned_row_price = estimate.tokens_per_s * draft_row_s(state, context, estimate.pass_rows)
    further_row_price = estimate.tokens_per_s * draft_row_s(
        state, context, _PRICED_GROWTH * estimate.pass_rows
    )
    # A step in the cost beyond the planned size must not stop a draft short of that size.
    row_price = min(planned_row_price, further_row_price)
    token = min(row_price / next_confidence, _MAX_TOKEN_THRESHOLD)

    pass_price = estimate.tokens_per_s * drafter.stage.cost.one_row_s
    if not state.in_turns:
        pass_price *= _SIDE_BY_SIDE_PASS_PRICE
    model = pass_price / next_confidence

    if may_branch(state, drafter, len(state.running)):
        # A fork that pays for no row of the verifier's may still pay as the start of a branch.
        fork = MIN_BRANCH_PROBABILITY
    elif state.verify.capacity.forks:
        fork = min(max(_FORK_PRICE * further_row_price, _MIN_FORK_PROBABILITY), 1)
    else:
        fork = 1
    return DraftThresholds(*(int(CONFIDENCE_SCALE * threshold) for threshold in (token, model, fork)))


def ahead_thresholds(
    planned: DraftThresholds, drafter: DrafterState, use_probability: float
) -> DraftThresholds:
    """Adjusts the plan's thresholds for a draft that is made ahead, and used with this probability.

    Its first token is only a guess at the bonus token, so its survival counts one factor α too many. Its
    passes cost the verifier only through contention, but they do so even if the draft is not used.
    """
    contention = drafter.contention.rate
    price_share = contention / use_probability if contention < use_probability else 1
    token = int(planned.token * drafter.acceptance.rate)
    return DraftThresholds(token, int(planned.model * price_share), planned.fork)
