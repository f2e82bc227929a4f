"""What the scheduler knows about one stage: its costs, its call in flight, and its KV budget."""

from dataclasses import dataclass, field

from policies.costs.cores import CoreCosts
from policies.costs.pass_cost import PassCost
from policies.costs.profile import UNLIMITED
from policies.paper.models import Shape
from policies.state.sequence import KvState
from protocol.messages import Capacity, DraftCall, VerifyCall

# Under any policy, streams go on without a draft that takes longer. So a hung drafter stops no stream for
# more than two seconds.
DRAFT_DEADLINE_S = 1.5


@dataclass
class StageState:
    cost: PassCost = field(default_factory=lambda: PassCost.calibrated([]))
    shape: Shape = Shape(1, 4096, 4096)  # noqa: RUF009
    capacity: Capacity = UNLIMITED
    up: bool = False
    link_s: float = 0.0  # A call's round trip, less the stage's own time.
    link_spikes_s: tuple[float, ...] = ()  # The latest round trips, while each is far above `link_s`.
    takes_leases: bool = False

    # If the stages share a machine, `cost` is one of the two costs in `cores`.
    cores: CoreCosts | None = None
    alone: bool = False  # Its next call has all the cores.

    # At most one call is in flight.
    call: DraftCall | VerifyCall | None = None
    sent_at: float = 0.0
    due_at: float = 0.0  # The reply is predicted for this time.
    shared_s: float = 0.0  # The other stage has been working too for this much of the call.
    leased: bool = False  # The call came of a lease, and so did not cross the link.

    reserved: int = 0  # The sum of its sequences' KV blocks.
    holders: int = 0  # This many sequences have blocks.
    released: list[int] = field(default_factory=list)  # It has yet to be told to forget these sequences.

    @property
    def gap_s(self) -> float:
        """The time between two passes that need nothing new from the controller."""
        return 0.0 if self.takes_leases else self.link_s

    @property
    def call_overhead_s(self) -> float:
        """What it adds to that gap if the stage must wait for the controller's call."""
        return self.link_s - self.gap_s

    def plain_round_s(self, sequences: int, context: float) -> float:
        """Returns the time that a token for each of these sequences takes with no drafts."""
        return self.cost.decode_s(sequences, context) + self.gap_s

    def is_responsive(self, now: float) -> bool:
        return self.up and (not self.call or now < self.sent_at + DRAFT_DEADLINE_S)

    def cost_if(self, alone: bool) -> PassCost:
        return self.cores.of(alone) if self.cores else self.cost

    def use_all_cores(self, alone: bool) -> None:
        self.cost = self.cost_if(alone)
        self.alone = alone

    def reserve(self, kv: KvState, tokens: int, spare_blocks: int = 0) -> bool:
        """Reserves KV for a sequence of this length, and says whether there was room."""
        needed = -(-tokens // self.capacity.block_size) - kv.blocks
        if needed <= 0:
            return True
        if self.reserved + needed + spare_blocks > self.capacity.blocks:
            return False
        if not kv.blocks:
            if self.capacity.sequences and self.holders == self.capacity.sequences:
                return False  # Every slot for a recurrent state is taken.
            self.holders += 1
        kv.blocks += needed
        self.reserved += needed
        return True

    def release(self, sequence: int, kv: KvState) -> None:
        """Frees a sequence's KV. A stage that is up is told before its next call."""
        if kv.blocks:
            self.reserved -= kv.blocks
            self.holders -= 1
            if self.up:
                self.released.append(sequence)
        kv.known = kv.computed = kv.blocks = 0
