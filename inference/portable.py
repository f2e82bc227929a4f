"""The torch engine on any device, in plain torch operations."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from inference.engine import BLOCK, Chunk, capacity_for, flatten
from inference.models.architecture import Architecture
from inference.models.weights import EMBEDDING, FUSED, HEAD, HEAD_NORMS, LAYER_NORMS, NORM, Weights


class PortableEngine:
    def __init__(
        self, shape: Architecture, weights: Weights, device: str, dtype: torch.dtype, kv_bytes: int
    ) -> None:
        self.shape, self.device, self.dtype = shape, torch.device(device), dtype
        self.description = f"torch, portable, {device}, {str(dtype).removeprefix('torch.')}"
        self.embedding = self._place(weights[EMBEDDING])
        shared = shape.tied and HEAD not in weights and not weights.borrowed
        self.head = self.embedding if shared else self._place(weights[HEAD])
        self.norm = self._place(weights[NORM])
        self.norms, self.head_norms = (
            self._place(weights.norms(shape.layers, parts)) for parts in (LAYER_NORMS, HEAD_NORMS)
        )
        self.layers = [
            [tuple(map(self._place, weights.projection(layer, parts))) for parts in FUSED]
            for layer in range(shape.layers)
        ]
        token_bytes = shape.layers * 2 * shape.kv_heads * shape.head_dim * dtype.itemsize
        self.capacity = capacity_for(kv_bytes, token_bytes, shape.context)
        size = (shape.layers, 2, self.capacity.blocks * BLOCK, shape.kv_heads, shape.head_dim)
        self.kv = torch.empty(size, device=self.device, dtype=dtype)

    def _place(self, tensor: Tensor | None) -> Tensor:
        # Absent biases and norms stay None, which is what F.linear takes.
        return tensor if tensor is None else tensor.to(self.device, self.dtype)  # type: ignore[return-value]

    def _normalise(self, x: Tensor, weight: Tensor) -> Tensor:
        return F.rms_norm(x.float(), x.shape[-1:], eps=self.shape.norm_eps).to(x.dtype) * weight

    def _view(self, chunk: Chunk, positions: Tensor) -> tuple[Tensor, dict[int, Tensor]]:
        """The KV slots of a chunk's sequence, and which its rows may see under each window."""
        keys = torch.arange(chunk.start + len(chunk.tokens), device=self.device)
        blocks = torch.tensor(chunk.blocks, device=self.device)
        distance, own = positions[:, None] - keys, keys[chunk.start :, None] == keys
        masks = {size: own | (distance > 0) & (distance < size) for size in set(self.shape.windows)}
        return blocks[keys // BLOCK] * BLOCK + keys % BLOCK, masks

    def copy(self, source: int, target: int) -> None:
        blocks = self.kv.unflatten(2, (-1, BLOCK))
        blocks[:, :, target] = blocks[:, :, source]

    def move(self, source: int, target: int) -> None:
        self.kv[:, :, target] = self.kv[:, :, source]

    @torch.inference_mode()
    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        shape, rows = self.shape, flatten(chunks)
        tokens, places, slots, wanted = (torch.from_numpy(column).to(self.device) for column in rows)
        cos, sin = (self._place(torch.from_numpy(t))[:, None] for t in shape.rotation(rows.places[0]))
        sizes = [len(chunk.tokens) for chunk in chunks]
        views = list(map(self._view, chunks, places[0].split(sizes)))

        def rotate(x: Tensor) -> Tensor:
            a, b = x.chunk(2, -1)
            return torch.cat([a * cos - b * sin, b * cos + a * sin], -1)

        x = self.embedding[tokens]
        for layer, (qkv, out, gate_up, down) in enumerate(self.layers):
            heads = F.linear(self._normalise(x, self.norms[layer, 0]), *qkv)
            heads = heads.view(len(x), -1, shape.head_dim)
            q, k, v = heads.split([shape.heads, shape.kv_heads, shape.kv_heads], 1)
            if self.head_norms is not None:
                q, k = map(self._normalise, (q, k), self.head_norms[layer])
            self.kv[layer, 0, slots], self.kv[layer, 1, slots] = rotate(k), v
            attended = []
            for query, (seen, masks) in zip(rotate(q).split(sizes), views, strict=True):
                keys, values = self.kv[layer][:, None, seen].transpose(2, 3)
                mixed = F.scaled_dot_product_attention(
                    query.transpose(0, 1)[None], keys, values, masks[shape.windows[layer]], enable_gqa=True
                )
                attended.append(mixed[0].transpose(0, 1).flatten(1))
            x = x + F.linear(torch.cat(attended), *out)
            gate, up = F.linear(self._normalise(x, self.norms[layer, 1]), *gate_up).chunk(2, -1)
            x = x + F.linear(F.silu(gate) * up, *down)
        # The copy to the host waits for the device, so whoever times this call times the work.
        return F.linear(self._normalise(x[wanted], self.norm), self.head).float().cpu().numpy()
