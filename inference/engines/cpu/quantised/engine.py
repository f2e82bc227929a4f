"""The tuned engine on quantised weights: integer projections, and float16 KV."""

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
from inference.models.tensors import Tensor
from inference.models.weights import Weights
from inference.progress import report

_MB = 2**20


def recipe_for(dtype: str, drafting: bool) -> Recipe:
    return as_stored if dtype == "auto" else partial(rounded_type, dtype, drafting)


class QuantisedEngine(CpuEngine):
    _KV_DTYPE = np.uint16  # stands for float16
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
        """`auto` takes a file's types as they are. `int8` and `int4` round it anew."""
        self._isa, self._weights, self._drafting, self.dtype = isa, weights, drafting, dtype
        exact = weights.unrounded() if isinstance(weights, GgufWeights) else weights
        super().__init__(shape, exact, "float32", kv_bytes, threads, small_kv, verifier)

    def _input_order(self, matrix: Matrix) -> np.ndarray | None:
        return self._weights.input_order(f"{matrix.names[0]}.weight")

    def _pack(self, weights: Weights, stacks: list[list[Matrix]], precision: str) -> tuple[list[Any], str]:
        readers, recipe = COARSE_TYPES if self._drafting else TYPES, recipe_for(self.dtype, self._drafting)
        fused = [[[f"{name}.weight" for name in matrix.names] for matrix in stack] for stack in stacks]
        laid_out = [lay_out(weights, names, self._isa, readers, recipe) for names in fused]
        parts = [each for _, own in laid_out for each in own]
        use = f"{weights.folder.resolve()} {self.dtype} {self._drafting} {self._isa.panel}"
        use += " paired" * self._isa.pairs_rows
        use += " head" * bool(self._network.hidden_in)  # which may lie in its verifier's file
        content = f"{weights.identity} {[(part.names, part.matrix) for part, _ in parts]}"
        fill_once(use, content, [stack.weight for stack, _ in laid_out], partial(self._fill, parts))
        if self.dtype == "auto":
            types = _describe_types([weights.stored(name) for part, _ in parts for name in part.names])
        else:
            types = self.dtype
        return [stack for stack, _ in laid_out], f"cpu with {self._isa.name}, {types}"

    def _fill(self, parts: list[tuple[Part, np.ndarray]]) -> None:
        doing = "Packing the weights" if self.dtype == "auto" else f"Rounding the weights to {self.dtype}"
        done, total = 0, sum(part.matrix.nbytes for part, _ in parts)
        for part, memory in parts:
            part.fill(memory)
            done += part.matrix.nbytes
            report(f"{doing}, once: {done / _MB:,.0f} of {total / _MB:,.0f} MB")


def packed_bytes(weights: Weights, matrices: list[Matrix], recipe: Recipe) -> int:
    """About what these take in memory."""
    total = 0
    for name in (f"{name}.weight" for matrix in matrices for name in matrix.names):
        tensor = weights.stored(name)
        kind = recipe(name, tensor.shape[1]) or packed_type(tensor.type)
        total += replace(tensor, type=kind, shape=(weights.height(name), tensor.shape[1])).nbytes
    return total


def _describe_types(matrices: list[Tensor]) -> str:
    """The commonest first. Then the cost of any that have no kernel."""
    counts: Counter[str] = Counter()
    for tensor in matrices:
        counts[tensor.type.name] += tensor.shape[0] * tensor.shape[1]
    description = " + ".join(name for name, _ in counts.most_common())
    if slow := [tensor for tensor in matrices if packed_type(tensor.type) != tensor.type]:
        kinds = sorted({tensor.type.name for tensor in slow})
        stored, expanded = sum(tensor.nbytes for tensor in slow), 2 * sum(counts[kind] for kind in kinds)
        usual = sum(tensor.nbytes for tensor in matrices)
        growth = (usual - stored + expanded) / usual
        description += (
            f"; no kernel for {', '.join(kinds)}, so {stored / _MB:,.0f} MB is expanded to "
            f"{expanded / _MB:,.0f} MB of float16, and a pass reads {growth:.1f}× the bytes"
        )
    return description
