"""Where the verify model can be cut, and what memory each range of its layers needs."""

from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise

from inference.budget import head_network, memory_sizes
from inference.engines.memory import useful_kv_bytes
from inference.layers.pieces import ModelPieces
from inference.loading import open_model
from inference.models.network.architecture import Architecture
from inference.models.network.slices import cuts, sliced
from inference.spec import StageSpec
from protocol.guests import label_of
from protocol.layers import Load


class ModelLayers:
    """The verify model as the planners see it. Only the headers of its files are read."""

    def __init__(self, spec: StageSpec) -> None:
        self.spec = spec
        self._shape, self._weights = open_model(spec)
        self.network = self._shape.network
        self.count = len(self.network.layers)
        self.cuts = cuts(self.network, head_network(spec))
        bounds = [0, *self.cuts, self.count]
        sizes = [memory_sizes(spec, self._slice(range(*pair)), self._weights) for pair in pairwise(bounds)]
        self._bytes_before = dict(
            zip(bounds, accumulate((size for size, _ in sizes), initial=0), strict=True)
        )
        _, self._kv_itemsize = sizes[0]

    def _slice(self, layers: range) -> Architecture:
        return replace(self._shape, network=sliced(self.network, layers))

    def weight_bytes(self, first: int, end: int) -> int:
        """Returns the memory that the weights between two cuts take."""
        return self._bytes_before[end] - self._bytes_before[first]

    def kv_bytes(self, layers: range, memory_bytes: int) -> int:
        """Returns the default KV budget for these layers, on a machine that has this much memory for them."""
        # KV gets half of what the weights leave, as it does on one machine.
        affordable = (memory_bytes - self.weight_bytes(layers.start, layers.stop)) // 2
        return min(useful_kv_bytes(self._slice(layers), self._kv_itemsize), affordable)

    @cached_property
    def trial(self) -> range:
        """The layers that a worker is tried on: the fewest first ones that run every kind of step."""
        network = self.network

        def kinds(cut: int) -> set[type]:
            return set(map(type, network.steps[: network.step_at(cut)]))

        return range(next(cut for cut in self.cuts if kinds(cut) == kinds(self.cuts[-1])))

    @cached_property
    def pieces(self) -> ModelPieces:
        return ModelPieces(self.network, self._weights, self.spec.config)

    def load_message(self, layers: range, kv_bytes: int, with_files: bool) -> Load:
        """Returns the message that has a worker load these layers as the verifier would."""
        spec = self.spec
        return Load(
            first_layer=layers.start,
            end_layer=layers.stop,
            dtype=spec.dtype,  # type: ignore[arg-type]
            kv_dtype=spec.kv_dtype,  # type: ignore[arg-type]
            context=self._shape.context,
            width=spec.width,
            kv_bytes=kv_bytes,
            files=self.pieces.describe(layers) if with_files else None,
            model=label_of(spec.name),
        )
