"""A mixture of experts in plain torch, with shapes that do not depend on the routing.

The host would have to wait for the device to learn how many rows chose each expert. So each expert's rows are
padded to whole *tiles* of one height, as in vLLM's `moe_align_block_size`, and each tile is multiplied by its
expert's weights. With N choices among E experts, and c_e of them for expert e, there are at most

    Σ ⌈c_e / height⌉ ≤ (N + E (height − 1)) / height

tiles. A height of ⌈N / E⌉ makes that N when decoding, and under 2 E for a prompt.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_TILES_AT_ONCE = 32  # limits memory, because each tile takes a copy of its expert's weights


class ExpertWeights(NamedTuple):
    """The weights of one layer's experts. Each field is [expert, output, input]."""

    gate_up: Tensor
    down: Tensor


class ExpertTiles(NamedTuple):
    """The rows of a pass, copied for each of their chosen experts into that expert's tiles."""

    rows: Tensor  # [tile × height, element]
    experts: Tensor  # each tile's expert, or −1 for a tile that is not needed
    row_of_choice: Tensor  # [row, choice]: an index into `rows`


def tile_by_expert(x: Tensor, chosen: Tensor, experts: int, height: int) -> ExpertTiles:
    """Lays out tiles of this height. `x` is [row, element] and `chosen` is [row, choice]."""
    choices = chosen.flatten()
    counts = choices.new_zeros(experts).scatter_add_(0, choices, torch.ones_like(choices))
    tiles = (counts + height - 1) // height
    padding = tiles * height - counts
    padding_before = padding.cumsum(0) - padding
    rank = choices.argsort().argsort()
    row_of_choice = (rank + padding_before[choices]).view_as(chosen)

    most_tiles = min((len(choices) + experts * (height - 1)) // height, len(choices))
    tile_experts = torch.searchsorted(tiles.cumsum(0), torch.arange(most_tiles, device=x.device), right=True)
    rows = x.new_zeros((most_tiles * height, x.shape[1]))
    rows[row_of_choice] = x[:, None]
    return ExpertTiles(rows, tile_experts.masked_fill(tile_experts == experts, -1), row_of_choice)


def through_experts(
    x: Tensor, chosen: Tensor, weights: ExpertWeights, activation: Callable[[Tensor], Tensor]
) -> Tensor:
    """Runs each row through its chosen experts. The result is [row, choice, element]."""
    experts = len(weights.down)
    height = max(-(-chosen.numel() // experts), 1)
    rows, tile_experts, row_of_choice = tile_by_expert(x, chosen, experts, height)
    tiles = rows.view(len(tile_experts), height, x.shape[1])
    # A tile that is not needed goes through the last expert, and nothing reads its result.
    for tile_group, group_experts in zip(
        tiles.split(_TILES_AT_ONCE), tile_experts.split(_TILES_AT_ONCE), strict=True
    ):
        gate, up = (tile_group @ weights.gate_up[group_experts].mT).chunk(2, -1)
        tile_group.copy_((activation(gate) * up) @ weights.down[group_experts].mT)
    return rows[row_of_choice]
