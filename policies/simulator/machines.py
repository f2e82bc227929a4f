"""What the simulated helpers and parts have in common: the record of their work."""

from dataclasses import dataclass, field
from typing import Protocol

from msgspec.structs import replace

from protocol.messages import StageReply, VerifyCall


@dataclass
class MachineRun:
    """What one helper or part did during a run."""

    name: str
    layers: range
    passes: list[tuple[float, float]] = field(default_factory=list)  # Each is its start and its end.
    # The server alone would have taken `alone_s` for the passes that took `taken_s` with this machine.
    alone_s: float = 0.0
    taken_s: float = 0.0

    def summary(self, run_s: float) -> dict[str, object]:
        """Returns the figures that /status has, under the same names."""
        busy_s = sum(end - start for start, end in self.passes)
        return {
            "name": self.name,
            "first_layer": self.layers.start,
            "end_layer": self.layers.stop,
            "busy_s": busy_s,
            "idle_s": max(run_s - busy_s, 0),
            "gain": self.alone_s / self.taken_s if self.taken_s else None,
        }


class Machines(Protocol):
    """The other machines that run a verifier's layers."""

    runs: list[MachineRun]

    def run_pass(self, call: VerifyCall, alone: StageReply, start: float) -> StageReply:
        """Returns the reply to a pass that begins at `start`, given the reply of the server alone."""


def overlapped(reply: StageReply, seconds: float) -> StageReply:
    """Marks a pass on which other machines worked ahead, so that the scheduler learns no cost from it."""
    return replace(reply, seconds=seconds, overlapped=True)
