"""What a simulated run reports."""

from dataclasses import dataclass, field

import numpy as np

from policies.simulator.machines import MachineRun
from policies.simulator.stages import Span
from policies.state.lane import StageName


@dataclass
class Result:
    # These three have a time for each task.
    arrivals: list[float]
    first_tokens: list[float]
    ends: list[float]
    output_tokens: int = 0
    drafted: int = 0
    accepted: int = 0
    spans: list[Span] = field(default_factory=list)
    drafters: int = 1
    machines: list[MachineRun] = field(default_factory=list)  # The verifier's helpers or its parts.

    @property
    def inference_s(self) -> float:
        return max(self.ends) - min(self.arrivals)

    def _percentiles_since_arrival(self, times: list[float]) -> dict[str, float]:
        delays_s = np.subtract(times, self.arrivals)
        return {f"p{percent}": float(np.percentile(delays_s, percent)) for percent in (50, 90, 99)}

    def _idle_share(self, stage: StageName, replicas: int) -> float:
        busy_s = sum(span.end - span.start for span in self.spans if span.stage == stage) / replicas
        return max(1 - busy_s / self.inference_s, 0)

    def summary(self) -> dict[str, object]:
        return {
            "tasks": len(self.ends),
            "inference_s": self.inference_s,
            "tokens_per_s": self.output_tokens / self.inference_s,
            "latency_s": self._percentiles_since_arrival(self.ends),
            "first_token_s": self._percentiles_since_arrival(self.first_tokens),
            "draft_tokens": self.drafted,
            "accepted_tokens": self.accepted,
            "idle_share": {
                "draft": self._idle_share("draft", self.drafters),
                "verify": self._idle_share("verify", 1),
            },
            "machines": [machine.summary(self.inference_s) for machine in self.machines],
        }
