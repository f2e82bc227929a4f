"""Paged attention in plain torch: a few fused calls a layer, however many sequences there are.

Sequences of about the same size go into one call, padded to the largest by repeating their last row and key.
The heads of a group are passed as more rows of one head. With `enable_gqa` and a mask, CUDA has no
fused kernel.
"""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from inference.engines.batch import Batch
from inference.engines.interface import BLOCK
from inference.sampler.torch_sampler import beside

_FEW_ROWS = 16  # chunks up to this size count as alike


class _Bucket(NamedTuple):
    rows: Tensor  # [sequence, row]: in the pass
    real: Tensor  # which of those, flattened, are not padding
    targets: Tensor  # and their rows in the pass
    slots: Tensor  # [sequence, key]
    masks: dict[int, Tensor]  # by window: [sequence, 1, row × group, key]


def _bucket(batch: Batch, members: list[int], positions: Tensor, windows: set[int], group: int) -> _Bucket:
    """`members` are among the batch's steps."""
    on_device, steps = partial(beside, positions), batch.steps[members]
    starts, sizes = steps["start"][:, None], steps["count"][:, None]
    firsts = batch.steps["count"].cumsum()[members, None] - sizes
    tables = batch.tables[steps["row"], : -(-(starts + sizes).max() // BLOCK)]
    offsets = np.minimum(np.arange(sizes.max()), sizes - 1)
    real = np.flatnonzero(np.arange(sizes.max()) < sizes)

    keys = torch.arange(int((starts + sizes).max()), device=positions.device)
    # A slot that was never written may hold NaN, which no mask would hide.
    written = torch.minimum(keys, on_device(starts + sizes - 1))
    slots = on_device(tables).gather(1, written // BLOCK) * BLOCK + written % BLOCK
    rows = on_device(firsts + offsets)
    distance, own = positions[rows][..., None] - keys, on_device(starts + offsets)[..., None] == keys
    masks = {
        size: (own | (distance > 0) & (distance < size)).repeat_interleave(group, 1)[:, None]
        for size in windows
    }
    return _Bucket(rows, on_device(real), on_device((firsts + offsets).ravel()[real]), slots, masks)


class PagedAttention:
    """For one pass."""

    def __init__(self, batch: Batch, positions: Tensor, windows: set[int], group: int) -> None:
        alike = defaultdict(list)  # within a factor of two, in both rows and keys
        for at, (start, rows) in enumerate(batch.steps[["start", "count"]].tolist()):
            alike[(max(rows, _FEW_ROWS) - 1).bit_length(), ((start + rows) // BLOCK).bit_length()].append(at)
        self._buckets = [_bucket(batch, members, positions, windows, group) for members in alike.values()]
        self._group = group

    def __call__(self, queries: Tensor, kv: Tensor, window: int, scale: float) -> Tensor:
        """`queries` are [row, head, dim], and `kv` is [2, slot, kv head, dim]."""
        attended, by_group = torch.empty_like(queries), queries.unflatten(1, (-1, self._group))
        for bucket in self._buckets:
            folded = (
                by_group[bucket.rows].transpose(1, 2).flatten(2, 3)
            )  # [sequence, kv head, row × group, dim]
            keys, values = kv[:, bucket.slots].transpose(2, 3)
            mixed = F.scaled_dot_product_attention(folded, keys, values, bucket.masks[window], scale=scale)
            by_row = mixed.unflatten(2, (-1, self._group)).transpose(1, 2).flatten(2, 3).flatten(0, 1)
            attended[bucket.targets] = by_row[bucket.real]
        return attended
