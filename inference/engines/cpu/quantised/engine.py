"""The tuned engine on a quantised GGUF file: integer projections, and float16 KV."""

from collections import Counter
from typing import Any

import numpy as np
import torch

from inference.engines.cpu.engine import CpuEngine
from inference.engines.cpu.quantised.coarse import COARSE_TYPES
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.packing import pack, packed_type
from inference.models.gguf.blocks import TYPES
from inference.models.gguf.header import Tensor
from inference.models.gguf.weights import GgufWeights
from inference.models.network.architecture import Architecture
from inference.models.network.steps import Matrix

_MB = 2**20


class QuantisedEngine(CpuEngine):
    _KV_DTYPE = np.uint16  # stands for float16

    def __init__(
        self,
        shape: Architecture,
        weights: GgufWeights,
        isa: InstructionSet,
        kv_bytes: int,
        threads: int,
        drafting: bool = False,
    ) -> None:
        self._readers = COARSE_TYPES if drafting else TYPES
        self._isa, self._weights = isa, weights
        super().__init__(shape, weights.unrounded(), torch.float32, kv_bytes, threads)

    def _input_order(self, matrix: Matrix) -> np.ndarray | None:
        return self._weights.input_order(f"{matrix.names[0]}.weight")

    def _pack(self, weights: Any, stacks: list[list[Matrix]], dtype: torch.dtype) -> tuple[list[Any], str]:
        fused = [[[f"{name}.weight" for name in matrix.names] for matrix in stack] for stack in stacks]
        packed = [pack(weights, names, self._isa, self._readers) for names in fused]
        matrices = [weights.stored(name) for stack in fused for names in stack for name in names]
        return packed, f"cpu with {self._isa.name}, {_describe_types(matrices)}"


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
