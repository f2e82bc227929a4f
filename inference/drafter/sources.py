"""Sources of draft tokens that need no model. To add one, write a class and list it in `SOURCES`."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

from inference.drafter.lookup import lookup


class Suggestion(NamedTuple):
    token: int
    prior: float  # the probability that it is right, before any experience
    kind: Hashable  # suggestions of one kind are taken to be right equally often, and that rate is learned


class Source(Protocol):
    def suggest(self, history: str) -> Suggestion | None:
        """The next token, if it has an idea. `history` has one character a token, and is all it may go by."""
        ...


# By the length of the match.
_LOOKUP_PRIORS = {1: 0.2, 2: 0.35, 3: 0.5, 4: 0.6, 5: 0.65, 6: 0.7, 7: 0.75, 8: 0.85, 16: 0.92, 32: 0.97}


class Lookup:
    """Copies what followed the last time that the history ended like this."""

    def suggest(self, history: str) -> Suggestion | None:
        token, matched = lookup(history, _LOOKUP_PRIORS)
        return Suggestion(token, _LOOKUP_PRIORS[matched], ("lookup", matched)) if matched else None


SOURCES: list[type[Source]] = [Lookup]
