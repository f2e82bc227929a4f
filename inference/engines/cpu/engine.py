"""The torch engine on x86 and ARM CPUs: packed weights, fp32 arithmetic and fp32 KV."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from inference.engines.batch import Batch
from inference.engines.cpu.features import CPU_NAME
from inference.engines.cpu.forward.executable import Activations, Executable, empty_caches
from inference.engines.cpu.forward.lowering import Lowering
from inference.engines.cpu.forward.program import Caches
from inference.engines.cpu.packing import (
    MatrixSource,
    Packed,
    aligned_zeros,
    pack_sources,
    padded,
    precision_named,
)
from inference.engines.cpu.tile import PANEL
from inference.engines.hidden_states import hidden_shape, slots_of
from inference.engines.interface import BLOCK, Chunk
from inference.engines.memory import head_capacity, split_budget
from inference.kernels.cache_keys import ENGINE_KERNELS
from inference.models.network.architecture import Architecture
from inference.models.network.steps import Cache, Matrix
from inference.models.weights import HEAD, Weights
from protocol.messages import Capacity

# A pass with fewer multiply-adds runs on one thread, since it ends about as soon as another would wake.
_MIN_PARALLEL_WORK = 2**22
_SCALE_BYTES = 8  # with 8-bit KV, each head's key and value have one float32 scale each


class CpuEngine:
    """Runs a network with compiled CPU kernels. `QuantisedEngine` changes how its weights are packed."""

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
        allow_amx: bool = True,
    ) -> None:
        """Packs the weights and allocates the caches.

        `dtype` is the type of the packed weights, as a torch dtype or its name. `small_kv` stores KV in 8
        bits. A draft head gives its `verifier`, whose capacity and hidden states it shares. Without
        `allow_amx`, the results are the same bits as on any other CPU.
        """
        network = shape.network
        self.shape = shape
        self.threads = threads
        self.vocabulary = weights.height(HEAD)
        self._network = network
        self._allow_amx = allow_amx
        self._kv_width = network.kv_width
        self._parameters = network.parameters(self.vocabulary)
        self._embeddings = [weights.row_reader(name) for name, _ in network.embeddings]
        self._cached_after = network.cached_after
        self._lowered = lowered = Lowering(network, weights.values, self._input_order)

        kv_dtype = np.int8 if small_kv else self._KV_DTYPE
        self.capacity: Capacity
        self.hidden_states: np.ndarray
        if verifier:
            self.capacity = head_capacity(network, verifier.capacity)
            self.hidden_states = verifier.hidden_states
        else:
            token_bytes = self._token_bytes(lowered, kv_dtype)
            self.capacity = split_budget(network, kv_bytes, token_bytes, shape.context)
            self.hidden_states = aligned_zeros(hidden_shape(network, self.capacity), self._HIDDEN_DTYPE)
        self._caches: Caches
        if verifier and network.borrowed:
            self._caches = verifier._caches
        else:
            self._caches = empty_caches(network, lowered, self.capacity, kv_dtype)

        for matrix in network.all_matrices(self.vocabulary):
            weights.check_size(matrix)
        self.precision = precision_named(dtype)
        self.output_place = weights.place(HEAD)
        # An output layer may be several times as large as the rest of a head. So a head uses its verifier's
        # if that holds the same weights and is packed in the same way.
        self._output_key: object = (type(self), self.precision, self.output_place)
        if verifier and verifier._output_key == self._output_key:
            packed, arithmetic = self._pack(weights, lowered.stacks, self.precision)
            stacks = [*packed, verifier._output]
        else:
            output_stacks = [] if network.sent else [[network.head(self.vocabulary)]]
            packed, arithmetic = self._pack(weights, [*lowered.stacks, *output_stacks], self.precision)
            stacks = packed
        self._output: Any = stacks[-1]
        self.weight_bytes = sum(stack.weight.nbytes for stack in packed)
        self.uses_amx = any(isinstance(stack, Packed) and stack.amx for stack in stacks)
        self.executable = Executable(network, lowered, stacks, self._caches)
        self.panel = self.executable.panel
        self.head_panels: np.ndarray | None = None  # if set, only these panels of the output layer are run

        self.description = f"torch, tuned, {arithmetic}"
        if small_kv:
            self.description += ", with 8-bit KV"
        # These are the keys of the KV and of the timings that are cached on disk.
        network_digest = hashlib.sha256(repr(network).encode()).hexdigest()
        self.kv_identity = (
            f"{weights.identity} {network_digest} {self.description} {CPU_NAME} {ENGINE_KERNELS}"
        )
        self.identity = f"{self.kv_identity} {threads} {self.capacity.context}"

    def _token_bytes(self, lowered: Lowering, kv_dtype: type) -> int:
        """Returns the memory that one token takes: its KV, any scales, and any hidden state."""
        kv = (lowered.key_rows + lowered.value_panels * PANEL) * np.dtype(kv_dtype).itemsize
        scales = lowered.scale_rows * _SCALE_BYTES if kv_dtype is np.int8 else 0
        return kv + scales + self._network.hidden_width * np.dtype(self._HIDDEN_DTYPE).itemsize

    def _input_order(self, matrix: Matrix) -> np.ndarray | None:
        """Returns the order of a packed matrix's columns, or None if it is the usual one, as it is here."""
        return None

    def _pack(self, weights: Weights, stacks: list[list[Matrix]], precision: str) -> tuple[list[Any], str]:
        """Packs each stack of matrices into the layout that the kernels read.

        Also returns the part of `description` that names the processor and the type of the weights.
        """
        source_of = partial(MatrixSource.of, weights)
        packed = [
            pack_sources(map(source_of, stack), len(stack), precision, self._allow_amx) for stack in stacks
        ]
        processor = "cpu with AMX" if packed[0].amx else "cpu"
        return packed, f"{processor}, {precision}"

    def block_memory(self, block: int) -> list[np.ndarray]:
        memory = [self._caches.keys[block], self._caches.values[block], self._caches.scales[block]]
        if self._network.hidden_width:
            memory.append(self.hidden_states[block * BLOCK : (block + 1) * BLOCK])
        return memory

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

    @property
    def kv_dtype(self) -> np.dtype[Any]:
        """The type of the keys and values in the cache."""
        stored = self._caches.keys.dtype
        return np.dtype(np.float16) if stored == np.uint16 else stored

    def read_kv(self, cache: Cache, slots: np.ndarray) -> np.ndarray:
        """Returns one layer's keys and values in these slots, side by side. The KV must not be int8."""
        fields = self._lowered.cache_fields(cache)
        blocks, offsets = np.divmod(slots, BLOCK)
        key_rows = slice(fields["key_row"], fields["key_row"] + cache.heads * cache.head_dim)
        panels = slice(
            fields["value_panel"], fields["value_panel"] + cache.heads * padded(cache.head_dim) // PANEL
        )
        keys = self._caches.keys[blocks, key_rows, offsets]
        padded_values = self._caches.values[blocks, panels, offsets].reshape(len(slots), cache.heads, -1)
        values = padded_values[:, :, : cache.head_dim].reshape(len(slots), -1)
        stored: np.ndarray = np.concatenate([keys, values], axis=1)
        return stored.view(self.kv_dtype)

    def begin(self, batch: Batch) -> Activations:
        """Allocates a pass, and chooses its number of threads."""
        # Each row multiplies by every weight, and by the keys and the values of the tokens before it.
        positions = batch.rows.places[0].tolist()
        work = len(positions) * self._parameters + 2 * sum(positions) * self._kv_width
        threads = self.threads if work >= _MIN_PARALLEL_WORK else 1
        return self.executable.begin(batch, threads, self.head_panels)

    def fill_inputs(self, activations: Activations, batch: Batch) -> None:
        """Sets the values that the network's first step reads."""
        network = self._network
        for (_, value), read in zip(network.embeddings, self._embeddings, strict=True):
            activations.fill(value, read(batch.rows.tokens))
        if network.received:
            assert batch.received is not None
            activations.scatter(network.received, batch.received)
        if network.hidden_in:
            activations.fill(network.hidden_in, self.read_hidden(slots_of(network, batch).read))

    def finish(self, activations: Activations, batch: Batch, first_step: int = 0) -> np.ndarray:
        """Runs the steps from `first_step` on, and returns what `forward` does."""
        network = self._network
        with_logits = len(batch.rows.logits_indices) > 0 and not network.sent
        end_step = len(network.steps) if with_logits else self._cached_after
        self.executable.run(activations, first_step, end_step, with_logits)
        if network.sent:
            return activations.gather(network.sent)
        if network.hidden_out:
            slots = slots_of(network, batch).written
            self.hidden_states[slots] = activations.view(network.hidden_out)[: len(slots)]
        width = self.vocabulary if self.head_panels is None else len(self.head_panels) * self.panel
        return activations.workspace.logits[:, :width]

    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        batch = Batch.of(chunks)
        activations = self.begin(batch)
        self.fill_inputs(activations, batch)
        return self.finish(activations, batch)
