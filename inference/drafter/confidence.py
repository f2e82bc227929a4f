"""Calibrates the drafter's confidence in a proposed token, from what the verifier went on to write.

A proposal has a prior probability, and belongs to as many as three *kinds*, from broad to narrow. Each kind
tracks its mean error, where an error is (1 if the token was right, or else 0) − prior. The confidence is the
prior plus the narrowest kind's mean error, which is shrunk towards that of the broader kind:

    correction = (error_sum + W × broader correction) / (trials + W), where W is _PRIOR_WEIGHT
"""

from typing import Any, NamedTuple

import numpy as np

from inference.kernels.compiling import Array, kernel

NO_KIND = -1
_PRIOR_WEIGHT = 6.0  # A kind needs this many results before they count as much as the broader kind's.
_DECAY = 0.997  # It applies at each result, so a kind remembers about 1 / (1 − 0.997) = 330 of them.
# Confidence stays within these bounds, so that no proposal is so sure that it is never tested.
_MIN_CONFIDENCE = 0.01
_MAX_CONFIDENCE = 0.99
MAX_PENDING = (
    256  # A sequence tracks this many proposals at a time. Nothing is learned from any further ones.
)

KIND_STATS = np.dtype([("error_sum", "f8"), ("trials", "f8")])  # Both sums decay.
PENDING = np.dtype([("position", "i8"), ("token", "i8"), ("prior", "f8"), ("kinds", "i8", 3)])


class Proposal(NamedTuple):
    """A token that the drafter may propose."""

    token: int
    prior: float  # the probability that the token is right, before calibration
    kinds: tuple[int, int, int]  # from broad to narrow. Proposals of one kind are assumed to err alike.


class Calibrator(NamedTuple):
    """What the drafter has learned, and the proposals that have yet to be verified."""

    stats: Array  # of KIND_STATS, by kind
    pending: Array  # of PENDING, as [row of the input batch, proposal]
    pending_counts: Array  # by row of the input batch


@kernel
def confidence(calibrator: Calibrator, proposal: Proposal) -> float:
    """Returns the calibrated probability that the proposed token is right."""
    correction = 0.0
    for kind in proposal.kinds:
        if kind != NO_KIND:
            stats = calibrator.stats[kind]
            correction = (stats.error_sum + _PRIOR_WEIGHT * correction) / (stats.trials + _PRIOR_WEIGHT)
    return float(min(max(proposal.prior + correction, _MIN_CONFIDENCE), _MAX_CONFIDENCE))


@kernel
def track(calibrator: Calibrator, row_index: int, position: int, proposal: Proposal) -> None:
    """Remembers a proposal, so that `learn` can check it once the token at `position` has settled."""
    if calibrator.pending_counts[row_index] < MAX_PENDING:
        entry = calibrator.pending[row_index, calibrator.pending_counts[row_index]]
        entry.position = position
        entry.token = proposal.token
        entry.prior = proposal.prior
        entry.kinds[0], entry.kinds[1], entry.kinds[2] = proposal.kinds
        calibrator.pending_counts[row_index] += 1


@kernel
def _add_error(stats: Any, error: float) -> None:
    stats.error_sum = stats.error_sum * _DECAY + error
    stats.trials = stats.trials * _DECAY + 1


@kernel
def learn(calibrator: Calibrator, row_index: int, row: Any, history: Array, unchanged: int) -> None:
    """Checks a sequence's pending proposals against its settled tokens, and updates their kinds.

    A proposal that builds on more than the first `unchanged` tokens was made for another history. It shows
    nothing, and is dropped.
    """
    pending = calibrator.pending[row_index]
    kept = 0
    for entry in pending[: calibrator.pending_counts[row_index]]:
        if entry.position > unchanged or entry.position >= row.length:
            continue
        if entry.position >= row.settled:
            pending[kept] = entry
            kept += 1
            continue
        for kind in entry.kinds:
            if kind != NO_KIND:
                was_right = entry.token == history[entry.position]
                _add_error(calibrator.stats[kind], was_right - entry.prior)
    calibrator.pending_counts[row_index] = kept
