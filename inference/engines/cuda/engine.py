"""The torch engine on an NVIDIA GPU. It has the portable path's tensors, and its own passes over them."""

import gc
import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from inference.engines.batch import Batch
from inference.engines.cuda.attention import rows_in_a_tile
from inference.engines.cuda.fusion import fused
from inference.engines.cuda.inputs import PassInputs, most_packed, pack
from inference.engines.cuda.linear import linear
from inference.engines.cuda.rope import Rotation
from inference.engines.cuda.steps import CudaPass
from inference.engines.hidden_states import slots_of
from inference.engines.interface import Chunk
from inference.engines.portable.engine import PortableEngine
from inference.engines.portable.steps import soft_capped
from inference.models.network.architecture import Architecture
from inference.models.network.slices import total_width
from inference.models.network.steps import Attend, Rotate, Value
from inference.models.weights import Weights
from inference.sampler.torch_sampler import beside

# A pass is padded to the next of these numbers of rows. The last has room for a whole chunk of a prompt
# beside 256 other rows. A larger pass takes so long that launching its kernels one by one costs nothing.
GRAPH_ROWS = (1, 2, 4, 8, 16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 640, 768)
_MOST_WARM_UP_OUTPUTS = 128  # More rows take the same kernel.
_CAPTURING = threading.Lock()  # torch allows a process only one capture at a time.


class _Graph(NamedTuple):
    graph: torch.cuda.CUDAGraph
    activations: CudaPass  # Each replay reads its inputs, and overwrites its outputs.


class CudaEngine(PortableEngine):
    """Replays all the layers of a pass as one CUDA graph. The output layer follows, outside the graph.

    All the graphs read the same input buffers, and share one pool of memory. That is safe because the work
    that uses a graph's outputs is queued before the next replay.
    """

    path = "Triton"

    def __init__(
        self,
        shape: Architecture,
        weights: Weights,
        device: str,
        dtype: torch.dtype,
        kv_bytes: int,
        verifier: PortableEngine | None = None,
    ) -> None:
        """Loads the weights, allocates the caches, compiles the kernels and captures the graphs."""
        super().__init__(shape, weights, device, dtype, kv_bytes, verifier)
        network = shape.network
        self._fused = replace(self._placed, network=fused(network))
        self._rotations = {
            rope: Rotation(torch.tensor(rope.frequencies, device=device), float(rope.scale), rope.shift)
            for rope in {step.rope for step in network.each(Rotate)}
        }
        heights = (rows_in_a_tile(step, dtype.itemsize) for step in network.each(Attend))
        self._tile_rows = min(heights, default=1)
        # The host steers recurrent layers, so a model that has any runs without graphs or padding.
        self._padded_sizes = () if network.recurrent else GRAPH_ROWS
        self._buffers = self._new_buffers(
            max(GRAPH_ROWS), most_packed(max(GRAPH_ROWS), self.capacity.context)
        )
        self._graphs: dict[int, _Graph] = {}
        if self.on_gpu:
            self._warm_up()
            with _CAPTURING:
                self._capture_graphs()

    def _new_buffers(self, rows: int, packed_size: int) -> tuple[Tensor, Tensor]:
        """Returns room for packed inputs, and for the activations from the part before in a split model."""
        packed = torch.zeros(packed_size, dtype=torch.int32, device=self.device)
        return packed, self.kv.new_zeros((rows, total_width(self.shape.network.received)))

    def _warm_up(self) -> None:
        """Runs a pass of each size, so that no kernel is left to compile. It overwrites KV block 0."""
        for rows in GRAPH_ROWS:
            batch = Batch.of([Chunk([0] * rows, 0, [0] * rows, min(rows, _MOST_WARM_UP_OUTPUTS))])
            batch.received = np.zeros((rows, total_width(self.shape.network.received)), np.float32)
            self._reduced(batch, len)

    @torch.inference_mode()
    def _capture_graphs(self) -> None:
        packed, received = self._buffers
        gc.collect()  # Freeing an old engine's graphs in the middle of a capture would spoil it.
        pool = torch.cuda.graph_pool_handle()
        # The largest graph comes first, so that the others fit into the memory that it has freed.
        for rows in reversed(self._padded_sizes):
            graph = torch.cuda.CUDAGraph()
            # Other threads may use the GPU meanwhile, such as those of the other stages in this process.
            with torch.cuda.graph(graph, pool, capture_error_mode="thread_local"):
                activations = CudaPass(
                    self._fused, self._rotations, PassInputs.of(packed, rows), received[:rows]
                )
                activations.run()
            self._graphs[rows] = _Graph(graph, activations)

    def _run_layers(self, batch: Batch) -> CudaPass:
        """Queues a pass's inputs and all its steps. Returns its activations, which may have padding."""
        network = self.shape.network
        rows = len(batch.rows.tokens)
        padded_rows = next((size for size in self._padded_sizes if size >= rows), rows)
        host_packed = torch.from_numpy(pack(batch, slots_of(network, batch), padded_rows, self._tile_rows))
        if self.on_gpu:
            host_packed = host_packed.pin_memory()  # A copy from pageable memory may wait for the GPU.

        captured = self._graphs.get(padded_rows)
        packed, received = self._buffers if captured else self._new_buffers(padded_rows, len(host_packed))
        packed[: len(host_packed)].copy_(host_packed, non_blocking=True)
        if batch.device_tokens is not None:
            packed[:rows] = batch.device_tokens  # The tokens are the first column.
        if network.received:
            received[:rows] = beside(received, batch.received)

        if captured:
            captured.graph.replay()
            return captured.activations
        activations = CudaPass(
            self._fused, self._rotations, PassInputs.of(packed, padded_rows), received, batch
        )
        activations.run()
        return activations

    def _logits(self, batch: Batch) -> Tensor:
        """Returns a pass's logits on the device, or the activations for the next part of a split model."""
        network = self.shape.network
        activations = self._run_layers(batch)
        inputs = activations.inputs
        rows, outputs = len(batch.rows.tokens), len(batch.rows.logits_indices)

        def output_rows(value: Value) -> Tensor:
            if outputs == rows:
                return activations[value][:rows]
            return activations[value].index_select(0, inputs.logits_indices[:outputs])

        if network.sent:
            return torch.cat([activations[value][:rows] for value in network.sent], 1)
        if network.hidden_out:
            value = network.hidden_out
            hidden = activations[value][:rows] if network.every_row else output_rows(value)
            self._hidden_states[inputs.hidden_written[: len(hidden)]] = hidden
        return soft_capped(linear(output_rows(network.output), self._placed.head), network.softcap)
