"""What the scheduler knows about one stage."""

import math
from dataclasses import dataclass, field

from policies.costs.cores import CoreCosts
from policies.costs.pass_cost import PassCost
from policies.costs.profile import UNLIMITED
from policies.paper.models import Shape
from policies.state.sequence import KvState
from protocol.messages import Capacity, DraftCall, VerifyCall

DRAFT_DEADLINE_S = 1.5  # under any policy, streams go on without a draft that takes longer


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
    foreseen: float = 0.0  # a drafter's: the recent share of its rejections for which it had a branch
    released: list[int] = field(default_factory=list)  # sequences that it has yet to be told to let go
    reads_long_prompt: bool = False  # its call in flight does
    long_prompts_rest_until: float = 0.0  # while others stream
    streamed_at: float = -math.inf  # when a stream last ran while there was a prompt to read

    @property
    def wait_s(self) -> float:
        """Between two passes that need nothing new from the controller."""
        return 0.0 if self.runs_on else self.link_s

    def answers(self, now: float) -> bool:
        return self.up and (not self.call or now < self.sent_at + DRAFT_DEADLINE_S)

    def cost_if(self, alone: bool) -> PassCost:
        return self.cores.of(alone) if self.cores else self.cost

    def reserve(self, mirror: KvState, tokens: int, spare: int = 0) -> bool:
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

    def forget(self, mirror: KvState) -> None:
        self.reserved -= mirror.blocks
        self.holders -= mirror.blocks > 0
        mirror.known = mirror.computed = mirror.blocks = 0

    def release(self, sequence: int, mirror: KvState) -> None:
        if mirror.blocks and self.up:
            self.released.append(sequence)
        self.forget(mirror)
