"""What the torch engine must know of a model."""

from dataclasses import dataclass, field

from inference.models.network.network import Network


@dataclass(frozen=True)
class Architecture:
    """A model's forward pass, with a summary of its sizes.

    Only `network` says what the model computes. The sizes serve cost estimates and distilled drafts. If the
    layers differ in their attention sizes, these are the first layer's.
    """

    hidden: int
    ffn: int  # the MLP's width, or the total width of the experts that one token uses
    layers: int
    heads: int
    kv_heads: int
    head_dim: int
    context: int
    norm_eps: float
    tied: bool  # whether the embedding is also the output layer
    network: Network = field(repr=False)
