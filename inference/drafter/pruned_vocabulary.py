"""Prunes a draft model's output layer, which can be a third of its weights, to the likely tokens.

Tokenizers number their tokens from the commonest down. So the layer keeps the low ids, and the tokens that
occur in the histories. It also keeps the common characters, which Gemma numbers after all of its longer
tokens. The engine computes logits in *panels* of consecutive ids, so whole panels are kept.
"""

from collections.abc import Sequence

import numpy as np

from inference.cache.input_batch import InputBatch, grown
from inference.engines.interface import Tuned
from inference.kernels.compiling import Array, kernel

FREQUENT = 2**15  # The ids below this cover about 95% of Qwen's tokens in English and code.
# If more than this share of the recent tokens are rare, the text is in another script and nothing is pruned.
_OTHER_SCRIPT_SHARE = 1 / 4
_RECENT_TOKENS = 32


@kernel
def _select_panels(
    rows: Array,
    token_ids: Array,
    scheduled: Array,
    seen: Array,
    is_common: Array,
    panel_size: int,
    tokens: Array,
) -> tuple[Array, int]:
    """Returns the panels to compute, and the number of logits that they give.

    It also marks the panels of the new tokens in `seen`, and writes the token of each logit into `tokens`.
    """
    is_needed = is_common.copy()
    needs_all = False
    for item in scheduled:
        history = token_ids[item.row, : rows[item.row].length]
        seen_in_row = seen[item.row]
        if not item.base:
            seen_in_row[:] = False
        for token in history[item.base :]:
            seen_in_row[token // panel_size] = True
        rare_count = 0
        for token in history[-_RECENT_TOKENS:]:
            rare_count += not is_common[token // panel_size]
        if item.quota:
            needs_all |= rare_count > _OTHER_SCRIPT_SHARE * _RECENT_TOKENS
            for panel in range(len(seen_in_row)):
                is_needed[panel] |= seen_in_row[panel]

    panels = np.arange(len(is_needed))
    panel_count = FREQUENT // panel_size
    logit_count = FREQUENT
    for panel in range(panel_count, len(is_needed)):
        if is_needed[panel] or needs_all:
            panels[panel_count] = panel
            panel_count += 1
            for token in range(panel * panel_size, min((panel + 1) * panel_size, len(tokens))):
                tokens[logit_count] = token
                logit_count += 1
    return panels[:panel_count], logit_count


class PrunedOutputLayer:
    """Chooses, for each call, which panels of the output layer the tuned engine computes."""

    def __init__(self, engine: Tuned, width: int, characters: Sequence[int]) -> None:
        """`characters` are the tokens of the common characters."""
        self._engine = engine
        self._tokens = np.arange(width, dtype=np.int32)
        # [row, panel]: whether the row's history has a token of that panel
        self._seen = np.zeros((0, -(-width // engine.panel)), bool)
        self._is_common = np.arange(self._seen.shape[1]) < FREQUENT // engine.panel  # by panel
        self._is_common[[token // engine.panel for token in characters if token < width]] = True
        engine.head_panels = np.arange(FREQUENT // engine.panel)

    def select(self, input_batch: InputBatch, scheduled: Array) -> Array:
        """Sets the engine up for a call. Returns the token of each logit that the engine will give."""
        if len(self._seen) < len(input_batch.rows):
            self._seen = grown(self._seen, len(input_batch.rows))
        panels, logit_count = _select_panels(
            input_batch.rows,
            input_batch.token_ids,
            scheduled,
            self._seen,
            self._is_common,
            self._engine.panel,
            self._tokens,
        )
        self._engine.head_panels = panels
        return self._tokens[:logit_count]
