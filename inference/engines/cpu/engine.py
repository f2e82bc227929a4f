"""The torch engine on x86 and ARM CPUs: packed weights, fp32 arithmetic and fp32 KV."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from inference.engines.batch import Batch
from inference.engines.cpu.features import CPU_NAME
from inference.engines.cpu.forward.executable import Executable, empty_caches
from inference.engines.cpu.forward.lowering import Lowering
from inference.engines.cpu.forward.program import Caches
from inference.engines.cpu.packing import MatrixSource, aligned_zeros, pack_sources, precision_named
from inference.engines.cpu.tile import PANEL
from inference.engines.hidden_states import hidden_shape, slots_of
from inference.engines.interface import BLOCK, Chunk
from inference.engines.memory import head_capacity, split_budget
from inference.kernels.compiling import KERNEL_CACHE
from inference.models.network.architecture import Architecture
from inference.models.network.steps import Matrix
from inference.models.weights import HEAD, Weights
from protocol.messages import Capacity

_LEAST_SHARED = 2**22  # multiply-adds: a smaller pass is over about as soon as a helper would wake
_SCALE_BYTES = 8  # of a head's key and value, with 8-bit KV


class CpuEngine:
    _KV_DTYPE: type = np.float32
    _HIDDEN_DTYPE: type = np.float32

    def __init__(
        self,
        shape: Architecture,
        weights: Weights,
        dtype: object,
        kv_bytes: int,
        threads: int,
        small_kv: bool = False,
        verifier: "CpuEngine | None" = None,
    ) -> None:
        """`dtype` is that of the packed weights: torch's, or its name. A draft head has a `verifier`."""
        self.shape, self.vocabulary, network = shape, weights.height(HEAD), shape.network
        lowered = Lowering(network, weights.values, self._input_order)
        kv_dtype = np.int8 if small_kv else self._KV_DTYPE
        self._network = network
        self.capacity: Capacity
        self.hidden_states: np.ndarray
        if verifier:
            self.capacity, self.hidden_states = (
                head_capacity(network, verifier.capacity),
                verifier.hidden_states,
            )
        else:
            self.capacity = split_budget(
                network, kv_bytes, self._token_bytes(lowered, kv_dtype), shape.context
            )
            self.hidden_states = aligned_zeros(hidden_shape(network, self.capacity), self._HIDDEN_DTYPE)
        borrowed = verifier._caches if verifier and network.borrowed else None
        self._caches: Caches = borrowed or empty_caches(network, lowered, self.capacity, kv_dtype)
        self._embeddings = [weights.row_reader(name) for name, _ in network.embeddings]

        for matrix in (*network.matrices(), head := network.head(self.vocabulary)):
            weights.check_size(matrix)
        # An output layer may be several times the rest of a head, so the verifier's is used as it is.
        self.precision, self.output_place = precision_named(dtype), weights.place(HEAD)
        self._output_kind: object = type(self), self.precision, self.output_place
        lent = [verifier._output] if verifier and verifier._output_kind == self._output_kind else []
        stacks, arithmetic = self._pack(weights, lowered.stacks + [[head]] * (not lent), self.precision)
        self.weight_bytes = sum(stack.weight.nbytes for stack in stacks)
        stacks += lent
        self._output: Any = stacks[-1]
        self.description = f"torch, tuned, {arithmetic}" + ", with 8-bit KV" * small_kv
        self._executable = Executable(network, lowered, stacks, self._caches)
        self.threads, self.panel = threads, self._executable.panel
        self._weights_read, self._kv_width = network.parameters(self.vocabulary), network.kv_width
        network_digest = hashlib.sha256(repr(network).encode()).hexdigest()
        self.kv_identity = f"{weights.identity} {network_digest} {self.description} {CPU_NAME} {KERNEL_CACHE}"
        self.identity = f"{self.kv_identity} {threads} {self.capacity.context}"
        self.head_panels: np.ndarray | None = None

    def _token_bytes(self, lowered: Lowering, kv_dtype: type) -> int:
        kv = (lowered.key_rows + lowered.value_panels * PANEL) * np.dtype(kv_dtype).itemsize
        scales = lowered.scale_rows * _SCALE_BYTES if kv_dtype is np.int8 else 0
        return kv + scales + self._network.hidden_width * np.dtype(self._HIDDEN_DTYPE).itemsize

    def _input_order(self, matrix: Matrix) -> np.ndarray | None:
        return None

    def _pack(self, weights: Weights, stacks: list[list[Matrix]], precision: str) -> tuple[list[Any], str]:
        """And what they run on."""
        packed = [
            pack_sources([MatrixSource.of(weights, each) for each in stack], len(stack), precision)
            for stack in stacks
        ]
        unit = "cpu with AMX" if packed[0].amx else "cpu"
        return packed, f"{unit}, {precision}"

    def block_memory(self, block: int) -> list[np.ndarray]:
        memory = [self._caches.keys[block], self._caches.values[block], self._caches.scales[block]]
        return memory + [self.hidden_states[block * BLOCK :][:BLOCK]] * bool(self._network.hidden_width)

    def state_memory(self, slot: int) -> list[np.ndarray]:
        return [self._caches.states[slot], self._caches.tapes[slot]]

    def read_hidden(self, slots: np.ndarray) -> np.ndarray:
        return np.asarray(self.hidden_states[slots], np.float32)

    def copy(self, source: int, target: int) -> None:
        for original, copy in zip(self.block_memory(source), self.block_memory(target), strict=True):
            copy[:] = original

    def move(self, source: int, target: int) -> None:
        keys, values, scales, *_ = self._caches
        for cache in (keys, values, scales.swapaxes(2, 3)):
            cache[target // BLOCK, :, target % BLOCK] = cache[source // BLOCK, :, source % BLOCK]
        if self._network.hidden_width:
            self.hidden_states[target] = self.hidden_states[source]

    def copy_slot(self, source: int, target: int) -> None:
        for cache in (self._caches.states, self._caches.tapes):
            cache[target] = cache[source]

    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        batch = Batch.of(chunks)
        embedded = [read(batch.rows.tokens) for read in self._embeddings]
        if self._network.hidden_in:
            embedded.append(self.read_hidden(slots_of(self._network, batch).read))
        positions = batch.rows.places[0].tolist()
        work = len(positions) * self._weights_read + 2 * sum(positions) * self._kv_width
        threads = self.threads if work >= _LEAST_SHARED else 1
        finished = self._executable.run(
            self._executable.layout(batch, threads), embedded, threads, self.head_panels
        )
        if self._network.hidden_out and len(written := slots_of(self._network, batch).written):
            self.hidden_states[written] = self._executable.hidden_states(finished, len(written))
        width = self.vocabulary if self.head_panels is None else len(self.head_panels) * self.panel
        return finished.logits[:, :width]
