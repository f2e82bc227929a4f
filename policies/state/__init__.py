"""What the scheduler knows: its sequences, its two stages, and the evidence about drafts."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from policies.costs import Contention, PassCost
from policies.costs.cores import CoreCosts
from policies.costs.profile import UNLIMITED
from policies.paper.models import Shape
from policies.state.flat_sequence import FlatSequence
from policies.state.sequence import AcceptanceRecord, PendingDraft, Progress, SpeculationPlan
from policies.state.sequence import Mirror as Mirror
from protocol import CONFIDENCE_SCALE, Capacity, DraftCall, Fork, Request, VerifyCall

StageName = Literal["draft", "verify"]
DRAFT_DEADLINE_S = 1.5  # under any policy, streams go on without a draft that takes longer

_OWN_DECAY = 0.98  # a round: a sequence's record spans about 50, since text changes kind within an answer
_POOL_DECAY = 0.997  # a draft token: the record of all spans about 330
_POOL_WEIGHT = 24.0  # a sequence needs this many tokens of its own before they count as much as the pool
_POOL_HALF_LIFE_S = 5.0  # with few drafts tested, time must fade the pool, or old verdicts would rule
_POOL_LEAST = 20.0  # tokens that time leaves in the pool, so that no single verdict rules either
_HOPE, _HOPE_TOKENS = 0.2, 2.0  # the share of the gap to 1 that hope closes, plus this over the tokens tested
_LONGEST_AGEING_S = 1.0  # an idle spell is no evidence
_CONFIDENCE_SAMPLE = 512  # draft tokens kept for a profile


@dataclass(frozen=True)
class Options:
    length: int | None = None  # fixes the speculation length
    max_length: int = 8
    window_s: float = 0.005
    max_sequences: int = 256
    recovery_s: float = 120.0  # how long requests wait for a lost verifier
    longest_copy: int = 0  # under `adaptive`, a draft may grow past `max_length` to this, by copying
    private_seeds: bool = True  # under `adaptive`, a controller gives each unseeded request a random seed

    @property
    def longest(self) -> int:
        """The longest draft to plan for."""
        return self.max_length if self.length is None else self.length


@dataclass(slots=True, eq=False, init=False)
class Sequence(FlatSequence):
    """Made as `Sequence(request, tokens, limit)`. Each of its parts has one owner."""

    request: Request
    tokens: list[int]  # the prompt and the output so far. Verdicts add to it, and nothing takes from it
    limit: int  # the length at which it ends
    draft: PendingDraft
    at_draft: Mirror
    at_verify: Mirror
    progress: Progress
    plan: SpeculationPlan
    record: AcceptanceRecord

    @property
    def reach(self) -> int:
        """Its length, were all of its draft accepted."""
        return len(self.tokens) + len(self.draft.tokens)

    @property
    def draft_lag(self) -> int:
        """The tokens that the drafter must compute before it can draft on."""
        lag = len(self.tokens) + len(self.draft.tokens) - self.at_draft.computed
        return lag if lag > 1 else 1

    @property
    def prefilling(self) -> bool:
        return len(self.tokens) - self.at_verify.computed > 1

    @property
    def in_the_pass(self) -> int:
        """The draft tokens that the current pass can settle. The last stands in for the verifier's own."""
        return 0 if self.progress.verifying is None else self.progress.verifying + 1

    def withdraw(self, position: int) -> None:
        """The draft was wrong at `position`, so all that is left of it goes."""
        self.draft.drop(len(self.draft.tokens))
        self.draft.requested_at = min(self.draft.requested_at, position)
        self.at_draft.cut(position)


