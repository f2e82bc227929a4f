"""What the scheduler knows about one of a lane's drafters, beyond what it does about any stage."""

import math
from collections import Counter
from dataclasses import dataclass, field

from policies.costs.pass_cost import Contention
from policies.state.acceptance import Acceptance
from policies.state.stage import StageState

FIRST_PROFILING_CALLS = 3  # before a drafter other than the lane's own is given a sequence
_TALLY_S = 10.0  # of its sequences' time: the span of a drafter's recent figures
# So one long draft that fails at once is forgiven, and two in a row from a newcomer are not.
_FIRST_CREDIT, _CREDIT_TOKENS, _LEAST_KEPT = 30.0, 100.0, 0.4
_FIRST_REST_S, _LONGEST_REST_S = 4.0, 256.0


@dataclass(slots=True)
class Tally:
    """What the verifier made of a drafter's sequences. The first three fade."""

    tokens: float = 0.0
    seconds: float = 0.0  # that those took, summed over the sequences
    plain_s: float = 0.0  # what they would have taken with no drafts
    accepted: Counter[int] = field(default_factory=Counter)  # tokens ever, by their protocol.Source

    def add(self, tokens: int, seconds: float, plain_pass_s: float) -> None:
        kept = math.exp(-seconds / _TALLY_S)
        self.tokens = kept * self.tokens + tokens
        self.seconds = kept * self.seconds + seconds
        self.plain_s = kept * self.plain_s + tokens * plain_pass_s

    @property
    def tokens_per_s(self) -> float | None:
        """Of one sequence."""
        return self.tokens / self.seconds if self.seconds else None

    @property
    def gain(self) -> float | None:
        return self.plain_s / self.seconds if self.seconds else None


@dataclass(slots=True)
class Credit:
    """Fading sums of the tokens that a drafter's own confidence promised, and of those that came.

    Rows are given out by that confidence, so one that overstates it would slow every stream in the pass.
    """

    promised: float = _FIRST_CREDIT
    kept: float = _FIRST_CREDIT

    def add(self, promised: float, kept: int) -> None:
        decay = math.exp(-promised / _CREDIT_TOKENS)
        self.promised, self.kept = decay * self.promised + promised, decay * self.kept + kept

    @property
    def is_good(self) -> bool:
        return self.kept >= _LEAST_KEPT * self.promised


@dataclass(slots=True)
class Backoff:
    """A drafter that lets the plan down is left alone, for twice as long each time that it soon does
    again."""

    until: float = -math.inf
    seconds: float = 0.0

    def begin(self, now: float) -> None:
        relapsed = now < self.until + _LONGEST_REST_S
        self.seconds = min(2 * self.seconds, _LONGEST_REST_S) if relapsed else _FIRST_REST_S
        self.until = now + self.seconds


@dataclass(eq=False)
class DrafterState:
    name: str
    stage: StageState = field(default_factory=StageState)
    acceptance: Acceptance = field(default_factory=Acceptance)
    contention: Contention = field(default_factory=Contention)  # 0 on a machine of its own
    rest: Backoff = field(default_factory=Backoff)
    tally: Tally = field(default_factory=Tally)
    credit: Credit = field(default_factory=Credit)
    auditions: int = 0  # calls on a made-up sequence that it has answered since it came up
    expected_gain: float | None = None  # over plain decoding, for one sequence, as last planned
