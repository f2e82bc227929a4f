"""What a stage asks about each row of logits. Both samplers take this, on the host and on a device.

A row's answer needs no other row's: its history is the draft before it, as if that held. So all can be
answered at once, and the stage keeps those that the draft really reaches.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from inference.kernels.compiling import Array, inner_kernel
from inference.sampler.gumbel import race_key

NO_TOKEN = NO_PARENT = -1
NOT_FINITE = "The model's logits are not finite."
SUPPORT = np.dtype([("token", "<u4"), ("probability", "<f4")])  # what a draft token was drawn from (q)
SUPPORT_SIZE = 32  # the most tokens in that
NO_SUPPORTS = np.empty(0, SUPPORT)
QUESTION = np.dtype(
    [
        ("feed", "i8"),  # its sequence's place in the call. A sequence's questions lie together
        ("position", "i8"),  # of the token asked for
        ("parent", "i8"),  # the question about the position before, if that token is not yet settled
        ("after", "i8"),  # the answer to `parent` that this row takes for granted
        ("given", "i8"),  # a prompt's token, which is scored where otherwise one is chosen
        ("alternatives", "i8"),  # how many to list with its score; -1 for no score
        ("temperature", "f8"),  # 0 if greedy
        ("top_p", "f8"),
        ("min_p", "f8"),
        ("top_k", "i8"),
        ("key", "u8"),  # of the race
        ("drafted", "i8"),  # for rejection sampling: the draft token, and where its support lies
        ("support_start", "i8"),
        ("support_end", "i8"),
    ]
)


class Sparse(NamedTuple):
    tokens: Array  # no two alike
    values: Array  # the last axis goes with the tokens


class Adjustment(NamedTuple):
    """What a request's bias, penalties and `min_tokens` do to its rows, in the order in which they apply."""

    rows: slice
    bias: Sparse  # added
    penalised: Array  # tokens
    repetition: Array  # [row, penalised]: divides a positive logit, and multiplies a negative one
    penalty: Array  # [row, penalised]: subtracted


class SamplingMetadata(NamedTuple):
    rows: Array  # of QUESTION
    supports: Array = NO_SUPPORTS
    adjustments: Sequence[Adjustment] = ()
    masks: Mapping[int, Array] = {}  # by row: the tokens that a grammar allows, eight a byte

    @classmethod
    def greedy(cls, count: int) -> "SamplingMetadata":
        rows = np.zeros(count, QUESTION)
        rows["parent"] = rows["given"] = rows["alternatives"] = -1
        return cls(rows)


class SamplerOutput(NamedTuple):
    tokens: Array  # NO_TOKEN if none can be chosen. So it may be, too, for a row that is not reached
    scores: Mapping[int, tuple[float, list[tuple[int, float]]]] = {}  # by row, as in protocol.Score


@inner_kernel
def ask(question: Any, feed: int, row: Any, position: int, entropy: np.uint64) -> None:
    """Fills in a question from its sequence's row. `entropy` stands in for the seed that it may lack."""
    question.feed, question.position, question.alternatives = feed, position, row.alternatives
    question.parent, question.after = NO_PARENT, NO_TOKEN
    question.given = question.drafted = NO_TOKEN
    question.support_start = question.support_end = 0
    question.temperature, question.top_p = row.temperature, row.top_p
    question.min_p, question.top_k = row.min_p, row.top_k
    question.key = race_key(row.seed if row.deterministic else entropy, position)


@inner_kernel
def allows(mask: Array, token: int) -> bool:
    return bool(token < 8 * len(mask) and mask[token // 8] >> token % 8 & 1)
