"""Forks: runners-up to a draft token, which the verifier can try in its spare rows."""

from inference.odds import Guess, Odds
from protocol import CONFIDENCE_SCALE, Fork

RUNNERS_UP = 3  # how many of the model's next best tokens may become forks


def runners_up_wanted(survival: float, floor: float) -> int:
    """A fork is reached only if the draft holds so far, so below the floor none can pay."""
    return RUNNERS_UP if survival > floor else 0


def choose_forks(others: list[Guess], odds: Odds, depth: int, survival: float, floor: float) -> list[Fork]:
    """Those of `others` that are likelier than `floor` to be reached and right."""
    confidences = {guess.token: odds.chance(guess) for guess in others}
    return [
        Fork(depth, token, round(CONFIDENCE_SCALE * confidence))
        for token, confidence in confidences.items()
        if survival * confidence > floor
    ]
