"""Sources of draft tokens that need no model. To add one, write a class and list it in `SOURCES`."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

from inference.lookup import lookup


class Suggestion(NamedTuple):
    token: int
    prior: float  # the probability that it is right, before any experience
    kind: Hashable  # suggestions of one kind are taken to be right equally often, and that rate is learned


class Source(Protocol):
    def suggest(self, history: str) -> Suggestion | None:
        """The next token, if it has an idea. `history` has one character a token, and is all it may go by."""
        ...


class Lookup:
    """Copies what followed the last time that the history ended like this."""

    _PRIORS = (0.0, 0.2, 0.35, 0.5, 0.6, 0.65, 0.7, 0.75, 0.85)  # by the length of the match

    def suggest(self, history: str) -> Suggestion | None:
        token, matched = lookup(history)
        return Suggestion(token, self._PRIORS[matched], ("lookup", matched)) if matched else None


SOURCES: list[type[Source]] = [Lookup]
