"""What the scheduler knows: its sequences, its two stages, and the evidence about drafts."""

from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from policies.costs import Contention, PassCost
from policies.paper.models import Shape
from policies.profile import UNLIMITED
from protocol import Capacity, DraftCall, Fork, Request, VerifyCall

StageName = Literal["draft", "verify"]
DRAFT_DEADLINE_S = 1.5  # under any policy, streams go on without a draft that takes longer
_OWN_MEMORY, _POOL_WEIGHT = 0.98, 24.0


@dataclass(frozen=True)
class Options:
    length: int | None = None  # fixes the speculation length
    max_length: int = 8
    window_s: float = 0.005
    max_sequences: int = 256
    recovery_s: float = 120.0  # how long requests wait for a lost verifier


@dataclass(slots=True)
class Mirror:
    """What a stage holds of a sequence: `known` tokens, KV for `computed`, `blocks` reserved."""

    known: int = 0
    computed: int = 0
    blocks: int = 0

    def cut(self, position: int) -> None:
        self.known, self.computed = min(self.known, position), min(self.computed, position)


@dataclass(slots=True, eq=False)
class Sequence:
    """`tokens` is final and only grows. `guess` continues it, and may be withdrawn."""

    request: Request
    tokens: list[int]
    limit: int  # the length at which it ends
    guess: list[int] = field(default_factory=list)
    chances: list[float] = field(default_factory=list)  # one a guess
    supports: list[bytes] = field(default_factory=list)  # one a guess, or none
    forks: list[tuple[Fork, ...]] = field(default_factory=list)  # the alternatives to each guess
    chosen_forks: list[Fork] = field(default_factory=list)  # for its next pass on the verifier
    at_draft: Mirror = field(default_factory=Mirror)
    at_verify: Mirror = field(default_factory=Mirror)
    verifying: int | None = None  # how many guesses are with the verifier now
    asked: int = 0  # the drafter has had its say on the history up to here
    benched_until: float = 0.0  # the drafter had no room for it, or failed on it
    length: int = 0  # the planned speculation length
    confident: bool = False  # its drafts come with chances
    probe: bool = False  # its next guess is verified whether that pays or not
    hits: float = 0.0
    trials: float = 0.0
    crashes: int = 0
    served_at: float = 0.0

    @property
    def reach(self) -> int:
        return len(self.tokens) + len(self.guess)

    @property
    def draft_lag(self) -> int:
        lag = len(self.tokens) + len(self.guess) - self.at_draft.computed
        return lag if lag > 1 else 1

    @property
    def prefilling(self) -> bool:
        return len(self.tokens) - self.at_verify.computed > 1

    def drop_guesses(self, count: int) -> None:
        del self.guess[:count], self.chances[:count], self.supports[:count], self.forks[:count]

    def withdraw(self, position: int) -> None:
        """The guesses from `position` on were wrong."""
        self.drop_guesses(len(self.guess))
        self.at_draft.cut(position)
        self.asked = min(self.asked, position)


class Acceptance:
    """α of each sequence: its own recent record, drawn towards the record of all."""

    def __init__(self) -> None:
        self._hits, self._trials = 2.0, 4.0
        self.rate = 0.5
        # Recent guesses in order, for the simulator: each one's chance, then those of its forks.
        self.chances: deque[list[float]] = deque(maxlen=512)

    def of(self, sequence: Sequence) -> float:
        return (sequence.hits + _POOL_WEIGHT * self.rate) / (sequence.trials + _POOL_WEIGHT)

    def record(self, sequence: Sequence, hits: int, trials: int) -> None:
        """Also without trials, so that an old verdict on a sequence fades."""
        sequence.hits = sequence.hits * _OWN_MEMORY + hits
        sequence.trials = sequence.trials * _OWN_MEMORY + trials
        if trials:
            memory = 0.997**trials
            self._hits, self._trials = self._hits * memory + hits, self._trials * memory + trials
            self.rate = self._hits / self._trials

    def age(self, seconds: float) -> None:
        """Where evidence is scarce, a few new trials must be able to outweigh it."""
        if self._trials > 20:
            fade = 0.5 ** (min(seconds, 1.0) / 5)
            self._hits, self._trials = self._hits * fade, self._trials * fade


@dataclass
class Stage:
    """At most one call is in flight. `reserved` is the sum of its mirrors' blocks."""

    cost: PassCost = field(default_factory=lambda: PassCost.calibrated([]))
    shape: Shape = Shape(1, 4096, 4096)  # noqa: RUF009
    capacity: Capacity = UNLIMITED
    up: bool = False
    reserved: int = 0
    link_s: float = 0.0  # a call's round trip, less the stage's own time
    call: DraftCall | VerifyCall | None = None
    sent_at: float = 0.0
    due_at: float = 0.0  # when the reply is predicted
    shared_s: float = 0.0  # for how much of this call the other stage has been working too

    def reserve(self, mirror: Mirror, tokens: int, spare: int = 0) -> bool:
        more = -(-tokens // self.capacity.block_size) - mirror.blocks
        if more <= 0:
            return True
        if self.reserved + more + spare > self.capacity.blocks:
            return False
        mirror.blocks += more
        self.reserved += more
        return True

    def forget(self, mirror: Mirror) -> None:
        self.reserved -= mirror.blocks
        mirror.known = mirror.computed = mirror.blocks = 0


@dataclass
class State:
    options: Options
    draft: Stage = field(default_factory=Stage)
    verify: Stage = field(default_factory=Stage)
    running: dict[int, Sequence] = field(default_factory=dict)  # oldest first
    acceptance: Acceptance = field(default_factory=Acceptance)
    contention: Contention = field(default_factory=Contention)
    changes: int = 0  # counts whatever outdates a plan

    def drafter_answers(self, now: float) -> bool:
        return self.draft.up and (not self.draft.call or now < self.draft.sent_at + DRAFT_DEADLINE_S)
