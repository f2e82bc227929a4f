"""The tuned engine for quantised weights. Its projections are in integers, and its KV is float16."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from inference.engines.cpu.engine import CpuEngine
from inference.engines.cpu.quantised.coarse import COARSE_TYPES
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.packing import Part, Recipe, as_stored, lay_out, packed_type
from inference.engines.cpu.quantised.recipes import rounded_type
from inference.engines.cpu.quantised.store import fill_once
from inference.models.gguf.blocks import TYPES
from inference.models.gguf.weights import GgufWeights
from inference.models.network.architecture import Architecture
from inference.models.network.steps import Matrix
from inference.models.sources.cache_index import Use, model_at
from inference.models.tensors import Tensor
from inference.models.weights import Weights
from inference.progress import report

_MB = 2**20


def recipe_for(dtype: str, drafting: bool) -> Recipe:
    """Returns the recipe that chooses each matrix's type under this `dtype` setting."""
    return as_stored if dtype == "auto" else partial(rounded_type, dtype, drafting)


class QuantisedEngine(CpuEngine):
    """A CpuEngine whose matrices are packed for the quantised kernels."""

    _KV_DTYPE = np.uint16  # numba has no float16, so this stands for it
    _HIDDEN_DTYPE = np.float16

    def __init__(
        self,
        shape: Architecture,
        weights: Weights,
        isa: InstructionSet,
        kv_bytes: int,
        threads: int,
        drafting: bool = False,
        dtype: str = "auto",
        small_kv: bool = False,
        verifier: CpuEngine | None = None,
    ) -> None:
        """A `dtype` of `auto` keeps a file's types. `int8` and `int4` quantise the weights anew."""
        self._isa = isa
        self._weights = weights
        self._drafting = drafting
        self.dtype = dtype
        exact = weights.unrounded() if isinstance(weights, GgufWeights) else weights
        super().__init__(shape, exact, "float32", kv_bytes, threads, small_kv, verifier)

    def _input_order(self, matrix: Matrix) -> np.ndarray | None:
        return self._weights.input_order(f"{matrix.names[0]}.weight")

    def _pack(self, weights: Weights, stacks: list[list[Matrix]], precision: str) -> tuple[list[Any], str]:
        """Packs each stack, or reads it from the disk cache. Returns the stacks and their description."""
        readers = COARSE_TYPES if self._drafting else TYPES
        recipe = recipe_for(self.dtype, self._drafting)
        fused = [[[f"{name}.weight" for name in matrix.names] for matrix in stack] for stack in stacks]
        laid_out = [lay_out(weights, names, self._isa, readers, recipe) for names in fused]
        parts = [part for _, stack_parts in laid_out for part in stack_parts]
        matrices = [(part.names, part.type, part.matrix) for part, _ in parts]
        layout = f"{self.dtype} {self._drafting} {self._isa.panel} {self._isa.pairs_rows} {matrices}"
        buffers = [stack.weight for stack, _ in laid_out]
        fill_once(self._cache_use(weights), weights.digest, layout, buffers, partial(self._fill, parts))
        if self.dtype == "auto":
            types = _describe_types([weights.stored(name) for part, _ in parts for name in part.names])
        else:
            types = self.dtype
        return [stack for stack, _ in laid_out], f"cpu with {self._isa.name}, {types}"

    def _cache_use(self, weights: Weights) -> Use:
        """Says whose packed weights these are, so that they replace those of the model's earlier files."""
        network = self._network
        part = weights.folder.name if weights.folder.is_file() else ""
        if network.hidden_in:  # A draft head may be in the same file as its verifier.
            part += " head"
        if network.received or network.sent:
            part += f" {network.layers}"
        return Use(model_at(weights.folder), "weights", part)

    def _fill(self, parts: list[tuple[Part, np.ndarray]]) -> None:
        """Packs each part into its memory, and reports the progress."""
        activity = "Packing the weights" if self.dtype == "auto" else f"Rounding the weights to {self.dtype}"
        done = 0
        total = sum(part.matrix.nbytes for part, _ in parts)
        for part, memory in parts:
            part.fill(memory)
            done += part.matrix.nbytes
            report(f"{activity}, once: {done / _MB:,.0f} of {total / _MB:,.0f} MB")


def packed_bytes(weights: Weights, matrices: list[Matrix], recipe: Recipe) -> int:
    """Returns about how much memory these matrices take once they are packed."""
    total = 0
    for name in (f"{name}.weight" for matrix in matrices for name in matrix.names):
        tensor = weights.stored(name)
        kind = recipe(name, tensor.shape[1]) or packed_type(tensor.type)
        total += replace(tensor, type=kind, shape=(weights.height(name), tensor.shape[1])).nbytes
    return total


def _describe_types(matrices: list[Tensor]) -> str:
    """Lists the matrices' types, the commonest first, and says what any type that has no kernel costs."""
    counts: Counter[str] = Counter()
    for tensor in matrices:
        counts[tensor.type.name] += tensor.shape[0] * tensor.shape[1]
    description = " + ".join(name for name, _ in counts.most_common())
    slow = [tensor for tensor in matrices if packed_type(tensor.type) != tensor.type]
    if slow:
        kinds = sorted({tensor.type.name for tensor in slow})
        stored = sum(tensor.nbytes for tensor in slow)
        expanded = 2 * sum(counts[kind] for kind in kinds)
        total_bytes = sum(tensor.nbytes for tensor in matrices)
        growth = (total_bytes - stored + expanded) / total_bytes
        description += (
            f"; no kernel for {', '.join(kinds)}, so {stored / _MB:,.0f} MB is expanded to "
            f"{expanded / _MB:,.0f} MB of float16, and a pass reads {growth:.1f}× the bytes"
        )
    return description
