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
    """Holds a network's tensors and caches on a device. `ForwardPass` runs the steps."""

    path = "portable"

    def __init__(
        self,
        shape: Architecture,
        weights: Weights,
        device: str,
        dtype: torch.dtype,
        kv_bytes: int,
        verifier: "PortableEngine | None" = None,
    ) -> None:
        """Loads the weights and allocates the caches.

        A draft head gives its `verifier`, and must have the same device and type.
        """
        self.shape = shape
        self.device = torch.device(device)
        self.dtype = dtype
        self.on_gpu = self.device.type == "cuda"
        self.description = f"torch, {self.path}, {device}, {str(dtype).removeprefix('torch.')}"
        if self.on_gpu:
            # cuDNN builds a plan for each new number of keys, and that number grows with every pass.
            torch.backends.cuda.enable_cudnn_sdp(False)
        network = shape.network
        self._hidden_states: Tensor
        if verifier:
            capacity = head_capacity(network, verifier.capacity)
            self._hidden_states = verifier._hidden_states
        else:
            token_bytes = (2 * network.kv_width + network.hidden_width) * dtype.itemsize
            capacity = split_budget(network, kv_bytes, token_bytes, shape.context)
            self._hidden_states = torch.zeros(
                hidden_shape(network, capacity), device=self.device, dtype=dtype
            )
        self.capacity = replace(capacity, chained=self.on_gpu and not network.recurrent)
        self.kv: Tensor
        if verifier and network.borrowed:
            self.kv = verifier.kv
        else:
            self.kv = torch.empty(
                (2, capacity.blocks * BLOCK, network.kv_width), device=self.device, dtype=dtype
            )

        # A tied output layer is the embedding itself, and a head may share both with its verifier.
        self._vocabulary_matrices: dict[object, Tensor] = verifier._vocabulary_matrices if verifier else {}
        embeddings = {name: self._vocabulary_matrix(weights, name) for name, _ in network.embeddings}
        # A network with no output layer gets an empty one, from which a pass takes its device and type.
        head = self._place(torch.empty(0)) if network.sent else self._vocabulary_matrix(weights, HEAD)
        dense_matrices = [
            matrix for step in network.steps if not isinstance(step, Experts) for matrix in step.matrices()
        ]
        matrices = {matrix: tuple(map(self._place, weights.matrix(matrix))) for matrix in dense_matrices}
        experts = {step.name: self._experts(step, weights) for step in network.each(Experts)}
        delta_nets = None
        if network.recurrent:
            delta_nets = DeltaNets(network.recurrent, self.capacity.sequences, self.device)
        vectors = self._vectors(network, weights)
        caches = self._caches(network)
        self._placed = Placed(
            network, embeddings, head, matrices, experts, vectors, caches, delta_nets, self._hidden_states
        )

    def _vocabulary_matrix(self, weights: Weights, name: str) -> Tensor:
        """Returns an embedding or an output layer on the device, loading the same rows only once."""
        key = weights.place(name)
        if key not in self._vocabulary_matrices:
            self._vocabulary_matrices[key] = self._place(weights[name])
        return self._vocabulary_matrices[key]

    def _experts(self, step: Experts, weights: Weights) -> ExpertWeights:
        stacks = [
            torch.stack([weights.matrix(matrix_of(expert))[0] for expert in range(step.count)])
            for matrix_of in (step.gate_up, step.down)
        ]
        return ExpertWeights(*map(self._place, stacks))

    def _vectors(self, network: Network, weights: Weights) -> dict[Vector, Tensor]:
        """Puts every vector on the device.

        A delta net's vectors stay in float32. So do those with an offset, since 16 bits would round away much
        of a small weight that has been added to it.
        """
        placed = {}
        for step in network.steps:
            for vector in step.vectors():
                dtype = torch.float32 if vector.offset or isinstance(step, DeltaNet) else self.dtype
                placed[vector] = weights.vector(vector).to(self.device, dtype)
        return placed

    def _caches(self, network: Network) -> list[Tensor]:
        """Returns each layer's view of `kv`, as [key or value, slot, head, dimension]."""
        sizes = [(cache.heads, cache.head_dim) for cache in network.caches]
        parts = self.kv.split([heads * head_dim for heads, head_dim in sizes], 2) if sizes else ()
        return [part.unflatten(2, size) for part, size in zip(parts, sizes, strict=True)]

    def _place(self, tensor: Tensor | None) -> Tensor:
        """Moves a tensor to the engine's device and type, in row-major order. An absent bias stays None."""
        if tensor is None:
            return None  # type: ignore[return-value]
        return tensor.to(self.device, self.dtype).contiguous()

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
        if self._placed.delta_nets:
            self._placed.delta_nets.copy_slot(source, target)

    def _logits(self, batch: Batch) -> Tensor:
        return ForwardPass(self._placed, batch).logits()

    @torch.inference_mode()
    def _reduced(self, batch: Batch, reduce: Callable[[Tensor], Result]) -> Result:
        return reduce(self._logits(batch))
