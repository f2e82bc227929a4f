"""The pass of a Llama-like model, from arrays. These are 0.1's names; the engine itself runs a program."""

from typing import NamedTuple

import numpy as np

from inference.engines.cpu.forward import program
from inference.engines.cpu.forward.executable import Executable
from inference.engines.cpu.forward.lowering import Lowering
from inference.engines.cpu.packing import Packed
from inference.engines.cpu.quantised.packing import Quantised
from inference.engines.cpu.tile import PANEL
from inference.engines.interface import BLOCK
from inference.kernels.compiling import Array, f32
from inference.models.families import llama
from inference.models.network.architecture import Architecture
from inference.models.network.steps import Vector
from inference.models.weights import HEAD_NORMS, LAYER_NORMS, NORM


class Model(NamedTuple):
    qkv: Packed | Quantised
    out: Packed | Quantised
    gate_up: Packed | Quantised
    down: Packed | Quantised
    head: Packed | Quantised
    norms: Array  # [layer, 2, hidden]
    head_norms: Array  # [layer, 2, head_dim], or no layers
    final_norm: Array
    eps: float
    heads: int
    windows: Array
    keys: Array  # [block, layer, kv head, head_dim, BLOCK]
    values: Array  # as large as [block, layer, kv head, BLOCK, padded head_dim]
    threads: int


class Batch(NamedTuple):
    places: Array  # [(position, place in its block table), row]
    slots: Array
    wanted: Array
    cos: Array
    sin: Array
    tables: Array  # [sequence, block]
    tiles: Array  # (sequence, first query, queries), where a query is a (row, head in its group)


def _executable(model: Model) -> Executable:
    blocks, _, kv_heads, head_dim, _ = model.keys.shape
    windows, frequencies = tuple(model.windows.tolist()), (0.0,) * (head_dim // 2)  # the batch has the angles
    hidden, ffn = len(model.final_norm), model.down.inputs
    shape = Architecture(
        hidden, ffn, model.heads, kv_heads, head_dim, 0, model.eps, windows, frequencies, 1.0, False
    )
    norms = {NORM: model.final_norm} | {
        f"model.layers.{layer}.{part}.weight": weights
        for parts, stacked in ((LAYER_NORMS, model.norms), (HEAD_NORMS, model.head_norms))
        for layer, pair in enumerate(stacked)
        for part, weights in zip(parts, pair, strict=True)
    }

    def read(vector: Vector) -> Array:
        return norms[vector.name]

    network = llama.network(shape, head_norms=len(model.head_norms) > 0)
    lowered, no_states = Lowering(network, read), np.zeros((0,) * 6, f32)
    keys, values = model.keys.reshape(blocks, -1, BLOCK), model.values.reshape(blocks, -1, BLOCK, PANEL)
    caches = program.Caches(keys, values, np.zeros((0,) * 4, f32), no_states, np.zeros((0,) * 4, f32))
    return Executable(network, lowered, model[:5], caches)


def forward(model: Model, batch: Batch, embedded: Array) -> Array:
    no_runs = np.zeros(0, program.RUN), np.zeros((0, 2), np.int64)
    whole = program.Layout(*batch, np.array([0, len(batch.tiles)]), *no_runs)
    return _executable(model)(whole, [embedded], model.threads)
