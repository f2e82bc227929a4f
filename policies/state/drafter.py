"""What the scheduler knows about one drafter: its stage, and the evidence about its drafts."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from policies.costs.contention import Contention
from policies.state.acceptance import Acceptance
from policies.state.sequence import OWN_DRAFTER
from policies.state.stage import StageState

# A new drafter is timed this often before it gets a sequence, so that one slow call does not decide.
FIRST_PROFILING_CALLS = 3
_STATS_SPAN_S = 10.0  # The figures on /status cover about one answer.
# A drafter's first rounds have no drafts, as it is still reading the history. So it is compared with the
# server only after this many tokens, or after half of the span above if the model is too slow for that.
_MIN_COMPARED_TOKENS = 16
# A drafter starts with the credit of one draft of the greatest length. If a newcomer's long drafts fail at
# once, the first is forgiven and the second is not: 30 × e^−0.3 / (30 × e^−0.3 + 30) = 0.43.
_FIRST_CREDIT = 30.0
_CREDIT_SPAN_TOKENS = 100.0
_MIN_DELIVERED_SHARE = 0.4
# The back-off starts at the length of a short answer. It doubles six times, up to a few minutes.
_FIRST_BACKOFF_S = 4.0
_MAX_BACKOFF_S = 256.0


class PlannedGains(NamedTuple):
    """The planner's estimates of gains over plain decoding, all for the same text."""

    active: float = 1.0  # The active drafters have the running sequences.
    alone: float = 1.0  # The lane's own drafter has them all, or there are no drafts if that is faster.
    alone_for_one: float = 1.0  # The same, with one sequence.


@dataclass(slots=True)
class DrafterStats:
    """The recent speed of a drafter's sequences, for /status and the metrics."""

    # These five decay. The times are summed over the sequences.
    tokens: float = 0.0
    seconds: float = 0.0
    plain_s: float = 0.0  # The time that the tokens would have taken with no drafts.
    planned_s: float = 0.0  # The time that the planner expected them to take,
    planned_alone_s: float = 0.0  # and the time that it expected of the server alone.
    accepted: Counter[int] = field(default_factory=Counter)  # All tokens ever accepted, by DraftSource.
    # These two count as a response's `usage` does: the draft tokens that were checked, and those in its text.
    checked_tokens: int = 0
    kept_tokens: int = 0

    def add(self, tokens: int, seconds: float, plain_round_s: float, planned: PlannedGains) -> None:
        decay = math.exp(-seconds / _STATS_SPAN_S)
        self.tokens = decay * self.tokens + tokens
        self.seconds = decay * self.seconds + seconds
        plain_s = tokens * plain_round_s
        self.plain_s = decay * self.plain_s + plain_s
        self.planned_s = decay * self.planned_s + plain_s / planned.active
        self.planned_alone_s = decay * self.planned_alone_s + plain_s / planned.alone

    @property
    def tokens_per_s(self) -> float | None:
        """The speed of one sequence."""
        return self.tokens / self.seconds if self.seconds else None

    @property
    def gain_over_plain(self) -> float | None:
        return self.plain_s / self.seconds if self.seconds else None

    @property
    def gain_over_alone(self) -> float | None:
        """Estimates the gain over the server alone, which has not run this text and so was not measured.

        Over plain decoding, this drafter measured m where the planner expected p, and the planner expects a
        of the server alone. Plans leave out copies and forks, which the server would get from this text too.
        So if m > p, the server's drafts are taken to beat their plan by the same factor:

            alone = 1 + (a − 1) × (m − 1) / (p − 1)

        That is m if the two plans are equal, and 1 if the server would not draft. It is capped at a × m / p,
        because the factor is mostly noise where p is near 1. If m < p, the shortfall is this drafter's own.
        """
        if self.tokens < _MIN_COMPARED_TOKENS and self.seconds < _STATS_SPAN_S / 2:
            return None
        measured, planned, alone = (
            self.plain_s / seconds for seconds in (self.seconds, self.planned_s, self.planned_alone_s)
        )
        if measured > planned > 1:
            alone = min(1 + (alone - 1) * (measured - 1) / (planned - 1), alone * measured / planned)
        return measured / alone


@dataclass(slots=True)
class Credit:
    """Decaying sums of the tokens that a drafter's confidences promised, and of those that were accepted.

    The verifier's rows are given out by confidence, so a drafter that overstates it slows the whole batch.
    """

    promised: float = _FIRST_CREDIT
    delivered: float = _FIRST_CREDIT

    def add(self, promised: float, delivered: int) -> None:
        decay = math.exp(-promised / _CREDIT_SPAN_TOKENS)
        self.promised = decay * self.promised + promised
        self.delivered = decay * self.delivered + delivered

    @property
    def is_good(self) -> bool:
        return self.delivered >= _MIN_DELIVERED_SHARE * self.promised


@dataclass(slots=True)
class Backoff:
    """Exponential back-off for a drafter that has left, or has done worse than it promised."""

    until: float = -math.inf
    seconds: float = 0.0

    def begin(self, now: float) -> None:
        failed_lately = now < self.until + _MAX_BACKOFF_S
        self.seconds = min(2 * self.seconds, _MAX_BACKOFF_S) if failed_lately else _FIRST_BACKOFF_S
        self.until = now + self.seconds


@dataclass(eq=False)
class DrafterState:
    name: str
    stage: StageState = field(default_factory=StageState)
    acceptance: Acceptance = field(default_factory=Acceptance)
    contention: Contention = field(default_factory=Contention)
    backoff: Backoff = field(default_factory=Backoff)
    stats: DrafterStats = field(default_factory=DrafterStats)
    credit: Credit = field(default_factory=Credit)
    is_active: bool = False  # It is given sequences.
    runs_layers: bool = False  # Its machine also runs layers of the verify model, on the same cores.
    profiling_calls: int = 0  # It has answered this many since it came up.
    planned_gain: float | None = None  # The planner's estimate for one sequence, over plain decoding.
    branch_hit_rate: float = 0.0  # The recent share of its rejections for which it had a branch.

    @property
    def is_own(self) -> bool:
        """Whether the lane was deployed with it. That drafter is trusted, and is timed at its start."""
        return self.name == OWN_DRAFTER

    @property
    def is_head(self) -> bool:
        return self.stage.capacity.hosted

    @property
    def is_profiled(self) -> bool:
        return self.is_own or self.profiling_calls >= FIRST_PROFILING_CALLS
