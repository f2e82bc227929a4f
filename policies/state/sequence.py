"""The parts of what the scheduler knows about a sequence. Each says who may change it."""

import math
from dataclasses import dataclass, field

from protocol.messages import CONFIDENCE_SCALE, Fork, ModelOutput

OWN = "draft"  # the name of the drafter that a lane is deployed with
_FRACTIONS = [step / CONFIDENCE_SCALE for step in range(CONFIDENCE_SCALE + 1)]


@dataclass(slots=True)
class KvState:
    """What a stage holds of a sequence: `known` tokens, KV for `computed`, `blocks` reserved.

    The first two change through these methods, and `blocks` through `StageState`'s.
    """

    known: int = 0
    computed: int = 0
    blocks: int = 0

    def sent(self, length: int) -> None:
        """A call has brought the stage's history to this length."""
        self.known = length

    def replied(self, computed: int) -> None:
        self.computed = min(computed, self.known)

    def generated(self, length: int) -> None:
        """The stage has itself extended the history to this length. Its last token has no KV yet."""
        self.known, self.computed = length, length - 1

    def cut(self, position: int) -> None:
        self.known, self.computed = min(self.known, position), min(self.computed, position)


@dataclass(slots=True)
class PendingDraft:
    """Draft tokens that continue a sequence and have had no verdict. Only `replies.py` changes it."""

    tokens: list[int] = field(default_factory=list)
    # One entry a token: the probability that it is accepted, if those before it are.
    confidences: list[float] = field(default_factory=list)
    distributions: list[bytes] = field(default_factory=list)  # what each was drawn from, if they were drawn
    forks: list[tuple[Fork, ...]] = field(default_factory=list)  # the alternatives to each
    self_assessed: bool = False  # the confidences are the drafter's own, not just the acceptance rate
    requested_at: int = 0  # the drafter has answered for the history of this length, if only with nothing
    copied: bool = False  # the model had no part in it, so its verdict says nothing of the acceptance rate
    sources: bytearray = field(default_factory=bytearray)  # the protocol.Source of each token
    # Drafts that would serve if this one is corrected, each with the position that it starts at.
    branches: list[tuple[int, ModelOutput]] = field(default_factory=list)

    @property
    def survival(self) -> float:
        """The probability that all of it is accepted."""
        return math.prod(self.confidences)

    def extend(self, outcome: ModelOutput, first: int, acceptance_rate: float) -> None:
        """Adds the outcome's tokens from `first` on."""
        forks: list[tuple[Fork, ...]] = [()] * len(outcome.tokens)
        for fork in outcome.forks:
            forks[fork.depth] += (fork,)
        if outcome.supports:  # any copied tokens before these were certain
            self.distributions += [b""] * (len(self.tokens) - len(self.distributions))
            self.distributions += outcome.supports[first:]
        self.tokens += outcome.tokens[first:]
        self.forks += forks[first:]
        self.sources += outcome.sources.ljust(len(outcome.tokens), b"\0")[first:]
        if outcome.may_be_trimmed_by_value:
            self.confidences += map(_FRACTIONS.__getitem__, outcome.chances[first:])
        else:
            self.confidences += [acceptance_rate] * (len(outcome.tokens) - first)

    def drop(self, count: int) -> None:
        """Its first tokens."""
        del self.tokens[:count], self.confidences[:count], self.distributions[:count], self.forks[:count]
        del self.sources[:count]


@dataclass(slots=True)
class Progress:
    """How a sequence is being served. Only the scheduler changes it, itself or as it builds a call."""

    verifying: int | None = None  # how many of its draft tokens are in the verifier's pass; None if it is not
    served_at: float = 0.0  # its last verdict, or its admission
    drafts_resume_at: float = 0.0  # the drafter had no room for it, or failed on it
    crashes: int = 0  # deaths of the verifier with it in the pass, since its last token
    cached: bool = False  # the verifier found some of it in its prefix cache, so the drafter may too
    drafter: str = OWN  # changed by `State.assign`
    arrived_at: float | None = None  # until it is first admitted
    queued_s: float = 0.0  # until its first output has told of that
    admission: int = 0  # how many times it has been admitted. Preemption and a lost verifier end an admission

    def admitted(self, now: float) -> None:
        self.admission += 1
        if self.arrived_at is not None:
            self.queued_s, self.arrived_at = now - self.arrived_at, None
        self.served_at = now


@dataclass(slots=True)
class SpeculationPlan:
    """Only the adaptive policy changes it."""

    length: int = 0
    probing: bool = False  # its next draft token is verified whether that pays or not
    branched_at: int = 0  # the length of its history when branches were last asked for


@dataclass(slots=True)
class AcceptanceRecord:
    """Fading counts of a sequence's draft tokens. Only `Acceptance` changes it."""

    accepted: float = 0.0
    tested: float = 0.0
