"""Forks: runners-up to a draft token, which the verifier can try in its spare rows."""

from inference.drafter.confidence import Calibrator, Proposal
from protocol import CONFIDENCE_SCALE, Fork

RUNNERS_UP = 3  # how many of the model's next best tokens may become forks


def runners_up_wanted(survival: float, floor: float) -> int:
    """A fork is reached only if the draft holds so far, so below the floor none can pay."""
    return RUNNERS_UP if survival > floor else 0


def choose_forks(
    others: list[Proposal], calibrator: Calibrator, depth: int, survival: float, floor: float
) -> list[Fork]:
    """Those of `others` that are likelier than `floor` to be reached and right."""
    confidences = {proposal.token: calibrator.confidence(proposal) for proposal in others}
    return [
        Fork(depth, token, round(CONFIDENCE_SCALE * confidence))
        for token, confidence in confidences.items()
        if survival * confidence > floor
    ]
