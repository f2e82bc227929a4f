"""What the torch engine must know of a model."""

from dataclasses import dataclass, field

from inference.models.network.network import Network

# Other kinds of RoPE (dynamic, longrope) change with the sequence's length, which would outdate cached keys.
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
    network: Network | None = field(default=None, repr=False)

    @property
    def layers(self) -> int:
        return len(self.windows)
