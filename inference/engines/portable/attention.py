"""Paged attention in plain torch. It makes a few fused calls for each layer, for any number of sequences.

Sequences of about the same size form a *bucket*, which takes one call. Each is padded to the largest by
repeating its last row and its last key. The heads of a GQA group are passed as more rows of one head, because
CUDA has no fused kernel for `enable_gqa` with a mask. A call gets a copy of each of its sequences' KV, even
of a prefix that they share, so the bytes of a bucket are bounded.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from inference.engines.batch import Batch
from inference.engines.interface import BLOCK
from inference.models.network.steps import Attend
from inference.sampler.torch_sampler import beside

_FEW_ROWS = 16  # chunks of up to this many rows count as the same size
_MAX_BUCKET_BYTES = 2**28  # for its copy of one layer's KV, and its mask. Only a lone sequence may take more


class _Bucket(NamedTuple):
    """The indices and masks of one call."""

    rows: Tensor  # [sequence, row]: indices into the rows of the pass
    real: Tensor  # the entries of the flattened `rows` that are not padding
    targets: Tensor  # the row of the pass that each of those entries stands for
    slots: Tensor  # [sequence, key]
    masks: dict[int, Tensor]  # by window: [sequence, 1, row × group, key]


def _bucket(batch: Batch, members: list[int], positions: Tensor, windows: set[int], group: int) -> _Bucket:
    """Builds the bucket of the steps whose indices in the batch are `members`."""
    on_device = partial(beside, positions)
    steps = batch.steps[members]
    starts = steps["start"][:, None]
    sizes = steps["count"][:, None]
    first_rows = batch.steps["count"].cumsum()[members, None] - sizes
    tables = batch.tables[steps["row"], : -(-(starts + sizes).max() // BLOCK)]
    offsets = np.minimum(np.arange(sizes.max()), sizes - 1)
    real = np.flatnonzero(np.arange(sizes.max()) < sizes)

    keys = torch.arange(int((starts + sizes).max()), device=positions.device)
    # Padding repeats the last key, because a slot that was never written may hold NaN, which no mask would
    # hide.
    written = torch.minimum(keys, on_device(starts + sizes - 1))
    slots = on_device(tables).gather(1, written // BLOCK) * BLOCK + written % BLOCK
    rows = on_device(first_rows + offsets)
    distance = positions[rows][..., None] - keys
    is_own_key = on_device(starts + offsets)[..., None] == keys
    masks = {
        window: (is_own_key | (distance > 0) & (distance < window)).repeat_interleave(group, 1)[:, None]
        for window in windows
    }
    return _Bucket(rows, on_device(real), on_device((first_rows + offsets).ravel()[real]), slots, masks)


class PagedAttention:
    """The attention of one pass, for all the layers that have this size of GQA group."""

    def __init__(self, batch: Batch, positions: Tensor, layers: Sequence[Attend], itemsize: int) -> None:
        self._group = layers[0].group
        windows = {layer.window for layer in layers}
        kv_width = max(layer.cache.heads * layer.cache.head_dim for layer in layers)
        # A bucket's sequences are within a factor of two, in both rows and keys.
        by_size = defaultdict(list)
        for index, (start, rows) in enumerate(batch.steps[["start", "count"]].tolist()):
            most_rows = 1 << (max(rows, _FEW_ROWS) - 1).bit_length()
            most_keys = BLOCK << ((start + rows) // BLOCK).bit_length()
            by_size[most_rows, most_keys].append(index)

        self._buckets = []
        for (most_rows, most_keys), members in by_size.items():
            # torch turns a mask into floats, with one for each query and key.
            sequence_bytes = most_keys * (2 * kv_width + most_rows * self._group) * itemsize
            size = max(_MAX_BUCKET_BYTES // sequence_bytes, 1)
            for first in range(0, len(members), size):
                self._buckets.append(
                    _bucket(batch, members[first : first + size], positions, windows, self._group)
                )

    def __call__(self, queries: Tensor, kv: Tensor, window: int, scale: float) -> Tensor:
        """`queries` are [row, head, dim], and `kv` is [2, slot, kv head, dim]."""
        attended = torch.empty_like(queries)
        by_group = queries.unflatten(1, (-1, self._group))
        for bucket in self._buckets:
            # `folded` is [sequence, kv head, row × group, dim].
            folded = by_group[bucket.rows].transpose(1, 2).flatten(2, 3)
            keys, values = kv[:, bucket.slots].transpose(2, 3)
            mixed = F.scaled_dot_product_attention(folded, keys, values, bucket.masks[window], scale=scale)
            by_row = mixed.unflatten(2, (-1, self._group)).transpose(1, 2).flatten(2, 3).flatten(0, 1)
            attended[bucket.targets] = by_row[bucket.real]
        return attended
