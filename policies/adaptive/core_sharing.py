"""Decides whether stages that share a machine take turns on all of its cores, or work side by side.

In turns, nothing comes free: the verifier waits for whatever the drafter does, even for reading a prompt.
"""

import math
from dataclasses import replace

import numpy as np

from policies.adaptive.lengths import Estimate, Setup, choose_lengths
from policies.state.lane import LaneState
from policies.state.sequence import Sequence

# Working side by side must promise 5% less latency, because it also takes the core that the gateway would use
# and the cost model does not count that.
_SIDE_BY_SIDE_MARGIN = 0.95
# An answer is expected to go on for as long as it has already, and for at least a usual chat answer's length.
_EXPECTED_OUTPUT = 256


def _estimate(state: LaneState, context: float, in_turns: bool) -> Estimate:
    """Returns the best plan's estimate, supposing that the drafter is up to date on every sequence."""
    drafter = state.own_drafter
    draft = replace(drafter.stage, cost=drafter.stage.cost_if(in_turns))
    verify = replace(state.verify, cost=state.verify.cost_if(in_turns))
    rates = [drafter.acceptance.of(sequence, optimistic=True) for sequence in state.running.values()]
    setup = Setup(draft, verify, context, drafter.contention.rate, drafter.branch_hit_rate, in_turns)
    return choose_lengths(np.array(rates), 0, setup, state.options)[1]


def choose_core_sharing(state: LaneState, context: float) -> float:
    """Sets whether the stages take turns. If they do, returns the seconds that drafts would save a token."""
    drafter = state.own_drafter
    turns = _estimate(state, context, in_turns=True)
    in_turns = (
        not drafter.stage.up
        or drafter.is_head
        or any(sequence.prefilling for sequence in state.running.values())
        or _estimate(state, context, in_turns=False).latency_s > _SIDE_BY_SIDE_MARGIN * turns.latency_s
    )
    state.take_turns(in_turns)
    if not in_turns:
        return 0.0
    if state.options.length:
        return math.inf  # The user has asked for drafts, whether they pay or not.
    sequences = len(state.running)
    plain_token_s = state.verify.plain_round_s(sequences, context) / sequences
    return max(plain_token_s - 1 / turns.tokens_per_s, 0.0)


def catching_up_pays(sequence: Sequence, draft_row_s: float, saved_s: float) -> bool:
    """Says whether the rest of the answer, at `saved_s` a token, repays the drafter's prefill."""
    generated = len(sequence.tokens) - len(sequence.request.tokens)
    remaining = min(sequence.limit - len(sequence.tokens), max(_EXPECTED_OUTPUT, generated))
    return sequence.draft_lag * draft_row_s < remaining * saved_s
