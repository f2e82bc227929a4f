"""Inference latency: padded batches through a two-stage pipeline, one decoding step at a time."""

import math
from collections.abc import Sequence

import numpy as np

from policies.paper.models import System, expected_tokens

Batches = list[list[int]]


class Steps:
    """The decoding steps n = 1..N at one speculation length. Length 0 is plain decoding."""

    def __init__(
        self,
        system: System,
        length: int,
        acceptance_rate: float,
        max_output: int,
        resolution: int | None = None,
    ) -> None:
        """With a `resolution`, that many evenly spaced steps stand for all after the first."""
        self.system, self.length, self.max_output = system, length, max_output
        self.gain = expected_tokens(acceptance_rate, length)
        count = self.needed(max_output)
        self.index, self.weights = np.arange(count, dtype=float), np.ones(count)  # n - 1
        if resolution and count > resolution + 1:
            stride = (count - 1) / resolution
            self.index = np.r_[0, 0.5 + stride * (np.arange(resolution) + 0.5)]
            self.weights = np.r_[1, np.full(resolution, stride)]
        self.fixed = (length * system.draft_runtime.per_pass, system.verify_runtime.per_pass)

    def needed(self, output: float) -> int:
        """n_m."""
        return math.ceil(output / self.gain)

    def per_task(self, padded_input: int) -> tuple[np.ndarray, np.ndarray]:
        """c1 · F at each step, for drafting and for verifying. A batch of b takes b times that
        plus `fixed`."""
        system, length = self.system, self.length
        context = padded_input + self.index * self.gain
        # The l draft passes see contexts that rise by one, so their mean stands for all.
        draft = system.draft.flops(length, context + (length - 1) / 2)
        if length:
            draft[0] += system.draft.flops(padded_input - 1, padded_input)
        verify = system.verify.flops(length + 1, context + length)
        verify[0] = system.verify.flops(padded_input + length, padded_input + length)
        return draft * system.draft_runtime.per_flop, verify * system.verify_runtime.per_flop

    def largest_batch(self, padded_input: int) -> float:
        """The most tasks whose KV the SBS holds. Plain decoding does not use the SBS."""
        return self.system.kv_tokens // (padded_input + self.max_output) if self.length else math.inf

    def latency(
        self,
        inputs: np.ndarray,
        batches: Sequence[list[int]],
        pipelined: bool = True,
        outputs: np.ndarray | None = None,
    ) -> float:
        """T_inf. With `outputs`, a batch leaves once its longest task is done."""
        drafted, verified = np.zeros((2, len(self.index)))
        for batch in batches:
            active = self.index < self.needed(self.max_output if outputs is None else outputs[batch].max())
            draft, verify = self.per_task(inputs[batch].max())
            drafted = (drafted if pipelined else verified) + active * (len(batch) * draft + self.fixed[0])
            done = np.maximum(drafted, verified) + len(batch) * verify + self.fixed[1]
            verified = np.where(active, done, verified)
        return float(verified @ self.weights)
