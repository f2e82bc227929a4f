"""The passes of the tuned engine that stop or start at a cut, so that two machines can share a prompt.

A helper runs the layers before the cut. Besides the activations at the cut, it returns the inputs of each
step that writes KV or a recurrent state. The verifier runs only those steps on them. So its caches end up as
if it had run the layers itself, whatever their layout on either machine.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from inference.engines.batch import Batch
from inference.engines.cpu.engine import CpuEngine
from inference.engines.interface import Chunk, split_chunk
from inference.models.network.slices import cache_inputs, crossing, total_width
from inference.models.network.steps import Store


class EarlyLayers(NamedTuple):
    """What the layers before a cut give for some consecutive tokens. Both arrays are [token, column]."""

    hidden: np.ndarray
    kv: np.ndarray


class Cut:
    """One engine's passes before and after one cut."""

    def __init__(self, engine: CpuEngine, layer: int) -> None:
        network = engine.shape.network
        self.layer = layer
        self._engine = engine
        self._step = network.step_at(layer)
        self._crossing = crossing(network, layer)
        early_steps = network.steps[: self._step]
        self._writers = {index: step for index, step in enumerate(early_steps) if cache_inputs(step)}
        self._stores = [step for step in self._writers.values() if isinstance(step, Store)]
        has_only_kv = len(self._stores) == len(self._writers)
        # A recurrent state and 8-bit KV can't be turned back into the values that they were made from.
        self.can_read_kv = has_only_kv and engine.kv_dtype != np.int8
        # Rounding to the cache's type before sending loses nothing, as storing would round in the same way.
        self.kv_dtype = engine.kv_dtype if self.can_read_kv else np.dtype(np.float32)
        kv_width = sum(total_width(cache_inputs(step)) for step in self._writers.values())
        self.kv_bytes = kv_width * self.kv_dtype.itemsize  # These two are for one token.
        self.hidden_bytes = total_width(self._crossing) * np.dtype(np.float32).itemsize

    def run_before(self, batch: Batch) -> EarlyLayers:
        """Runs the layers before the cut. Each cache's inputs are copied before their memory is reused."""
        engine = self._engine
        activations = engine.begin(batch)
        engine.fill_inputs(activations, batch)
        kv = []
        done = 0
        for index, step in self._writers.items():
            engine.executable.run(activations, done, index)
            kv += [activations.view(value).astype(self.kv_dtype) for value in cache_inputs(step)]
            done = index
        engine.executable.run(activations, done, self._step)
        return EarlyLayers(activations.gather(self._crossing), np.concatenate(kv, axis=1))

    def write_kv(self, batch: Batch, kv: np.ndarray) -> None:
        """Fills the caches of the layers before the cut, from `kv` as `run_before` returns it."""
        activations = self._engine.begin(batch)
        for index, step in self._writers.items():
            for value in cache_inputs(step):
                activations.view(value)[:] = kv[:, : value.width]
                kv = kv[:, value.width :]
            self._engine.executable.run(activations, index, index + 1)

    def read_kv(self, slots: np.ndarray) -> np.ndarray:
        """Returns the KV in these slots as `write_kv` takes it. This needs `can_read_kv`."""
        return np.concatenate([self._engine.read_kv(step.cache, slots) for step in self._stores], axis=1)

    def _hidden_alone(self, chunks: list[Chunk]) -> np.ndarray:
        """Runs the layers before the cut, and returns only the activations there."""
        batch = Batch.of(chunks)
        activations = self._engine.begin(batch)
        self._engine.fill_inputs(activations, batch)
        self._engine.executable.run(activations, 0, self._step)
        return activations.gather(self._crossing)

    def forward(self, batch: Batch, helped: Mapping[int, EarlyLayers]) -> np.ndarray:
        """Runs a whole pass and returns its logits, like `Engine.forward`.

        `helped` has a helper's results for the first tokens of some chunks, by each chunk's index. The layers
        before the cut run only on the other tokens, and those after it on all tokens together.
        """
        hidden = np.empty((len(batch.rows.tokens), total_width(self._crossing)), np.float32)
        is_helped = np.zeros(len(hidden), bool)
        unhelped_chunks = []
        first_row = 0
        for index, chunk in enumerate(batch):
            if early := helped.get(index):
                rows = slice(first_row, first_row + len(early.hidden))
                hidden[rows] = early.hidden
                is_helped[rows] = True
                done, rest = split_chunk(chunk, len(early.hidden))
                self.write_kv(Batch.of([done]), early.kv)
            else:
                rest = chunk
            if rest.tokens:
                unhelped_chunks.append(rest)
            first_row += len(chunk.tokens)
        if unhelped_chunks:
            hidden[~is_helped] = self._hidden_alone(unhelped_chunks)
        activations = self._engine.begin(batch)
        activations.scatter(self._crossing, hidden)
        return self._engine.finish(activations, batch, self._step)
