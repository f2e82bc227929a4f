"""What the torch engine must know of a model."""

from dataclasses import dataclass, field

import numpy as np

from inference.models.network import Network
from inference.models.network.steps import Rope

FAMILIES = ("llama", "mistral", "qwen2", "qwen3")  # those that an Architecture's sizes describe in full
# The others (dynamic, longrope) change with the sequence's length, which would outdate cached keys.
STATIC_ROPES = ("default", "linear", "llama3", "yarn", "proportional")


@dataclass(frozen=True)
class Architecture:
    """A Llama-like decoder. For any other the sizes are a summary, and `network` says what it computes."""

    hidden: int
    ffn: int
    heads: int
    kv_heads: int
    head_dim: int
    context: int
    norm_eps: float
    windows: tuple[int, ...]  # how far back each layer attends
    frequencies: tuple[float, ...]
    rope_scale: float
    tied: bool
    _network: Network | None = field(default=None, repr=False)

    @property
    def layers(self) -> int:
        return len(self.windows)

    @property
    def network(self) -> Network | None:
        return self._network

    def rotation(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return Rope(self.frequencies, self.rope_scale).rotation(positions)
