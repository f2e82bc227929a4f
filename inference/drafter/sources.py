"""Sources of draft tokens that need no model. To add one, write a kernel and list it in `suggestions`."""

from typing import Any, NamedTuple

from inference.drafter.lookup import LONGEST_MATCH, Index, look_up
from inference.drafter.recall import MATCHES, Recall, recollect
from inference.kernels.compiling import Array, inner_kernel
from inference.sampler.metadata import NO_TOKEN
from protocol.messages import DraftSource

# By the length of the match.
_LOOKUP_PRIORS = (0.0, 0.2, 0.35, 0.5, 0.6, 0.65, 0.7, 0.75, 0.85, 0.92, 0.97)  # 0 to 8, 16 and 32
_RECALL_PRIORS = (0.35, 0.55, 0.75, 0.9, 0.95)
_FIRST_RECALL_KIND = len(_LOOKUP_PRIORS)
SUGGESTION_KINDS = _FIRST_RECALL_KIND + 4 * len(MATCHES)


class Suggestion(NamedTuple):
    token: int
    prior: float  # the probability that it is right, before any experience
    kind: int  # suggestions of one kind are taken to be right equally often, and that rate is learned


@inner_kernel
def no_suggestion() -> Suggestion:
    return Suggestion(NO_TOKEN, 0.0, 0)


@inner_kernel
def source_of(suggestion: Suggestion) -> int:
    return DraftSource.LOOKUP.value if suggestion.kind < _FIRST_RECALL_KIND else DraftSource.RECALL.value


@inner_kernel
def _looked_up(index: Index, at: int, row: Any, history: Array) -> Suggestion:
    token, matched = look_up(index, at, row, history)
    kind = min(matched, 8) + 2 * matched // LONGEST_MATCH
    return Suggestion(token + 0, _LOOKUP_PRIORS[kind], kind) if matched else no_suggestion()


@inner_kernel
def _recalled(recall: Recall, row: Any, history: Array) -> Suggestion:
    token, match, votes, voters = recollect(recall, history[: row.length], row.scope)
    kind = _FIRST_RECALL_KIND + 4 * match + 2 * (votes > 1) + (votes == voters)
    return Suggestion(token, _RECALL_PRIORS[match] * votes / voters, kind) if votes else no_suggestion()


@inner_kernel
def suggestions(index: Index, recall: Recall, at: int, row: Any, history: Array) -> tuple[Suggestion, ...]:
    """Each source's next token for the table's row `at`. A source may go by the history alone."""
    return _looked_up(index, at, row, history), _recalled(recall, row, history)
