"""All that the scheduler and its policy know about one lane: a verifier, its drafters and its sequences."""

from dataclasses import dataclass, field
from typing import Final, Literal

from policies.state.drafter import DrafterState, PlannedGains
from policies.state.sequence import OWN_DRAFTER, AcceptanceRecord, Sequence
from policies.state.stage import StageState

StageName = Literal["draft", "verify"]
VERIFIER: Final = "verify"


@dataclass(frozen=True)
class Options:
    """The user's settings that the scheduler follows. docs/settings.md describes them."""

    length: int | None = None  # This fixes the speculation length.
    max_length: int = 8
    window_s: float = 0.005  # Arrivals at a busy lane wait this long, to be admitted together.
    max_sequences: int = 256
    recovery_s: float = 120.0  # Requests wait this long for a lost verifier.
    # The last three apply only to the adaptive policy.
    longest_copy: int = 0  # Copied tokens may extend a draft past `max_length`, up to this length.
    private_seeds: bool = True  # The controller gives each unseeded request a random seed.
    branches: bool = True  # A drafter may work ahead from the likeliest corrections.


@dataclass
class LaneState:
    options: Options
    verify: StageState = field(default_factory=StageState)
    drafters: dict[str, DrafterState] = field(default_factory=dict)
    running: dict[int, Sequence] = field(default_factory=dict)  # The oldest comes first.
    changes: int = 0  # This counts the events that outdate a plan.
    planned_gains: PlannedGains = field(default_factory=PlannedGains)  # Only reports use these.

    def __post_init__(self) -> None:
        # The lane is deployed with this drafter. It has every sequence, unless the policy chooses others.
        self.own_drafter = self.drafters[OWN_DRAFTER] = DrafterState(OWN_DRAFTER, is_active=True)

    def stage(self, name: str) -> StageState:
        return self.verify if name == VERIFIER else self.drafters[name].stage

    @property
    def active_drafters(self) -> list[DrafterState]:
        """The drafters that are given sequences, with the best first. There is always one."""
        if len(self.drafters) == 1:
            return [self.own_drafter]
        active = [drafter for drafter in self.drafters.values() if drafter.is_active]
        return sorted(active, key=lambda drafter: -(drafter.planned_gain or 0))

    @property
    def mean_length(self) -> float:
        """The mean length of the running sequences, which is the context that passes are priced at."""
        return sum([len(sequence.tokens) for sequence in self.running.values()]) / len(self.running)

    def is_needed_for_prompts(self, drafter: DrafterState) -> bool:
        """Returns whether any work that a drafter can put off would now delay a first token."""
        return drafter.runs_layers and any(sequence.prefilling for sequence in self.running.values())

    def drafter_of(self, sequence: Sequence) -> DrafterState:
        return self.drafters[sequence.progress.drafter]

    def sequences_of(self, drafter: DrafterState) -> list[Sequence]:
        return [sequence for sequence in self.running.values() if sequence.progress.drafter == drafter.name]

    def assign(self, sequence: Sequence, drafter: DrafterState) -> None:
        """Moves a sequence to another drafter. Its pending draft and its acceptance record are dropped."""
        previous = self.drafter_of(sequence)
        if previous is not drafter:
            previous.stage.release(sequence.id, sequence.draft_kv)
            sequence.reject_draft(0)
            sequence.record = AcceptanceRecord()
            sequence.progress.drafter = drafter.name
            sequence.progress.drafts_resume_at = 0.0

    def remove(self, sequence: Sequence) -> None:
        """Takes a sequence out of `running`, and frees its KV on both stages."""
        self.drafter_of(sequence).stage.release(sequence.id, sequence.draft_kv)
        self.verify.release(sequence.id, sequence.verify_kv)
        self.running.pop(sequence.id, None)
        self.changes += 1

    @property
    def in_turns(self) -> bool:
        """Whether the verifier and the lane's own drafter take turns on all the cores of one machine."""
        return self.own_drafter.stage.alone

    def take_turns(self, in_turns: bool) -> None:
        self.own_drafter.stage.use_all_cores(in_turns)
        self.verify.use_all_cores(in_turns)
