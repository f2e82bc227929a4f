"""The drafter's calibrator, under the names that it had in 0.1."""

from inference.drafter.confidence import Calibrator, Proposal

Guess = Proposal


class Odds(Calibrator):
    def chance(self, guess: Guess) -> float:
        return self.confidence(guess)

    def learn(self, guess: Guess, truth: int) -> None:
        super().learn(guess, truth)
