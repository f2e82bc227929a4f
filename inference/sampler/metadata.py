"""The input and the output of a sampler. The host sampler and the torch sampler both use these types.

Each row of logits is sampled as if the draft tokens before it were accepted, so no row depends on the result
of another. All rows can therefore be sampled at once, and the stage keeps those that the text really reaches.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from inference.kernels.compiling import Array, kernel
from inference.sampler.gumbel import noise_key

NO_TOKEN = -1
NO_PARENT = -1
NOT_FINITE = "The model's logits are not finite."
# A draft token's *support* is the distribution q that it was drawn from, as an array of these entries.
SUPPORT = np.dtype([("token", "<u4"), ("probability", "<f4")])
SUPPORT_SIZE = 32  # the most entries in a support
NO_SUPPORTS = np.empty(0, SUPPORT)
# How to sample one row of logits. `inference/verifier/tree.py` has an example of the tree that rows form.
SAMPLING_ROW = np.dtype(
    [
        ("sequence_index", "i8"),  # the sequence's index in the call. A sequence's rows are adjacent.
        ("position", "i8"),  # the position of the token to sample
        ("parent", "i8"),  # the row that samples the position before, or NO_PARENT if that token is certain
        ("input_token", "i8"),  # The text reaches this row only if `parent` samples this token.
        ("prompt_token", "i8"),  # If this is not NO_TOKEN, the row scores it and samples nothing.
        ("top_logprobs", "i8"),  # alternatives to list beside the token, or -1 for no log-probabilities
        ("temperature", "f8"),  # 0 if greedy
        ("top_p", "f8"),
        ("min_p", "f8"),
        ("top_k", "i8"),
        ("noise_key", "u8"),  # determines the Gumbel noise
        # Rejection sampling needs the draft token at `position`, and its slice of the pass's supports.
        ("draft_token", "i8"),
        ("support_start", "i8"),
        ("support_end", "i8"),
    ]
)


class LogitBias(NamedTuple):
    """A request's `logit_bias` as arrays."""

    tokens: Array  # No token occurs twice.
    values: Array


class Adjustment(NamedTuple):
    """What a request's bias, penalties and `min_tokens` do to its rows of logits, in this order."""

    rows: slice
    bias: LogitBias  # is added
    penalised: Array  # the tokens that the next two fields apply to
    repetition: Array  # [row, penalised token]: divides a positive logit, and multiplies a negative one
    penalty: Array  # [row, penalised token]: is subtracted


class SamplingMetadata(NamedTuple):
    """All that a sampler needs for one pass, besides the logits."""

    rows: Array  # one SAMPLING_ROW for each row of logits
    supports: Array = NO_SUPPORTS
    adjustments: Sequence[Adjustment] = ()
    masks: Mapping[int, Array] = {}  # by row: a bitmask of the tokens that the grammar allows

    @classmethod
    def greedy(cls, count: int) -> "SamplingMetadata":
        """Returns the metadata for `count` independent greedy rows, without log-probabilities."""
        rows = np.zeros(count, SAMPLING_ROW)
        rows["parent"] = NO_PARENT
        rows["prompt_token"] = NO_TOKEN
        rows["top_logprobs"] = -1
        return cls(rows)


class SamplerOutput(NamedTuple):
    """The token of each row of logits, and the log-probabilities that were asked for."""

    tokens: Array  # A row has NO_TOKEN if no token is possible, and may have it if the text never reaches it.
    scores: Mapping[int, tuple[float, list[tuple[int, float]]]] = {}  # by row, as in `TokenLogprobs`


@kernel
def fill_sampling_row(
    sampling_row: Any, sequence_index: int, row: Any, position: int, entropy: np.uint64
) -> None:
    """Initialises a sampling row, with no parent, from its sequence's row of the input batch.

    `entropy` stands in for the seed if the sequence has none.
    """
    sampling_row.sequence_index = sequence_index
    sampling_row.position = position
    sampling_row.parent = NO_PARENT
    sampling_row.input_token = NO_TOKEN
    sampling_row.prompt_token = NO_TOKEN
    sampling_row.top_logprobs = row.top_logprobs
    sampling_row.temperature = row.temperature
    sampling_row.top_p = row.top_p
    sampling_row.min_p = row.min_p
    sampling_row.top_k = row.top_k
    sampling_row.noise_key = noise_key(row.seed if row.deterministic else entropy, position)
    sampling_row.draft_token = NO_TOKEN
    sampling_row.support_start = 0
    sampling_row.support_end = 0


@kernel
def allows(mask: Array, token: int) -> bool:
    """Returns whether a grammar's bitmask allows the token. A byte has eight tokens, from its lowest bit."""
    return bool(token < 8 * len(mask) and (mask[token // 8] >> (token % 8)) & 1)
