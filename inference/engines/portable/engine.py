"""The torch engine on any device, in plain torch operations."""

from collections.abc import Callable

import torch
from msgspec.structs import replace
from torch import Tensor

from inference.engines.batch import Batch
from inference.engines.device import DeviceEngine, Result
from inference.engines.interface import BLOCK
from inference.engines.memory import split_budget
from inference.engines.portable.delta_net import DeltaNets
from inference.engines.portable.steps import Pass, Placed
from inference.models.families import network_of
from inference.models.network import Network
from inference.models.network.architecture import Architecture
from inference.models.network.steps import DeltaNet, Vector
from inference.models.weights import EMBEDDING, HEAD, Weights


class PortableEngine(DeviceEngine):
    def __init__(
        self, shape: Architecture, weights: Weights, device: str, dtype: torch.dtype, kv_bytes: int
    ) -> None:
        self.shape, self.device, self.dtype = shape, torch.device(device), dtype
        self.description = f"torch, portable, {device}, {str(dtype).removeprefix('torch.')}"
        network = network_of(shape, weights)
        self.capacity = split_budget(network, kv_bytes, 2 * network.kv_width * dtype.itemsize, shape.context)
        self.capacity = replace(self.capacity, chained=self.device.type == "cuda" and not network.recurrent)
        size = (2, self.capacity.blocks * BLOCK, network.kv_width)
        self.kv = torch.empty(size, device=self.device, dtype=dtype)

        embeddings = {name: self._place(weights[name]) for name, _ in network.embeddings}
        shared = shape.tied and HEAD not in weights
        head = embeddings[EMBEDDING] if shared else self._place(weights[HEAD])
        matrices = {each: tuple(map(self._place, weights.matrix(each))) for each in network.matrices()}
        delta_nets = None
        if network.recurrent:
            delta_nets = DeltaNets(network.recurrent, self.capacity.sequences, self.device)
        vectors, caches = self._vectors(network, weights), self._caches(network)
        self._placed = Placed(network, embeddings, head, matrices, vectors, caches, delta_nets)

    def _vectors(self, network: Network, weights: Weights) -> dict[Vector, Tensor]:
        """A delta net's stay in float32, and so do weights that are a small change to an offset."""
        placed = {}
        for step in network.steps:
            for vector in step.vectors():
                dtype = torch.float32 if vector.offset or isinstance(step, DeltaNet) else self.dtype
                placed[vector] = weights.vector(vector).to(self.device, dtype)
        return placed

    def _caches(self, network: Network) -> list[Tensor]:
        sizes = [(cache.heads, cache.head_dim) for cache in network.caches]
        parts = self.kv.split([heads * head_dim for heads, head_dim in sizes], 2)
        return [part.unflatten(2, size) for part, size in zip(parts, sizes, strict=True)]

    def _place(self, tensor: Tensor | None) -> Tensor:
        # Absent biases stay None, which is what F.linear takes.
        return tensor if tensor is None else tensor.to(self.device, self.dtype)  # type: ignore[return-value]

    def copy(self, source: int, target: int) -> None:
        blocks = self.kv.unflatten(1, (-1, BLOCK))
        blocks[:, target] = blocks[:, source]

    def move(self, source: int, target: int) -> None:
        self.kv[:, target] = self.kv[:, source]

    def copy_slot(self, source: int, target: int) -> None:
        assert self._placed.delta_nets
        self._placed.delta_nets.copy_slot(source, target)

    @torch.inference_mode()
    def _reduced(self, batch: Batch, reduce: Callable[[Tensor], Result]) -> Result:
        return reduce(Pass(self._placed, batch).logits())
