"""One forward pass of the CUDA path. A step that has no kernel here runs in plain torch."""

from collections.abc import Mapping

from torch import Tensor

from inference.engines.batch import Batch
from inference.engines.cuda import fusion
from inference.engines.cuda.attention import paged_attention
from inference.engines.cuda.inputs import PassInputs
from inference.engines.cuda.linear import linear, tile_rows
from inference.engines.cuda.norm import rms_norm
from inference.engines.cuda.rope import Projected, Rotation, prepare_attention
from inference.engines.portable.experts import tile_by_expert
from inference.engines.portable.steps import Activations, Placed
from inference.models.network import steps
from inference.models.network.steps import Rope, Step


class CudaPass(Activations):
    """The activations of one pass over a fused network.

    It reads nothing from the host, and so can be captured as a graph, unless the model has recurrent layers.
    Only those need the `batch`.
    """

    def __init__(
        self,
        placed: Placed,
        rotations: Mapping[Rope, Rotation],
        inputs: PassInputs,
        received: Tensor,
        batch: Batch | None = None,
    ) -> None:
        super().__init__(placed, inputs.tokens, inputs.hidden_read, received, batch)
        self._rotations = rotations
        self.inputs = inputs

    def _run(self, step: Step) -> None:
        matrices = self._placed.matrices
        match step:
            case steps.Linear(source, target, matrix, add=True):
                linear(self[source], *matrices[matrix], add_to=self[target])
            case steps.Linear(source, target, matrix):
                self[target] = linear(self[source], *matrices[matrix])
            case fusion.GatedLinear(source, target, matrix, activation):
                self[target] = linear(self[source], *matrices[matrix], gate=activation)
            case steps.Norm(source, target, size):
                self[target] = rms_norm(self[source], self._weight_of(step), size, self._placed.network.eps)
            case fusion.Attention(attend):
                self[attend.target] = self._attention(step).flatten(1)
            case _:
                super()._run(step)

    def _weight_of(self, norm: steps.Norm | None) -> Tensor | None:
        return self._placed.vectors[norm.weight] if norm and norm.weight else None

    def _projected(self, heads: fusion.Heads) -> Projected:
        return Projected(self[heads.source], heads.norm is not None, self._weight_of(heads.norm))

    def _attention(self, step: fusion.Attention) -> Tensor:
        cache = self._placed.caches[step.attend.cache.index]
        new_kv = step.new_kv and (self._projected(step.new_kv[0]), self._projected(step.new_kv[1]))
        rotation = self._rotations[step.queries.rope] if step.queries.rope else None
        queries = prepare_attention(
            self._projected(step.queries), new_kv, cache, rotation, self.inputs, self._placed.network.eps
        )
        return paged_attention(step.attend, queries, cache, self.inputs)

    def _through_experts(self, step: steps.Experts, x: Tensor, chosen: Tensor) -> Tensor:
        weights = self._placed.experts[step.name]
        height = tile_rows(-(-chosen.numel() // step.count), x.itemsize)
        tiles = tile_by_expert(x, chosen, step.count, height)
        inner = linear(tiles.rows, weights.gate_up, gate=step.activation, tile_experts=tiles.experts)
        return linear(inner, weights.down, tile_experts=tiles.experts)[tiles.row_of_choice]
