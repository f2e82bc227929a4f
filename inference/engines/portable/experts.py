"""A mixture of experts in plain torch, with shapes that do not depend on the routing.

The host would have to wait for the device to learn how many rows chose each expert. So each expert's rows
are padded to whole *tiles* of one height, and a tile is multiplied by its expert's weights. With N choices
among E experts, and c_e of them for expert e, there are at most

    Σ ⌈c_e / height⌉ ≤ (N + E (height − 1)) / height

tiles. A height of ⌈N / E⌉ makes that N when decoding, and under 2 E for a prompt.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_TILES = 32  # at a time: each takes a copy of its expert's weights


class ExpertWeights(NamedTuple):
    """Each is [expert, output, input]."""

    gate_up: Tensor
    down: Tensor


def _tiling(choices: Tensor, experts: int, height: int) -> tuple[Tensor, Tensor]:
    """Each tile's expert, and each choice's row among all the tiles' rows."""
    counts = choices.new_zeros(experts).scatter_add_(0, choices, torch.ones_like(choices))
    tiles = (counts + height - 1) // height
    padding = tiles * height - counts
    padding_before = padding.cumsum(0) - padding
    rank = choices.argsort().argsort()
    most_tiles = (len(choices) + experts * (height - 1)) // height
    owners = torch.searchsorted(tiles.cumsum(0), torch.arange(most_tiles, device=choices.device), right=True)
    return owners.clamp_max(experts - 1), rank + padding_before[choices]


def through_experts(
    x: Tensor, chosen: Tensor, weights: ExpertWeights, activation: Callable[[Tensor], Tensor]
) -> Tensor:
    """`x` is [row, element] and `chosen` is [row, choice]. The result is [row, choice, element]."""
    experts = len(weights.down)
    height = max(-(-chosen.numel() // experts), 1)
    owners, places = _tiling(chosen.flatten(), experts, height)
    places = places.view_as(chosen)
    rows = x.new_zeros((len(owners) * height, x.shape[1]))
    rows[places] = x[:, None]
    tiles = rows.view(len(owners), height, x.shape[1])
    for some, their_owners in zip(tiles.split(_TILES), owners.split(_TILES), strict=True):
        gate, up = (some @ weights.gate_up[their_owners].mT).chunk(2, -1)
        some.copy_((activation(gate) * up) @ weights.down[their_owners].mT)
    return rows[places]
