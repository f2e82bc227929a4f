"""The draft model: its passes, and its candidates for each next token."""

from functools import partial

import numpy as np

from inference.cache.runner import Runner, Step
from inference.drafter.candidates import SUPPORT_SIZE, Candidates, among, candidates
from inference.drafter.draft import Draft
from inference.drafter.guide import narrowed, question
from inference.drafter.head import FREQUENT, CutHead
from inference.engines.device import DeviceEngine
from inference.engines.interface import Tuned
from protocol import LONGEST_DRAFT, Pass

# Suggested tokens are added with no pass, so the model falls behind. Beyond this lag it catches up, in one
# pass that costs far less than a pass for each token.
MAX_MODEL_LAG = 24
_HIDDEN_LAG = MAX_MODEL_LAG + LONGEST_DRAFT  # the most that the controller does not know of

Logits = (
    np.ndarray | tuple[np.ndarray, np.ndarray]
)  # a whole row; or from a device the best, with their tokens


class DraftModel:
    def __init__(self, runner: Runner, vocabulary: np.ndarray, rng: np.random.Generator) -> None:
        self.runner, self.rng = runner, rng
        self.passes: list[Pass] = []  # those of the current call
        self._tokens = vocabulary  # of each logit of the last pass
        self._head = None
        uncut = len(vocabulary) and vocabulary[-1] == len(vocabulary) - 1  # a distilled draft has its own cut
        if isinstance(runner.engine, Tuned) and uncut and len(vocabulary) > FREQUENT:
            self._head = CutHead(runner.engine, len(vocabulary))
        self._device = runner.engine if isinstance(runner.engine, DeviceEngine) and uncut else None

    @staticmethod
    def lag(draft: Draft) -> int:
        return len(draft.history.tokens) - draft.history.computed

    def step(self, drafts: list[Draft]) -> list[Logits | None]:
        """One pass. Gives each draft's next logits, or None if it is only catching up."""
        steps = []
        for draft in drafts:
            lag, quota = self.lag(draft), draft.feed.quota
            rows = lag if lag <= quota + _HIDDEN_LAG else quota
            wants_logits = rows == lag and draft.feed.length > 0
            drafted = len(draft.history.tokens) - draft.trail.settled
            steps.append(Step(draft.history, rows, int(wants_logits), drafted=drafted))
        if self._head:
            self._tokens = self._head.select(drafts)
        shortlist = None
        if self._device:
            asked = [question(step.history) for step in steps if step.outputs]
            shortlist = partial(
                self._device.shortlist, questions=asked, width=len(self._tokens), count=SUPPORT_SIZE
            )
        results = self.runner.run(steps, shortlist)
        sizes = [(s.rows, s.outputs, s.history.computed, s.rows * s.history.computed) for s in steps]
        self.passes.append(Pass(*map(sum, zip(*sizes, strict=True))))
        return [logits[0] if len(logits) else None for logits in results]

    def candidates(self, draft: Draft, logits: Logits, count: int) -> Candidates:
        suggested = draft.suggestion.token if draft.suggestion else -1
        if isinstance(logits, tuple):
            return among(*logits, draft.history, suggested, count, self.rng)
        logits, tokens = narrowed(draft.history, logits[: len(self._tokens)], self._tokens)
        return candidates(logits, tokens, draft.history, suggested, count, self.rng)
