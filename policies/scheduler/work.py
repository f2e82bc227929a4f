"""What one step of the scheduler gives its driver to do."""

import math
from dataclasses import dataclass, field

from policies.policy import Job
from policies.state.stage import StageState
from protocol.messages import DraftCall, Lease, Release, RequestOutput, VerifyCall


@dataclass
class Work:
    """Messages for the stages, to be sent in order; output for clients; and planning to run."""

    messages: list[tuple[str, DraftCall | VerifyCall | Lease | Release]] = field(default_factory=list)
    outputs: list[RequestOutput] = field(default_factory=list)
    job: Job | None = None
    preempted: int = 0
    wake_at: float = math.inf  # step again by then, even if nothing happens
    decoding_s: float = 0.0  # from token to token, summed over the sequences that have had a verdict
    plain_s: float = 0.0  # what those tokens would have taken with no drafts

    def decoded(self, seconds: float, plain_s: float) -> None:
        self.decoding_s += seconds
        self.plain_s += plain_s


class Outgoing:
    """Gathers the next Work. A stage hears of the sequences that it may let go before any later message."""

    def __init__(self, stages: dict[str, StageState]) -> None:
        self._stages, self.work = stages, Work()

    def _flush_releases(self) -> None:
        for name, stage in self._stages.items():
            if stage.released:
                self.work.messages.append((name, Release(stage.released)))
                stage.released = []

    def send(self, name: str, message: DraftCall | VerifyCall | Lease | Release) -> None:
        self._flush_releases()
        self.work.messages.append((name, message))

    def wake(self, now: float, *times: float) -> None:
        """At the first of these that is yet to come."""
        self.work.wake_at = min([self.work.wake_at, *(time for time in times if time > now)])

    def take(self) -> Work:
        self._flush_releases()
        work, self.work = self.work, Work()
        return work
