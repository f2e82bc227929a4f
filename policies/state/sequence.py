"""What the scheduler knows about one sequence. Each part says who may change it."""

import math
from dataclasses import dataclass, field
from typing import Final

from protocol.messages import CONFIDENCE_SCALE, Fork, ModelOutput, Request

OWN_DRAFTER: Final = "draft"  # The name of the drafter that a lane is deployed with.
_PROBABILITY_OF_BYTE = [byte / CONFIDENCE_SCALE for byte in range(CONFIDENCE_SCALE + 1)]


@dataclass(slots=True)
class KvState:
    """What one stage holds of a sequence. Only these methods and `StageState`'s change it."""

    known: int = 0  # The stage has been sent this many tokens.
    computed: int = 0  # It has KV for this many.
    blocks: int = 0  # This many KV blocks are reserved.

    def sent(self, length: int) -> None:
        """Notes that a call has brought the stage's history to this length."""
        self.known = length

    def replied(self, computed: int) -> None:
        self.computed = min(computed, self.known)

    def generated(self, length: int) -> None:
        """Notes that the stage has itself extended the history. Its last token has no KV yet."""
        self.known = length
        self.computed = length - 1

    def roll_back(self, position: int) -> None:
        self.known = min(self.known, position)
        self.computed = min(self.computed, position)


@dataclass(slots=True)
class PendingDraft:
    """The draft tokens that continue a sequence and are not yet verified. Only `updates.py` changes it."""

    # These five have an entry for each token.
    tokens: list[int] = field(default_factory=list)
    confidences: list[float] = field(default_factory=list)  # It is accepted, given that those before it are.
    distributions: list[bytes] = field(default_factory=list)  # This list is empty unless tokens were drawn.
    forks: list[tuple[Fork, ...]] = field(default_factory=list)
    sources: bytearray = field(default_factory=bytearray)
    has_own_confidences: bool = False  # The drafter gave them. Otherwise each is the acceptance rate.
    drafted_at: int = 0  # The drafter has answered for the history of this length, if only with nothing.
    is_copied: bool = False  # The model had no part in it, so it is no evidence about the acceptance rate.
    # Drafts that would serve if this one is corrected, each with the position at which it starts.
    branches: list[tuple[int, ModelOutput]] = field(default_factory=list)

    @property
    def survival(self) -> float:
        """The probability that all of the draft is accepted."""
        return math.prod(self.confidences)

    def extend(self, output: ModelOutput, first: int, acceptance_rate: float) -> None:
        """Appends the output's tokens from the index `first` on."""
        forks: list[tuple[Fork, ...]] = [()] * len(output.tokens)
        for fork in output.forks:
            forks[fork.depth] += (fork,)
        if output.supports:
            # Any copied tokens before these were certain, which an empty distribution stands for.
            self.distributions += [b""] * (len(self.tokens) - len(self.distributions))
            self.distributions += output.supports[first:]
        self.tokens += output.tokens[first:]
        self.forks += forks[first:]
        self.sources += output.sources.ljust(len(output.tokens), b"\0")[first:]
        if output.may_be_trimmed_by_value:
            self.confidences += map(_PROBABILITY_OF_BYTE.__getitem__, output.confidences[first:])
        else:
            self.confidences += [acceptance_rate] * (len(output.tokens) - first)

    def drop_first(self, count: int) -> None:
        del self.tokens[:count]
        del self.confidences[:count]
        del self.distributions[:count]
        del self.forks[:count]
        del self.sources[:count]


@dataclass(slots=True)
class Progress:
    """How a sequence is being served. Only the scheduler changes it."""

    # This many of its draft tokens are in the verifier's pass. It is None if the sequence is not in the pass.
    verifying: int | None = None
    served_at: float = 0.0  # The time of the verifier's last output for it, or of its admission.
    drafts_resume_at: float = 0.0  # Drafts pause after the drafter had no room for it, or failed on it.
    crashes: int = 0  # The verifier has died this often with it in the pass, since its last token.
    cached: bool = False  # The verifier found some of it in the prefix cache, so the drafter may too.
    drafter: str = OWN_DRAFTER
    arrived_at: float | None = None  # It is None once the sequence has been admitted.
    # Its wait for admission, and then for passes' work on other sequences. It ends with the first token, and
    # is None from then on.
    queued_s: float | None = 0.0
    waits_since: float = 0.0  # Any part of a pass from before this time has been counted.
    admission: int = 0  # It has been admitted this often. Preemption or a lost verifier ends an admission.

    def admitted(self, now: float) -> None:
        self.admission += 1
        self.served_at = now
        if self.arrived_at is not None:
            self.queued_s = now - self.arrived_at
            self.waits_since = now
            self.arrived_at = None


@dataclass(slots=True)
class SpeculationPlan:
    """A sequence's part in the adaptive policy's plan. Only that policy changes it."""

    length: int = 0
    probing: bool = False  # Its next draft token is verified whether that pays or not.
    branched_at: int = 0  # Its history had this length when branches were last asked for.


@dataclass(slots=True)
class AcceptanceRecord:
    """Decaying counts of draft tokens. Only `Acceptance` changes it."""

    accepted: float = 0.0
    tested: float = 0.0


@dataclass(slots=True, eq=False)
class Sequence:
    """A request that is being served."""

    id: int
    request: Request
    tokens: list[int]  # The prompt and the verified output. This list only grows.
    limit: int  # The sequence ends at this length.
    draft: PendingDraft = field(default_factory=PendingDraft)
    draft_kv: KvState = field(default_factory=KvState)  # It is of the drafter that has the sequence.
    verify_kv: KvState = field(default_factory=KvState)
    progress: Progress = field(default_factory=Progress)
    plan: SpeculationPlan = field(default_factory=SpeculationPlan)
    record: AcceptanceRecord = field(default_factory=AcceptanceRecord)

    @property
    def length_with_draft(self) -> int:
        return len(self.tokens) + len(self.draft.tokens)

    @property
    def draft_lag(self) -> int:
        """The number of tokens that the drafter must compute before it can draft on."""
        lag = len(self.tokens) + len(self.draft.tokens) - self.draft_kv.computed
        return lag if lag > 1 else 1

    @property
    def prefilling(self) -> bool:
        return len(self.tokens) - self.verify_kv.computed > 1

    @property
    def tokens_in_flight(self) -> int:
        """The most tokens that the verifier's current pass can add: its draft tokens and the bonus token.

        A draft that was made ahead uses up this many of its tokens on that pass.
        """
        return 0 if self.progress.verifying is None else self.progress.verifying + 1

    def may_be_drafted(self, now: float) -> bool:
        return self.progress.drafts_resume_at <= now

    def reject_draft(self, position: int) -> None:
        """Drops all that is left of the draft, which was wrong at this position."""
        self.draft.drop_first(len(self.draft.tokens))
        self.draft.drafted_at = min(self.draft.drafted_at, position)
        self.draft_kv.roll_back(position)
