"""Sources of draft tokens that need no model. To add one, write a kernel and list it in `suggestions`."""

from typing import Any, NamedTuple

from inference.drafter.lookup import LONGEST_MATCH, Index, look_up
from inference.drafter.recall import MATCHES, Recall, search_answers
from inference.kernels.compiling import Array, kernel
from inference.sampler.metadata import NO_TOKEN
from protocol.messages import DraftSource

# These are the probabilities that a copied token is right, by the length of its match.
_LOOKUP_PRIORS = (0.0, 0.2, 0.35, 0.5, 0.6, 0.65, 0.7, 0.75, 0.85, 0.92, 0.97)  # for 0 to 8, 16 and 32 tokens
_RECALL_PRIORS = (0.35, 0.55, 0.75, 0.9, 0.95)  # for each length in MATCHES
# Lookup has one kind for each length. Recall has four, by whether its token had several votes and all votes.
_FIRST_RECALL_KIND = len(_LOOKUP_PRIORS)
SUGGESTION_KINDS = _FIRST_RECALL_KIND + 4 * len(MATCHES)


class Suggestion(NamedTuple):
    """A source's guess at the next token."""

    token: int
    prior: float  # the probability that the token is right, before calibration
    kind: int  # Suggestions of one kind are assumed to be right equally often, and that rate is learned.


@kernel
def no_suggestion() -> Suggestion:
    return Suggestion(NO_TOKEN, 0.0, 0)


@kernel
def source_of(suggestion: Suggestion) -> int:
    """Returns the DraftSource that a suggestion's token is counted under."""
    return DraftSource.LOOKUP.value if suggestion.kind < _FIRST_RECALL_KIND else DraftSource.RECALL.value


@kernel
def _looked_up(index: Index, row_index: int, row: Any, history: Array) -> Suggestion:
    token, matched = look_up(index, row_index, row, history)
    kind = min(matched, 8) + 2 * matched // LONGEST_MATCH  # The lengths 16 and 32 are kinds 9 and 10.
    # Adding 0 widens the token to int64, which every Suggestion must have.
    return Suggestion(token + 0, _LOOKUP_PRIORS[kind], kind) if matched else no_suggestion()


@kernel
def _recalled(recall: Recall, row: Any, history: Array) -> Suggestion:
    token, match, votes, voters = search_answers(recall, history[: row.length], row.scope)
    kind = _FIRST_RECALL_KIND + 4 * match + 2 * (votes > 1) + (votes == voters)
    return Suggestion(token, _RECALL_PRIORS[match] * votes / voters, kind) if votes else no_suggestion()


@kernel
def suggestions(
    index: Index, recall: Recall, row_index: int, row: Any, history: Array
) -> tuple[Suggestion, ...]:
    """Returns each source's next token for one row of the input batch.

    A source must go by the history alone, with no randomness of its own.
    """
    return _looked_up(index, row_index, row, history), _recalled(recall, row, history)
