"""What the scheduler knows: its sequences, its stages, and the evidence about drafts."""

from dataclasses import dataclass, field
from typing import Literal

from policies.costs.pass_cost import Contention
from policies.state.acceptance import Acceptance
from policies.state.drafter import DrafterState
from policies.state.sequence import OWN, AcceptanceRecord, KvState, PendingDraft, Progress, SpeculationPlan
from policies.state.stage import StageState
from protocol.messages import Request

StageName = Literal["draft", "verify"]


@dataclass(frozen=True)
class Options:
    length: int | None = None  # fixes the speculation length
    max_length: int = 8
    window_s: float = 0.005
    max_sequences: int = 256
    recovery_s: float = 120.0  # how long requests wait for a lost verifier
    longest_copy: int = 0  # under `adaptive`, a draft may grow past `max_length` to this, by copying
    private_seeds: bool = True  # under `adaptive`, a controller gives each unseeded request a random seed
    branches: bool = True  # under `adaptive`, a drafter may work ahead from the likeliest corrections

    @property
    def longest(self) -> int:
        """The longest draft to plan for."""
        return self.max_length if self.length is None else self.length


@dataclass(slots=True, eq=False)
class Sequence:
    """A request that is being served. Each of its parts has one owner."""

    request: Request
    tokens: list[int]  # the prompt and the output so far. Verdicts add to it, and nothing takes from it
    limit: int  # the length at which it ends
    draft: PendingDraft = field(default_factory=PendingDraft)
    at_draft: KvState = field(default_factory=KvState)  # at the drafter that it has been given to
    at_verify: KvState = field(default_factory=KvState)
    progress: Progress = field(default_factory=Progress)
    plan: SpeculationPlan = field(default_factory=SpeculationPlan)
    record: AcceptanceRecord = field(default_factory=AcceptanceRecord)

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


@dataclass
class State:
    """`draft`, `acceptance` and `contention` are those of the lane's own drafter."""

    options: Options
    draft: StageState = field(default_factory=StageState)
    verify: StageState = field(default_factory=StageState)
    running: dict[int, Sequence] = field(default_factory=dict)  # oldest first
    acceptance: Acceptance = field(default_factory=Acceptance)
    contention: Contention = field(default_factory=Contention)
    changes: int = 0  # counts whatever outdates a plan
    drafters: dict[str, DrafterState] = field(default_factory=dict)
    team: list[DrafterState] = field(default_factory=list)  # those that are given sequences, the best first

    def __post_init__(self) -> None:
        if not self.drafters:
            self.team = [DrafterState(OWN, self.draft, self.acceptance, self.contention)]
            self.drafters = {OWN: self.team[0]}

    @property
    def head(self) -> DrafterState | None:
        """The lane's own drafter, if that is a draft head."""
        return own if (own := self.drafters[OWN]).stage.capacity.hosted else None

    def drafter_of(self, sequence: Sequence) -> DrafterState:
        return self.drafters[sequence.progress.drafter]

    def assign(self, sequence: Sequence, drafter: DrafterState) -> None:
        """The new drafter starts from nothing."""
        if (earlier := self.drafter_of(sequence)) is not drafter:
            earlier.stage.release(sequence.request.sequence, sequence.at_draft)
            sequence.withdraw(0)
            sequence.record = AcceptanceRecord()
            sequence.progress.drafter, sequence.progress.drafts_resume_at = drafter.name, 0.0

    def seen_by(self, drafter: DrafterState) -> "State":
        """The lane as it would be with only this drafter and its sequences. It is for reading."""
        if len(self.drafters) == 1:
            return self
        running = {id_: each for id_, each in self.running.items() if each.progress.drafter == drafter.name}
        evidence = drafter.acceptance, drafter.contention
        return State(self.options, drafter.stage, self.verify, running, *evidence, drafters=self.drafters)

    def take_turns(self, in_turns: bool) -> None:
        for stage in (self.draft, self.verify):
            stage.cost, stage.alone = stage.cost_if(in_turns), in_turns

    def lend_cores(self) -> None:
        """The lane's own drafter has no sequences, so the verifier has any cores that they share."""
        self.take_turns(False)
        if self.verify.cores:
            self.verify.cost, self.verify.alone = self.verify.cores.alone, True

    @property
    def in_turns(self) -> bool:
        return self.draft.alone

    def drafter_answers(self, now: float) -> bool:
        return self.draft.answers(now)
