"""The decoder's forward pass, compiled whole: no Python runs between its layers."""

from typing import NamedTuple

import numpy as np

from inference.cpu._attention import Attention, attend
from inference.cpu._elementwise import normalise, swiglu
from inference.cpu._quantised.packing import Quantised
from inference.cpu.compiling import Array, f32, kernel
from inference.cpu.packing import Packed
from inference.cpu.projections import linear
from inference.cpu.tile import _as_stored
from inference.engine import BLOCK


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
    keys: Array  # [block, layer, kv head, head_dim, BLOCK]: transposed, to be the kernel's w
    values: Array  # [block, layer, kv head, BLOCK, padded head_dim]
    threads: int


class Batch(NamedTuple):
    places: Array  # [(position, place in its block table), row]
    slots: Array
    wanted: Array
    cos: Array
    sin: Array
    tables: Array  # [sequence, block]
    tiles: Array  # (sequence, first query, queries), where a query is a (row, head in its group)


@kernel
def _rotate_and_store(qkv: Array, model: Model, batch: Batch, layer: int) -> None:
    _, _, kv_heads, size, _ = model.keys.shape
    half = size // 2
    for row in range(len(qkv)):
        cos, sin = batch.cos[row], batch.sin[row]
        for head in range(model.heads + kv_heads):
            x = qkv[row, head * size :]
            if len(model.head_norms):
                normalise(x, model.head_norms[layer, int(head >= model.heads)], model.eps, x)
            low, high = x[:half], x[half:]
            for i in range(half):
                a, b = low[i], high[i]
                low[i], high[i] = a * cos[i] - b * sin[i], b * cos[i] + a * sin[i]
        block, offset = divmod(batch.slots[row], BLOCK)
        for head in range(kv_heads):
            key = qkv[row, (model.heads + head) * size :]
            value = key[kv_heads * size :]
            for i in range(size):
                model.keys[block, layer, head, i, offset] = _as_stored(key[i], model.keys)
                model.values[block, layer, head, offset, i] = _as_stored(value[i], model.values)


@kernel
def _attention(model: Model, batch: Batch, layer: int, qkv: Array, out: Array) -> Attention:
    return Attention(
        qkv=qkv,
        out=out,
        keys=model.keys,
        values=model.values,
        positions=batch.places[0],
        places=batch.places[1],
        tables=batch.tables,
        tiles=batch.tiles,
        group=model.heads // model.keys.shape[2],
        layer=layer,
        window=model.windows[layer],
    )


@kernel
def _scratch(rows: int, width: int) -> Array:
    # An odd number of cache lines a row, or a tile's rows would fight over the same cache sets.
    return np.empty((rows, (-(-width // 16) | 1) * 16), f32)


@kernel
def _keep(x: Array, wanted: Array) -> Array:
    """Moves the wanted rows to the top."""
    for at, row in enumerate(wanted):
        for i in range(x.shape[1]):
            x[at, i] = x[row, i]
    return x[: len(wanted)]


@kernel
def forward(model: Model, batch: Batch, embedded: Array) -> Array:
    rows, hidden, ffn, threads = len(embedded), model.qkv.inputs, model.down.inputs, model.threads
    x, normed = _scratch(rows, model.out.bias.shape[1]), _scratch(rows, hidden)
    qkv, attended = _scratch(rows, model.qkv.bias.shape[1]), _scratch(rows, model.out.inputs)
    gate_up, gated = _scratch(rows, model.gate_up.bias.shape[1]), _scratch(rows, ffn)
    for row in range(rows):
        for i in range(x.shape[1]):
            x[row, i] = embedded[row, i] if i < hidden else 0
    logits: Array = _scratch(len(batch.wanted), model.head.bias.shape[1])

    for layer in range(len(model.windows)):
        for row in range(rows):
            normalise(x[row], model.norms[layer, 0], model.eps, normed[row])
        linear(normed, model.qkv, layer, qkv, np.bool_(False), threads)
        _rotate_and_store(qkv, model, batch, layer)
        last = layer == len(model.windows) - 1  # from here on, only rows with logits matter
        if last and not len(logits):
            return logits
        attend(_attention(model, batch, layer, qkv, attended), threads)
        if last:
            x, attended, rows = _keep(x, batch.wanted), _keep(attended, batch.wanted), len(logits)
        linear(attended, model.out, layer, x, np.bool_(True), threads)
        for row in range(rows):
            normalise(x[row], model.norms[layer, 1], model.eps, normed[row])
        linear(normed[:rows], model.gate_up, layer, gate_up, np.bool_(False), threads)
        for row in range(rows):
            swiglu(gate_up[row], gate_up[row, ffn:], gated[row], ffn)
        linear(gated[:rows], model.down, layer, x, np.bool_(True), threads)

    for row in range(rows):
        normalise(x[row], model.final_norm, model.eps, normed[row])
    linear(normed[:rows], model.head, np.int64(0), logits, np.bool_(False), threads)
    return logits
