"""The state of one call's drafts as they grow, and the state that the drafter keeps between calls."""

from typing import Any, NamedTuple

import numpy as np

from inference.drafter.confidence import Calibrator, learn
from inference.drafter.lookup import Index, extend_index
from inference.drafter.recall import Recall
from inference.kernels.compiling import Array, kernel
from inference.kernels.primitives import borrowed
from inference.sampler.metadata import NO_TOKEN, SUPPORT, SUPPORT_SIZE
from protocol.messages import CONFIDENCE_SCALE

# These are the states of a draft.
COPYING = 0  # The draft will next try for a token that needs no pass of the model.
NEEDS_MODEL = 1
DONE = 2

RUNNERS_UP = 3  # how many of the model's next best tokens may become forks
NO_MASK = -1
DRAFT = np.dtype(
    [
        ("row", "i8"),  # the sequence's row in the input batch
        ("state", "i8"),
        ("size", "i8"),  # tokens drafted so far. They are at the end of the row's history.
        ("length", "i8"),  # the size up to which the model may draft
        ("longest", "i8"),  # the size up to which tokens may be copied
        ("quota", "i8"),  # as in `ScheduledSequence`. It is 0 if the model may not run.
        ("computed_before", "i8"),  # tokens that had KV before this call
        ("decoding", "i8"),  # 0 if greedy, 1 if seeded, and 2 if sampled without a seed
        # Such a draft has supports and no confidences: see `ModelOutput.may_be_trimmed_by_value`.
        ("rejection_sampled", "?"),
        ("survival", "f8"),  # the product of the confidences, or the probability that all tokens are accepted
        ("forks", "i8"),  # forks so far
        # These three are the Suggestion for the next token.
        ("suggested_token", "i8"),
        ("suggested_prior", "f8"),
        ("suggested_kind", "i8"),
        # GrammarGuide sets these three.
        ("mask", "i8"),  # an index into `GrammarGuide.masks`, or NO_MASK
        ("forced_token", "i8"),  # the only token that the grammar allows next, or NO_TOKEN
        ("size_at_mask", "i8"),  # The mask and the forced token are valid while `size` equals this.
    ],
    align=True,
)


class Memory(NamedTuple):
    """All that the drafter keeps between calls, as one argument for the kernels."""

    rows: Array  # `InputBatch.rows`
    token_ids: Array  # `InputBatch.token_ids`
    lookup: Index
    recall: Recall
    calibrator: Calibrator


class Drafts(NamedTuple):
    """The drafts of one call, in the order of its scheduled sequences."""

    states: Array  # of DRAFT
    confidences: Array  # [draft, token], in 255ths
    sources: Array  # [draft, token]: a `DraftSource`
    forks: Array  # [draft, fork, field of `Fork`]
    supports: Array  # [draft, token, entry]. It is empty unless some draft is rejection-sampled.
    support_sizes: Array  # [draft, token]: 0 for a token that was certain
    token_threshold: float  # `DraftThresholds.token`, as a probability
    fork_threshold: float  # `DraftThresholds.fork`, as a probability


@kernel
def begin(
    memory: Memory, scheduled: Array, unchanged: Array, longest_copy: int, has_model: bool
) -> tuple[Array, ...]:
    """Learns from the newly settled tokens and indexes them. Returns the arrays of a new, empty Drafts."""
    memory = borrowed(memory)
    states = np.zeros(len(scheduled), DRAFT)
    max_size = max_supports = 0
    for index, item in enumerate(scheduled):
        row = memory.rows[item.row]
        history = memory.token_ids[item.row]
        learn(memory.calibrator, item.row, row, history, unchanged[index])
        extend_index(memory.lookup, item.row, row, history)

        draft = states[index]
        draft.row = item.row
        draft.length = item.draft_length
        draft.quota = item.quota if has_model else 0
        draft.decoding = int(row.temperature > 0) + int(not row.deterministic)
        draft.rejection_sampled = draft.quota > 0 and not row.deterministic
        # Copied tokens may extend a draft, but rejection sampling needs its length fixed beforehand.
        may_extend = item.draft_length > 0 and (row.deterministic > 0 or not has_model)
        draft.longest = max(item.draft_length, longest_copy) if may_extend else item.draft_length
        draft.computed_before = row.computed
        draft.survival = 1.0
        draft.mask = NO_MASK
        draft.forced_token = NO_TOKEN
        max_size = max(max_size, draft.longest)
        if draft.rejection_sampled:
            max_supports = max(max_supports, draft.length)
    return (
        states,
        np.empty((len(scheduled), max_size), np.uint8),
        np.empty((len(scheduled), max_size), np.uint8),
        np.empty((len(scheduled), max_size * (RUNNERS_UP + 1), 3), np.int64),
        np.empty((len(scheduled), max_supports, SUPPORT_SIZE), SUPPORT),
        np.zeros((len(scheduled), max_supports), np.int64),
    )


@kernel
def append(memory: Memory, drafts: Drafts, index: int, token: int, confidence: float, source: int) -> None:
    """Adds a token to a draft, and ends the draft if it is now full or too unlikely to be accepted."""
    draft = drafts.states[index]
    row = memory.rows[draft.row]
    memory.token_ids[draft.row, row.length] = token
    drafts.sources[index, draft.size] = source
    if not draft.rejection_sampled:
        drafts.confidences[index, draft.size] = round(CONFIDENCE_SCALE * confidence)
        draft.survival *= confidence
    row.length += 1
    draft.size += 1
    draft.state = COPYING if draft.size < draft.longest and draft.survival >= drafts.token_threshold else DONE


@kernel
def add_fork(drafts: Drafts, index: int, token: int, confidence: float) -> None:
    """Adds an alternative to the draft's next token, if it is likely enough to be reached and right."""
    draft: Any = drafts.states[index]
    if draft.survival * confidence > drafts.fork_threshold:
        fork = drafts.forks[index, draft.forks]
        fork[0] = draft.size
        fork[1] = token
        fork[2] = round(CONFIDENCE_SCALE * confidence)
        draft.forks += 1


@kernel
def results(rows: Array, token_ids: Array, states: Array, max_size: int) -> tuple[Array, Array]:
    """Returns each draft's tokens and its summary, as plain arrays that convert quickly to lists.

    A summary has the draft's size, its number of forks, whether it is rejection-sampled, and the number of
    the history's tokens that had KV before and after the call.
    """
    tokens = np.zeros((len(states), max_size), np.int64)
    summaries = np.empty((len(states), 5), np.int64)
    for index, draft in enumerate(states):
        start = rows[draft.row].length - draft.size
        for depth in range(draft.size):
            tokens[index, depth] = token_ids[draft.row, start + depth]
        summary = summaries[index]
        summary[0] = draft.size
        summary[1] = draft.forks
        summary[2] = draft.rejection_sampled
        summary[3] = draft.computed_before
        summary[4] = min(rows[draft.row].computed, start)
    return tokens, summaries
