"""The tuned engine on a quantised GGUF file: integer projections, and float16 KV."""

from collections import Counter
from typing import Any

import numpy as np
import torch

from inference.cpu._quantised.isa import InstructionSet
from inference.cpu._quantised.packing import pack, packed_type
from inference.cpu.engine import CpuEngine
from inference.models._gguf.weights import GgufWeights
from inference.models.architecture import Architecture
from inference.models.weights import EMBEDDING, FUSED, HEAD

_MB = 2**20


class QuantisedEngine(CpuEngine):
    _KV_DTYPE = np.uint16  # stands for float16

    def __init__(
        self, shape: Architecture, weights: GgufWeights, isa: InstructionSet, kv_bytes: int, threads: int
    ) -> None:
        self._isa = isa
        super().__init__(shape, weights.unrounded(), torch.float32, kv_bytes, threads)

    def _pack(self, weights: Any, dtype: torch.dtype) -> tuple[list[Any], str]:
        layers = [f"model.layers.{layer}" for layer in range(self.shape.layers)]
        fused = [[[f"{layer}.{part}.weight" for part in parts] for layer in layers] for parts in FUSED]
        packed = [pack(weights, names, self._isa) for names in (*fused, [[HEAD]])]
        return packed, f"cpu with {self._isa.name}, {_describe_types(weights)}"


def _describe_types(weights: GgufWeights) -> str:
    """The commonest first. Then the cost of any that have no kernel."""
    names = {HEAD, *weights.files} - {EMBEDDING}
    matrices = [tensor for tensor in map(weights.stored, sorted(names)) if len(tensor.shape) == 2]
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
