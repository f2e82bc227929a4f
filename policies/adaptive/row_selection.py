"""Chooses the draft tokens and forks of a verifier's pass: those that bring more tokens than their rows cost.

A row yields a token if it is reached and right, and that probability is its gain. Rows are taken in order of
gain, as many as maximise Σ gain − tokens a second × the pass's time. Gain falls with depth, so a draft token
is never taken without those before it.
"""

from collections.abc import Iterator
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np

from policies.adaptive.plan import Plan
from policies.policy import Pick
from policies.state.lane import LaneState
from policies.state.sequence import Sequence
from protocol.messages import CONFIDENCE_SCALE, Fork

_PROBE_GAIN = 1e3  # This is more tokens than any row costs, so a probe is always taken.
# A prompt's chunk is counted as this many rows. On a CPU, every row from there on costs its full time.
_PROMPT_ROWS = 16


class _ForkRow(NamedTuple):
    gain: float
    owner: int  # The index of its sequence.
    fork: Fork


def _fork_rows(owner: int, forks: list[tuple[Fork, ...]], survivals: list[float]) -> Iterator[_ForkRow]:
    """Lists a draft's forks. Each is reached if the draft holds up to the token that it replaces."""
    reach_probabilities = [1.0, *survivals[:-1]]
    for depth, (reached, alternatives) in enumerate(zip(reach_probabilities, forks, strict=False)):
        for fork in alternatives:
            yield _ForkRow(reached * fork.confidence / CONFIDENCE_SCALE, owner, Fork(depth, fork.token))


def _rows_that_pay(gains: list[float], sequences: list[Sequence], state: LaneState, plan: Plan) -> np.ndarray:
    """Returns the indices of the gains to take."""
    plain_rows = len(sequences)
    if any(sequence.prefilling for sequence in sequences):
        plain_rows += _PROMPT_ROWS
    offered = np.array(gains)
    ranked = np.argsort(-offered, kind="stable")
    # Entry n of each array is for taking the best n rows.
    tokens = np.concatenate([[0.0], offered[ranked].cumsum()])
    rows = np.arange(plain_rows, plain_rows + len(tokens))
    seconds = state.verify.cost.of(rows, rows, 0, rows * plan.context)
    return ranked[: (tokens - plan.estimate.tokens_per_s * seconds).argmax()]


def _draft_tokens_ready(sequence: Sequence) -> int:
    return max(len(sequence.draft.tokens) - sequence.tokens_in_flight, 0)


def select_rows(state: LaneState, plan: Plan) -> list[Pick]:
    """Picks every running sequence, with the draft tokens and forks to verify after those in flight."""
    sequences, options = list(state.running.values()), state.options
    if options.length is not None:
        return [Pick(sequence, min(_draft_tokens_ready(sequence), options.length)) for sequence in sequences]

    token_gains: list[float] = []
    token_owners: list[int] = []
    fork_rows: list[_ForkRow] = []
    longest = max(options.max_length, options.longest_copy)
    for owner, sequence in enumerate(sequences):
        start = sequence.tokens_in_flight
        if confidences := sequence.draft.confidences[start : start + longest]:
            survivals = list(accumulate(confidences, mul))
            token_gains += [_PROBE_GAIN, *survivals[1:]] if sequence.plan.probing else survivals
            token_owners += [owner] * len(survivals)
            if any(sequence.draft.forks):
                fork_rows += _fork_rows(owner, sequence.draft.forks[start:], survivals)
    if not token_gains:
        return [Pick(sequence, 0) for sequence in sequences]

    taken = _rows_that_pay(token_gains + [row.gain for row in fork_rows], sequences, state, plan)
    first_fork = len(token_gains)
    lengths = np.bincount(np.array(token_owners)[taken[taken < first_fork]], minlength=len(sequences))
    forks: list[list[Fork]] = [[] for _ in sequences]
    for index in taken[taken >= first_fork].tolist():
        row = fork_rows[index - first_fork]
        forks[row.owner].append(row.fork)
    return list(map(Pick, sequences, lengths.tolist(), forks))
