"""Cuts a draft model's head, which can be a third of its weights, to the tokens that it is likely to propose.

Tokenizers number their tokens from the commonest down, so those are the low ids, and whatever a history has.
"""

from collections.abc import Iterable

import numpy as np

from inference.drafter.draft import Draft
from inference.engines.interface import Tuned

FREQUENT = 2**15  # ids; they cover about 95% of Qwen's tokens in English and code
_RECENT, _FOREIGN_SHARE = 32, 1 / 4  # if more of the last tokens are rare, the text is in another script


def rare(tokens: Iterable[int]) -> list[int]:
    return [token for token in tokens if token >= FREQUENT]


class CutHead:
    def __init__(self, engine: Tuned, width: int) -> None:
        self._engine, self._all = engine, np.arange(width)
        self._frequent_panels = engine.head_panels = np.arange(FREQUENT // engine.panel)

    def select(self, drafts: list[Draft]) -> np.ndarray:
        """Sets the engine up for a pass. Returns the token of each logit that it will give."""
        engine = self._engine
        if any(len(rare(draft.history.tokens[-_RECENT:])) > _FOREIGN_SHARE * _RECENT for draft in drafts):
            engine.head_panels = None
            return self._all
        seen = np.fromiter((token for draft in drafts for token in draft.trail.rare_tokens), np.int64)
        rare_panels = np.unique(seen // engine.panel)
        engine.head_panels = np.concatenate([self._frequent_panels, rare_panels])
        neighbours = (rare_panels[:, None] * engine.panel + np.arange(engine.panel)).ravel()
        return np.concatenate([self._all[:FREQUENT], neighbours[neighbours < len(self._all)]])
