"""The torch engine on any device, in plain torch operations."""

from collections.abc import Callable

import numpy as np
import torch
from msgspec.structs import replace
from torch import Tensor

from inference.engines.batch import Batch
from inference.engines.device import DeviceEngine, Result
from inference.engines.hidden_states import hidden_shape
from inference.engines.interface import BLOCK
from inference.engines.memory import head_capacity, split_budget
from inference.engines.portable.delta_net import DeltaNets
from inference.engines.portable.experts import ExpertWeights
from inference.engines.portable.steps import ForwardPass, Placed
from inference.models.network.architecture import Architecture
from inference.models.network.network import Network
from inference.models.network.steps import DeltaNet, Experts, Vector
from inference.models.weights import HEAD, Weights


class PortableEngine(DeviceEngine):
    def __init__(
        self,
        shape: Architecture,
        weights: Weights,
        device: str,
        dtype: torch.dtype,
        kv_bytes: int,
        verifier: "PortableEngine | None" = None,
    ) -> None:
        """A draft head has a `verifier`, whose device and type it must share."""
        self.shape, self.device, self.dtype = shape, torch.device(device), dtype
        self.on_gpu = self.device.type == "cuda"
        self.description = f"torch, portable, {device}, {str(dtype).removeprefix('torch.')}"
        network = shape.network
        self._hidden_states: Tensor
        if verifier:
            capacity, self._hidden_states = head_capacity(network, verifier.capacity), verifier._hidden_states
        else:
            token_bytes = (2 * network.kv_width + network.hidden_width) * dtype.itemsize
            capacity = split_budget(network, kv_bytes, token_bytes, shape.context)
            self._hidden_states = torch.zeros(
                hidden_shape(network, capacity), device=self.device, dtype=dtype
            )
        self.capacity = replace(capacity, chained=self.device.type == "cuda" and not network.recurrent)
        self.kv: Tensor
        if verifier and network.borrowed:
            self.kv = verifier.kv
        else:
            self.kv = torch.empty(
                (2, capacity.blocks * BLOCK, network.kv_width), device=self.device, dtype=dtype
            )

        # A tied output layer is its embedding, and a head's may be its verifier's.
        self._tables: dict[object, Tensor] = verifier._tables if verifier else {}
        embeddings = {name: self._table(weights, name) for name, _ in network.embeddings}
        head = self._table(weights, HEAD)
        plain = [
            matrix for step in network.steps if not isinstance(step, Experts) for matrix in step.matrices()
        ]
        matrices = {each: tuple(map(self._place, weights.matrix(each))) for each in plain}
        experts = {step.name: self._experts(step, weights) for step in network.each(Experts)}
        delta_nets = None
        if network.recurrent:
            delta_nets = DeltaNets(network.recurrent, self.capacity.sequences, self.device)
        vectors, caches = self._vectors(network, weights), self._caches(network)
        self._placed = Placed(
            network, embeddings, head, matrices, experts, vectors, caches, delta_nets, self._hidden_states
        )

    def _table(self, weights: Weights, name: str) -> Tensor:
        if (key := weights.place(name)) not in self._tables:
            self._tables[key] = self._place(weights[name])
        return self._tables[key]

    def _experts(self, step: Experts, weights: Weights) -> ExpertWeights:
        stacks = [
            torch.stack([weights.matrix(matrix_of(expert))[0] for expert in range(step.count)])
            for matrix_of in (step.gate_up, step.down)
        ]
        return ExpertWeights(*map(self._place, stacks))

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

    def read_hidden(self, slots: np.ndarray) -> np.ndarray:
        return self._hidden_states[torch.from_numpy(slots)].float().cpu().numpy()

    def copy(self, source: int, target: int) -> None:
        blocks = self.kv.unflatten(1, (-1, BLOCK))
        blocks[:, target] = blocks[:, source]
        if self._placed.network.hidden_width:
            self._hidden_states[target * BLOCK :][:BLOCK] = self._hidden_states[source * BLOCK :][:BLOCK]

    def move(self, source: int, target: int) -> None:
        self.kv[:, target] = self.kv[:, source]
        if self._placed.network.hidden_width:
            self._hidden_states[target] = self._hidden_states[source]

    def copy_slot(self, source: int, target: int) -> None:
        assert self._placed.delta_nets
        self._placed.delta_nets.copy_slot(source, target)

    @torch.inference_mode()
    def _reduced(self, batch: Batch, reduce: Callable[[Tensor], Result]) -> Result:
        return reduce(ForwardPass(self._placed, batch).logits())
