"""The paper's models of tokens, memory, FLOPs and runtime, and its table of parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

SBS_MEMORY = 16e9  # Γ_s, bytes
MAX_INPUT, MAX_OUTPUT, MAX_LENGTH = 512, 2048, 10  # I_max, O_max, l_max
FIXED_LENGTH = 7


def expected_tokens(acceptance_rate: float, speculation_length: int) -> float:
    """L: the tokens that a round yields on average, at α and l. As a sum, it also holds at α = 1."""
    return sum(acceptance_rate**depth for depth in range(speculation_length + 1))


@dataclass(frozen=True)
class Shape:
    layers: int  # J
    hidden: int  # h1
    ffn: int  # h2

    @property
    def weight_bytes(self) -> int:
        return self.layers * (8 * self.hidden**2 + 4 * self.hidden * self.ffn)

    @property
    def kv_token_bytes(self) -> int:
        return 4 * self.layers * self.hidden

    def kv_tokens(self, memory: float) -> float:
        """How many tokens of KV fit beside the weights."""
        return (memory - self.weight_bytes) / self.kv_token_bytes

    def flops(self, tokens: Any, context: Any) -> Any:
        """F for one task: `tokens` computed, with `context` in view, themselves included."""
        return 4.0 * self.layers * self.hidden * tokens * (2 * self.hidden + context + self.ffn)


@dataclass(frozen=True)
class Runtime:
    """T = c1 · F · b + c2."""

    per_flop: float
    per_pass: float

    @classmethod
    def fit(cls, flops: np.ndarray, seconds: np.ndarray) -> "Runtime":
        """Least relative squares, or long passes would decide c2. `flops` is F · b for each pass."""
        slope, intercept = np.polyfit(flops, seconds, 1, w=1 / seconds)
        return cls(max(float(slope), 0.0), max(float(intercept), 0.0))


PRESETS = {
    "llama-68m": Shape(2, 768, 3072),
    "llama-1.1b": Shape(22, 2048, 5632),
    "llama-7b": Shape(32, 4096, 11008),
    "llama-13b": Shape(40, 5120, 13824),
}
PAIRS = (("llama-68m", "llama-7b"), ("llama-1.1b", "llama-7b"), ("llama-1.1b", "llama-13b"))
SBS_RUNTIME = Runtime(4.11e-13, 0.56e-3)  # RTX 3080
MBS_RUNTIME = Runtime(2.08e-14, 1.28e-2)  # RTX 4500


@dataclass(frozen=True)
class System:
    draft: Shape
    verify: Shape
    draft_runtime: Runtime
    verify_runtime: Runtime
    kv_tokens: float  # the memory constraint: b · (I + O) of a batch may not exceed it

    @classmethod
    def preset(cls, draft: str, verify: str, memory: float = SBS_MEMORY) -> "System":
        for name in (draft, verify):
            if name not in PRESETS:
                raise ValueError(f"{name!r} is no preset. The presets are {', '.join(PRESETS)}.")
        small = PRESETS[draft]
        return cls(small, PRESETS[verify], SBS_RUNTIME, MBS_RUNTIME, small.kv_tokens(memory))
