"""The drafts of one call as they grow, and what the drafter keeps from call to call."""

from typing import Any, NamedTuple

import numpy as np

from inference.drafter.confidence import Calibrator, learn
from inference.drafter.lookup import Index, extend_index
from inference.drafter.recall import Recall
from inference.kernels.compiling import Array, inner_kernel, kernel
from inference.kernels.primitives import borrowed
from inference.sampler.metadata import NO_TOKEN, SUPPORT, SUPPORT_SIZE
from protocol.messages import CONFIDENCE_SCALE

COPYING, NEEDS_MODEL, DONE = range(3)
RUNNERS_UP = 3  # how many of the model's next best tokens may become forks
NO_MASK = -1
DRAFT = np.dtype(
    [
        ("row", "i8"),
        ("state", "i8"),
        ("size", "i8"),  # tokens so far. They are at the end of its row's history
        ("length", "i8"),  # the most, with the model
        ("longest", "i8"),  # the most, with copied tokens too
        ("quota", "i8"),
        ("computed_before", "i8"),  # tokens that had KV before this call
        ("decoding", "i8"),  # greedy, seeded or neither
        ("drawn", "?"),  # it has supports, and no confidences: see `Outcome.may_be_trimmed_by_value`
        ("survival", "f8"),  # the product of its confidences
        ("forks", "i8"),
        ("suggested", "i8"),  # the Suggestion for its next token
        ("suggested_prior", "f8"),
        ("suggested_kind", "i8"),
        ("mask", "i8"),  # with a grammar: which is its own; what it forces; and the size that those are for
        ("forced", "i8"),
        ("guided_at", "i8"),
    ],
    align=True,
)


class Memory(NamedTuple):
    rows: Array  # this and the next are the table's
    text: Array
    lookup: Index
    recall: Recall
    calibrator: Calibrator


class Drafts(NamedTuple):
    each: Array  # of DRAFT, one a feed
    confidences: Array  # [draft, token], in 255ths
    sources: Array  # [draft, token]: a protocol.Source
    forks: Array  # [draft, fork, field of protocol.Fork]
    supports: Array  # [draft, token, entry], if any draft is drawn
    support_sizes: Array  # [draft, token]: 0 for a token that was certain
    floor: float  # these two are as in protocol.Floors
    fork_floor: float


@kernel
def begin(
    memory: Memory, feeds: Array, unchanged: Array, longest_copy: int, has_model: bool
) -> tuple[Array, ...]:
    """Learns from the verdicts that the feeds reveal. Returns the arrays of empty Drafts."""
    memory, drafts, room, drawn = borrowed(memory), np.zeros(len(feeds), DRAFT), 0, 0
    for at, feed in enumerate(feeds):
        row, history, draft = memory.rows[feed.row], memory.text[feed.row], drafts[at]
        learn(memory.calibrator, feed.row, row, history, unchanged[at])
        extend_index(memory.lookup, feed.row, row, history)
        draft.row, draft.length, draft.quota = feed.row, feed.length, feed.quota * has_model
        draft.decoding = int(row.temperature > 0) + int(not row.deterministic)
        draft.drawn = draft.quota > 0 and not row.deterministic
        # A drawn draft's length is fixed beforehand.
        may_run_on = feed.length > 0 and (row.deterministic > 0 or not has_model)
        draft.longest = max(feed.length, longest_copy) if may_run_on else feed.length
        draft.computed_before, draft.survival = row.computed, 1.0
        draft.mask, draft.forced = NO_MASK, NO_TOKEN
        room, drawn = max(room, draft.longest), max(drawn, draft.length * draft.drawn)
    return (
        drafts,
        np.empty((len(feeds), room), np.uint8),
        np.empty((len(feeds), room), np.uint8),
        np.empty((len(feeds), room * (RUNNERS_UP + 1), 3), np.int64),
        np.empty((len(feeds), drawn, SUPPORT_SIZE), SUPPORT),
        np.zeros((len(feeds), drawn), np.int64),
    )


@inner_kernel
def append(memory: Memory, drafts: Drafts, at: int, token: int, confidence: float, source: int) -> None:
    draft = drafts.each[at]
    row = memory.rows[draft.row]
    memory.text[draft.row, row.length], drafts.sources[at, draft.size] = token, source
    if not draft.drawn:
        drafts.confidences[at, draft.size] = round(CONFIDENCE_SCALE * confidence)
        draft.survival *= confidence
    row.length += 1
    draft.size += 1
    draft.state = COPYING if draft.size < draft.longest and draft.survival >= drafts.floor else DONE


@inner_kernel
def add_fork(drafts: Drafts, at: int, token: int, confidence: float) -> None:
    """An alternative to the next token, if it is likely enough to be reached and right."""
    draft: Any = drafts.each[at]
    if draft.survival * confidence > drafts.fork_floor:
        fork = drafts.forks[at, draft.forks]
        fork[0], fork[1], fork[2] = draft.size, token, round(CONFIDENCE_SCALE * confidence)
        draft.forks += 1


@kernel
def results(rows: Array, text: Array, drafts: Array, room: int) -> tuple[Array, Array]:
    """Each draft's tokens; and its size, forks, whether it is drawn, and its KV before and after."""
    tokens, counts = np.zeros((len(drafts), room), np.int64), np.empty((len(drafts), 5), np.int64)
    for at, draft in enumerate(drafts):
        start, own = rows[draft.row].length - draft.size, counts[at]
        for depth in range(draft.size):
            tokens[at, depth] = text[draft.row, start + depth]
        own[0], own[1], own[2] = draft.size, draft.forks, draft.drawn
        own[3], own[4] = draft.computed_before, min(rows[draft.row].computed, start)
    return tokens, counts
