"""Calibrates the drafter's confidence in a proposed token, by what the verifier went on to say.

Each kind of proposal corrects the estimate of the broader kind by its own mean error so far.
"""

from typing import Any, NamedTuple

import numpy as np

from inference.kernels.compiling import Array, inner_kernel

NO_KIND = -1
_PRIOR_WEIGHT = 6.0  # a kind needs this many verdicts before they count as much as the broader kind's
_DECAY = 0.997  # a verdict: a kind's record spans about 330
_LEAST, _MOST = 0.01, 0.99  # nothing is so sure that it is never put to the test
MOST_UNTESTED = 256  # proposals of one sequence. Any more go untested

RECORD = np.dtype([("error", "f8"), ("trials", "f8")])  # of one kind; both are fading sums
UNTESTED = np.dtype([("position", "i8"), ("token", "i8"), ("prior", "f8"), ("kinds", "i8", 3)])


class Proposal(NamedTuple):
    token: int
    prior: float  # the probability that it is right, before any experience
    kinds: tuple[int, int, int]  # broad to narrow; proposals of one kind are taken to err alike


class Calibrator(NamedTuple):
    records: Array  # by kind
    untested: Array  # [row, proposal]: those that no verdict has reached yet
    waiting: Array  # by row: how many those are


@inner_kernel
def confidence(calibrator: Calibrator, proposal: Proposal) -> float:
    """The calibrated probability that it is right."""
    correction = 0.0
    for kind in proposal.kinds:
        if kind != NO_KIND:
            record = calibrator.records[kind]
            correction = (record.error + _PRIOR_WEIGHT * correction) / (record.trials + _PRIOR_WEIGHT)
    return float(min(max(proposal.prior + correction, _LEAST), _MOST))


@inner_kernel
def put_to_the_test(calibrator: Calibrator, at: int, position: int, proposal: Proposal) -> None:
    if calibrator.waiting[at] < MOST_UNTESTED:
        entry = calibrator.untested[at, calibrator.waiting[at]]
        entry.position, entry.token, entry.prior = position, proposal.token, proposal.prior
        entry.kinds[0], entry.kinds[1], entry.kinds[2] = proposal.kinds
        calibrator.waiting[at] += 1


@inner_kernel
def note(record: Any, error: float) -> None:
    record.error, record.trials = record.error * _DECAY + error, record.trials * _DECAY + 1


@inner_kernel
def learn(calibrator: Calibrator, at: int, row: Any, history: Array, unchanged: int) -> None:
    """A proposal beyond the first `unchanged` tokens was made for another history, and shows nothing."""
    untested, kept = calibrator.untested[at], 0
    for entry in untested[: calibrator.waiting[at]]:
        if entry.position > unchanged or entry.position >= row.length:
            continue
        if entry.position >= row.settled:
            untested[kept] = entry
            kept += 1
            continue
        for kind in entry.kinds:
            if kind != NO_KIND:
                note(calibrator.records[kind], (entry.token == history[entry.position]) - entry.prior)
    calibrator.waiting[at] = kept
