"""What one step of the scheduler gives its driver to do."""

import math
from dataclasses import dataclass, field

from policies.policy import Job
from policies.state.lane import VERIFIER, LaneState
from policies.state.stage import StageState
from protocol.messages import DraftCall, Lease, Release, RequestOutput, VerifyCall

AT_ONCE = 0.0  # As `Work.wake_at`, this asks for another step straight away.
StageMessage = DraftCall | VerifyCall | Lease | Release


@dataclass
class Work:
    # The driver sends these in order, each to the stage of that name.
    messages: list[tuple[str, StageMessage]] = field(default_factory=list)
    outputs: list[RequestOutput] = field(default_factory=list)  # These go to the clients.
    job: Job | None = None  # The driver runs this off its loop, applies the result, and steps again.
    wake_at: float = math.inf  # The driver steps again by this time, even if nothing happens.
    # The rest is for the metrics.
    preempted: int = 0
    decoding_s: float = 0.0  # The time between tokens, summed over the sequences that got some.
    plain_s: float = 0.0  # The time that those tokens would have taken with no drafts.


class WorkBuilder:
    """Gathers the next Work. A stage hears of released sequences before any call that may need their KV."""

    def __init__(self, state: LaneState) -> None:
        self._state = state
        self.work = Work()

    def _send_release(self, name: str, stage: StageState) -> None:
        self.work.messages.append((name, Release(stage.released)))
        stage.released = []

    def _send_releases(self) -> None:
        for name, drafter in self._state.drafters.items():
            if drafter.stage.released:
                self._send_release(name, drafter.stage)
        if self._state.verify.released:
            self._send_release(VERIFIER, self._state.verify)

    def send(self, name: str, message: StageMessage) -> None:
        self._send_releases()
        self.work.messages.append((name, message))

    def wake(self, now: float, time: float) -> None:
        """Asks for a step at this time, if it is yet to come."""
        if time > now:
            self.work.wake_at = min(self.work.wake_at, time)

    def take(self) -> Work:
        self._send_releases()
        work = self.work
        self.work = Work()
        return work
