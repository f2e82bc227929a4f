"""The search over speculation length, for the paper's policy and for each of its baselines."""

from dataclasses import dataclass

import numpy as np

from policies.paper import batching
from policies.paper.latency import Batches, Steps
from policies.paper.models import FIXED_LENGTH, MAX_LENGTH, MAX_OUTPUT, System

BATCHERS = {
    "paper": batching.dynamic_programme,
    "fixed-length": batching.dynamic_programme,
    "no-pipeline": batching.dynamic_programme,
    "no-batching": batching.no_batching,
    "static-batching": batching.static_batching,
    "max-batching": batching.max_batching,
    "heuristic-batching": batching.heuristic_batching,
    "autoregressive": batching.heuristic_batching,
}


@dataclass(frozen=True)
class PaperPlan:
    steps: Steps
    inputs: np.ndarray
    batches: Batches
    pipelined: bool

    @property
    def speculation_length(self) -> int:
        return self.steps.length

    def inference_s(self, outputs: np.ndarray | None = None) -> float:
        """With every task at the maximum output length, unless true lengths are given."""
        return self.steps.latency(self.inputs, self.batches, self.pipelined, outputs)


def plan(
    system: System,
    inputs: np.ndarray,
    acceptance_rate: float,
    policy: str = "paper",
    *,
    max_output: int = MAX_OUTPUT,
    length: int | None = None,
    max_length: int = MAX_LENGTH,
    resolution: int | None = None,
) -> PaperPlan:
    if policy not in BATCHERS:
        raise ValueError(f"{policy} decides as it goes, so it has no plan. Use `tandem simulate`.")
    if policy == "autoregressive":
        if length:
            raise ValueError("autoregressive drafts nothing, so it takes no speculation length.")
        length = 0
    elif policy == "fixed-length" and length is None:
        length = FIXED_LENGTH
    if length != 0 and inputs.max() + max_output > system.kv_tokens:
        raise ValueError(
            f"Task {inputs.argmax()} alone needs KV for {inputs.max() + max_output} tokens, but the "
            f"SBS has room for {max(int(system.kv_tokens), 0)} beside the draft model's weights."
        )

    candidates = []
    for candidate in range(1, max_length + 1) if length is None else [length]:
        steps = Steps(system, candidate, acceptance_rate, max_output, resolution)
        candidates.append(PaperPlan(steps, inputs, BATCHERS[policy](steps, inputs), pipelined=True))
    best = min(candidates, key=PaperPlan.inference_s)
    # Without the pipeline, the paper keeps the batches and the length that it chose with it.
    return PaperPlan(best.steps, inputs, best.batches, pipelined=policy != "no-pipeline")
