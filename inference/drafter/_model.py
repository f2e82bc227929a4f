"""The draft model: its passes, and its candidates for each next token."""

import numpy as np

from inference.candidates import Candidates, candidates
from inference.drafter._draft import Draft
from inference.runner import Runner, Step

# Suggested tokens are added with no pass, so the model falls behind. It catches up in one pass that costs
# little more than a single row's, as long as the lag is about this small.
MAX_MODEL_LAG = 24


class DraftModel:
    def __init__(self, runner: Runner, vocabulary: np.ndarray, rng: np.random.Generator) -> None:
        self.runner, self.vocabulary, self.rng = runner, vocabulary, rng

    @staticmethod
    def lag(draft: Draft) -> int:
        return len(draft.history.tokens) - draft.history.computed

    def step(self, drafts: list[Draft]) -> list[np.ndarray | None]:
        """One pass. Gives each draft's next logits, or None if it is only catching up."""
        steps = []
        for draft in drafts:
            lag, quota = self.lag(draft), draft.feed.quota
            rows = lag if lag <= quota + MAX_MODEL_LAG else quota
            wants_logits = rows == lag and draft.feed.length > 0
            steps.append(Step(draft.history, rows, int(wants_logits)))
        return [logits[0] if len(logits) else None for logits in self.runner.run(steps)]

    def candidates(self, draft: Draft, logits: np.ndarray, count: int) -> Candidates:
        suggested = draft.suggestion.token if draft.suggestion else -1
        known_to_both = logits[: len(self.vocabulary)]
        return candidates(known_to_both, self.vocabulary, draft.history, suggested, count, self.rng)
