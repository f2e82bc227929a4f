"""A draft as it grows during one call, and what is remembered of it until its verdict."""

from dataclasses import dataclass, field

from inference.cache.runner import History
from inference.drafter.confidence import Calibrator, Proposal
from inference.drafter.sources import Suggestion
from protocol import CONFIDENCE_SCALE, DraftFeed, Floors, Fork


@dataclass(slots=True)
class Trail:
    """A history as the sources read it, and the proposals in it that no verdict has reached yet."""

    text: str = ""
    settled: int = 0  # how much of it is the verifier's
    rare_tokens: set[int] = field(default_factory=set)  # those in it that a cut head would lack
    untested: dict[int, list[Proposal]] = field(default_factory=dict)  # by position

    def learn(self, calibrator: Calibrator, tokens: list[int], unchanged: int, settled: int) -> None:
        """The first `unchanged` tokens are as they were, and the first `settled` are the verifier's.

        A proposal beyond the first change was made for another history, and shows nothing.
        """
        for position in [at for at in self.untested if at < settled or at > unchanged]:
            for proposal in self.untested.pop(position):
                if position <= unchanged:
                    calibrator.learn(proposal, tokens[position])


@dataclass(slots=True)
class Draft:
    feed: DraftFeed
    floors: Floors
    history: History
    trail: Trail
    computed_before: int  # tokens that had KV before this call
    longest: int  # with copied tokens; the model stops at the feed's length
    suggestion: Suggestion | None = None  # for the next token
    tokens: list[int] = field(default_factory=list)
    forks: list[Fork] = field(default_factory=list)
    # It has confidences or distributions, never both: see `Outcome.may_be_trimmed_by_value`.
    confidences: bytearray = field(default_factory=bytearray)
    distributions: list[bytes] = field(default_factory=list)
    survival: float = 1.0  # the product of its confidences

    @property
    def floor(self) -> float:
        return self.floors.token / CONFIDENCE_SCALE

    @property
    def fork_floor(self) -> float:
        return self.floors.fork / CONFIDENCE_SCALE

    @property
    def goes_on(self) -> bool:
        return len(self.tokens) < self.longest and self.survival >= self.floor

    @property
    def may_use_the_model(self) -> bool:
        """Also to catch up, which is all that a feed of length 0 asks for."""
        return self.feed.quota > 0 and len(self.tokens) < max(self.feed.length, 1)

    def _append(self, token: int, to_test: list[Proposal]) -> None:
        self.trail.untested[len(self.history.tokens)] = to_test
        self.trail.text += chr(token)
        self.history.tokens.append(token)
        self.tokens.append(token)

    def append_chosen(self, token: int, confidence: float, to_test: list[Proposal]) -> None:
        """A token that follows from the history alone."""
        self._append(token, to_test)
        self.confidences.append(round(CONFIDENCE_SCALE * confidence))
        self.survival *= confidence

    def append_drawn(self, proposal: Proposal, distribution: bytes) -> None:
        """A token of a draft under rejection sampling. An empty distribution stands for a certain token."""
        self._append(proposal.token, [proposal])  # the verifier's draw tests only the token that it is sent
        self.distributions.append(distribution)
