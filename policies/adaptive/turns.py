"""Stages that share a machine may take turns, each on all of its cores.

Then nothing comes free: whatever the drafter does, even reading a prompt, the verifier waits for.
"""

import math
from dataclasses import replace

import numpy as np

from policies.adaptive.lengths import Choice, choose
from policies.state.lane import Sequence, State

_SIDE_BY_SIDE_MARGIN = 0.95  # working side by side must promise this, as it also needs the gateway's core
_EXPECTED_OUTPUT = 256  # tokens that an answer is taken to have left, or as many as it has had


def _best(state: State, context: float, in_turns: bool) -> Choice:
    """The plan, were the drafter up to date on every sequence."""
    options, sequences = state.options, state.running.values()
    draft, verify = (replace(stage, cost=stage.cost_if(in_turns)) for stage in (state.draft, state.verify))
    rates = np.array([state.acceptance.of(sequence, hopeful=True) for sequence in sequences])
    fixed = options.length is not None
    return choose(rates, 0, context, draft, verify, options.longest, fixed, state.contention.rate, in_turns)


def share_cores(state: State, context: float) -> float:
    """Decides whether the stages take turns. If so, returns the seconds that drafts would save a token."""
    turns = _best(state, context, in_turns=True)
    in_turns = (
        not state.draft.up
        or state.draft.capacity.hosted
        or any(sequence.prefilling for sequence in state.running.values())
        or _best(state, context, in_turns=False).latency_s > _SIDE_BY_SIDE_MARGIN * turns.latency_s
    )
    state.take_turns(in_turns)
    if not in_turns:
        return 0.0
    if state.options.length:  # drafts were asked for, paying or not
        return math.inf
    rows = len(state.running)
    plain_s = state.verify.cost.of(rows, rows, rows * context, rows * context) + state.verify.wait_s
    return max(float(plain_s) / rows - 1 / turns.rate, 0.0)


def catching_up_pays(sequence: Sequence, draft_row_s: float, saved_s: float) -> bool:
    written = len(sequence.tokens) - len(sequence.request.tokens)
    left = min(sequence.limit - len(sequence.tokens), max(_EXPECTED_OUTPUT, written))
    return sequence.draft_lag * draft_row_s < left * saved_s