class Acceptance:
    """The acceptance rate (α) of each sequence: its own recent record, drawn towards the record of all."""

    def __init__(self) -> None:
        self._pool = AcceptanceRecord(accepted=2.0, tested=4.0)  # a weak prior
        self.rate = self._pool.accepted / self._pool.tested
        # Recent drafts in order, for the simulator: the confidences of their tested tokens, and their forks.
        self.tested: deque[tuple[list[float], list[tuple[Fork, ...]]]] = deque(maxlen=_CONFIDENCE_SAMPLE)

    @property
    def chances(self) -> list[list[float]]:
        """For each recent draft token: its confidence, then those of its forks."""
        return [
            [confidence, *(fork.chance / CONFIDENCE_SCALE for fork in forks)]
            for draft in self.tested
            for confidence, forks in zip(*draft, strict=True)
        ][-_CONFIDENCE_SAMPLE:]

    def of(self, sequence: Sequence, hopeful: bool = False) -> float:
        """`hopeful` is for when only speculating can show whether it pays: the next text may be easier."""
        own, expected = sequence.record, self.rate
        if hopeful:
            expected += (1 - expected) * min(_HOPE + _HOPE_TOKENS / self._pool.tested, 1)
        return (own.accepted + _POOL_WEIGHT * expected) / (own.tested + _POOL_WEIGHT)

    def record(self, sequence: Sequence, hits: int, trials: int) -> None:
        """Call for every round, also with no trials, so that an old verdict on a sequence fades."""
        own, pool = sequence.record, self._pool
        own.accepted = own.accepted * _OWN_DECAY + hits
        own.tested = own.tested * _OWN_DECAY + trials
        if trials:
            decay = _POOL_DECAY**trials
            pool.accepted = pool.accepted * decay + hits
            pool.tested = pool.tested * decay + trials
            self.rate = pool.accepted / pool.tested

    def age(self, seconds: float) -> None:
        if self._pool.tested > _POOL_LEAST:
            decay = 0.5 ** (min(seconds, _LONGEST_AGEING_S) / _POOL_HALF_LIFE_S)
            self._pool.accepted *= decay
            self._pool.tested *= decay


@dataclass
class StageState:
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
    cores: CoreCosts | None = None  # if the stages share a machine; `cost` is then one of these two
    alone: bool = False  # its next call has all the cores
    holders: int = 0  # mirrors that have blocks
    runs_on: bool = False  # it takes leases
    leased: bool = False  # its call in flight came of one, and so made no trip

    @property
    def wait_s(self) -> float:
        """Between two passes that need nothing new from the controller."""
        return 0.0 if self.runs_on else self.link_s

    def cost_if(self, alone: bool) -> PassCost:
        return self.cores.of(alone) if self.cores else self.cost

    def reserve(self, mirror: Mirror, tokens: int, spare: int = 0) -> bool:
        more = -(-tokens // self.capacity.block_size) - mirror.blocks
        if more <= 0:
            return True
        if self.reserved + more + spare > self.capacity.blocks:
            return False
        if not mirror.blocks:
            if self.holders == (self.capacity.sequences or math.inf):
                return False
            self.holders += 1
        mirror.blocks += more
        self.reserved += more
        return True

    def forget(self, mirror: Mirror) -> None:
        self.reserved -= mirror.blocks
        self.holders -= mirror.blocks > 0
        mirror.known = mirror.computed = mirror.blocks = 0


@dataclass
class State:
    options: Options
    draft: StageState = field(default_factory=StageState)
    verify: StageState = field(default_factory=StageState)
    running: dict[int, Sequence] = field(default_factory=dict)  # oldest first
    acceptance: Acceptance = field(default_factory=Acceptance)
    contention: Contention = field(default_factory=Contention)
    changes: int = 0  # counts whatever outdates a plan

    def take_turns(self, in_turns: bool) -> None:
        for stage in (self.draft, self.verify):
            stage.cost, stage.alone = stage.cost_if(in_turns), in_turns

    @property
    def in_turns(self) -> bool:
        return self.verify.alone

    def drafter_answers(self, now: float) -> bool:
        return self.draft.up and (not self.draft.call or now < self.draft.sent_at + DRAFT_DEADLINE_S)


Stage = StageState  # its name in 0.1
