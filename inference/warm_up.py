"""Compiles groups of kernels without any model, by running them on zeros. precompile.py calls this."""

import gc
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from gguf import GGMLQuantizationType as Type

from inference.cache.model_runner import ModelRunner
from inference.drafter.drafter import Drafter
from inference.drafter.pruned_vocabulary import FREQUENT
from inference.engines.cpu.engine import CpuEngine
from inference.engines.cpu.quantised import isa
from inference.engines.cpu.quantised.engine import QuantisedEngine
from inference.engines.interface import BLOCK, Chunk
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation, DeltaShape, Rope
from inference.models.tensors import Tensor
from inference.models.weights import Weights
from inference.precompile import DRAFTER, QUANTISED, VERIFIER, Group
from inference.verifier.verifier import Verifier
from protocol.messages import Capacity

_WIDTH = 256  # Every type of quantised block divides this.
_KV_BYTES = 2**24


class _Zeros:
    """A file that has nothing but zeros."""

    name = "zeros"
    size = 0

    def read(self, offset: int, size: int) -> bytes:
        return bytes(size)


def _smallest_model(group: Group) -> tuple[Architecture, Weights]:
    """Returns a model of one layer, which has the kinds of step that the group is for."""
    net = Builder(eps=1.0)
    hidden = net.embed("embed_tokens", _WIDTH)
    for _ in net.layers(1):
        query = net.rotate(net.linear(hidden, "query", _WIDTH), _WIDTH, Rope((1.0,)))
        hidden = net.attend(query, net.store(query, query, _WIDTH), window=0, scale=1.0)
        if group.has_rare_steps:
            scores = net.linear(hidden, "router", 1)
            hidden = net.experts(
                hidden, scores, "experts", width=_WIDTH, active=1, activation=Activation.SILU
            )
            sizes = DeltaShape(1, 1, _WIDTH, _WIDTH, taps=2)
            hidden = net.delta_net(net.linear(hidden, "inputs", sizes.inputs), "delta_net", sizes)
    network = net.finish(hidden)
    shapes = network.tensors(_WIDTH)
    tensors = [Tensor(name, shape, Type.F32, _Zeros(), 0) for name, shape in shapes.items()]
    shape = Architecture(_WIDTH, _WIDTH, 1, 1, 1, _WIDTH, BLOCK, 1.0, tied=True, network=network)
    return shape, Weights(Path(), tied=True, tensors=tensors)


def _engine(group: Group) -> CpuEngine:
    shape, weights = _smallest_model(group)
    if group.weights == QUANTISED:
        return QuantisedEngine(shape, weights, isa.available()[0], _KV_BYTES, 1, False, "int4", group.int8_kv)
    return CpuEngine(shape, weights, group.weights, _KV_BYTES, 1, group.int8_kv)


class _NoModel:
    """An engine whose logits are all zero. It passes for the tuned engine, so that a drafter prunes them."""

    capacity = Capacity(blocks=8, block_size=BLOCK, context=BLOCK)
    description = identity = kv_identity = ""
    copy = move = None
    threads = 1
    head_panels: np.ndarray | None = None
    panel = FREQUENT
    width = 2 * FREQUENT

    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        return np.zeros((sum(chunk.outputs for chunk in chunks), self.width), np.float32)

    def block_memory(self, block: int) -> list[np.ndarray]:
        return []

    state_memory = block_memory


def compile_groups(groups: list[Group]) -> None:
    gc.disable()  # The compiler makes millions of objects, and this process is about to end.
    for group in groups:
        if group == VERIFIER:
            Verifier(ModelRunner(_NoModel())).warm_up()
        elif group == DRAFTER:
            Drafter(ModelRunner(_NoModel()), _NoModel.width).warm_up()
        else:
            _engine(group).forward([Chunk([0], 0, [0], 1)])
        group.marker.touch()
