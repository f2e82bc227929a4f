"""Cuts a draft model's head, which can be a third of its weights, to the tokens that it is likely to propose.

Tokenizers number their tokens from the commonest down, so those are the low ids, and whatever a history has.
"""

import numpy as np

from inference.cache.input_batch import InputBatch, grown
from inference.engines.interface import Tuned
from inference.kernels.compiling import Array, kernel

FREQUENT = 2**15  # ids; they cover about 95% of Qwen's tokens in English and code
_RECENT, _FOREIGN_SHARE = 32, 1 / 4  # if more of the last tokens are rare, the text is in another script


@kernel
def _select(
    rows: Array, text: Array, feeds: Array, seen: Array, panel: int, tokens: Array
) -> tuple[Array, int]:
    """Notes the feeds' panels in `seen`. Returns the panels to compute, and how many `tokens` they give."""
    wanted, foreign = np.zeros(seen.shape[1], np.bool_), False
    for feed in feeds:
        history, own, rare = text[feed.row, : rows[feed.row].length], seen[feed.row], 0
        if not feed.base:
            own[:] = False
        for token in history[feed.base :]:
            own[token // panel] = True
        for token in history[-_RECENT:]:
            rare += token >= FREQUENT
        if feed.quota:
            foreign |= rare > _FOREIGN_SHARE * _RECENT
            for at in range(len(own)):
                wanted[at] |= own[at]
    panels, count, size = np.arange(len(wanted)), FREQUENT // panel, FREQUENT
    for at in range(count, len(wanted)):
        if wanted[at] or foreign:
            panels[count] = at
            count += 1
            for token in range(at * panel, min((at + 1) * panel, len(tokens))):
                tokens[size] = token
                size += 1
    return panels[:count], size


class PrunedOutputLayer:
    def __init__(self, engine: Tuned, width: int) -> None:
        self._engine, self._tokens = engine, np.arange(width, dtype=np.int32)
        self._seen = np.zeros((0, -(-width // engine.panel)), bool)  # [row, panel]: in its history
        engine.head_panels = np.arange(FREQUENT // engine.panel)

    def select(self, table: InputBatch, feeds: Array) -> Array:
        """Sets the engine up for a call. Returns the token of each logit that it will give."""
        if len(self._seen) < len(table.rows):
            self._seen = grown(self._seen, len(table.rows))
        engine = self._engine
        engine.head_panels, size = _select(
            table.rows, table.text, feeds, self._seen, engine.panel, self._tokens
        )
        return self._tokens[:size]
