"""The decoder's forward pass, compiled whole: no Python runs between its layers."""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from inference.cpu._quantised.packing import Quantised
from inference.cpu.compiling import Array, compiler, f32, kernel, parallel_kernel
from inference.cpu.packing import Packed
from inference.cpu.projections import linear
from inference.cpu.tile import PANEL, ROWS, _as_stored, tile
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


@compiler(fastmath={"contract"})
def _exp(x: Any) -> Any:
    """exp(x) for x <= 0, to an ulp or two, in a form that vectorises."""
    x = f32(-87) if x < f32(-87) else x
    power = np.floor(x * f32(1.442695041) + f32(0.5))
    r = x - power * f32(0.693359375) + power * f32(2.12194440e-4)
    series = f32(1 / 120) + r * (f32(1 / 720) + r * f32(1 / 5040))
    series = f32(1) + r * (f32(1) + r * (f32(0.5) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * series))))
    return series * np.int32((np.int32(power) + 127) << 23).view(f32)


@kernel
def _normalise(x: Array, weight: Array, eps: float, out: Array) -> None:
    squares = f32(0)
    for i in range(len(weight)):
        squares += x[i] * x[i]
    scale = f32(1 / np.sqrt(squares / len(weight) + eps))
    for i in range(len(weight)):
        out[i] = x[i] * scale * weight[i]


@kernel
def _rotate_and_store(qkv: Array, model: Model, batch: Batch, layer: int) -> None:
    _, _, kv_heads, size, _ = model.keys.shape
    half = size // 2
    for row in range(len(qkv)):
        cos, sin = batch.cos[row], batch.sin[row]
        for head in range(model.heads + kv_heads):
            x = qkv[row, head * size :]
            if len(model.head_norms):
                _normalise(x, model.head_norms[layer, int(head >= model.heads)], model.eps, x)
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
def _softmax(scores: Array, scale: Any) -> None:
    # Floats order as their bits do, once negative ones are flipped; integer maxima vectorise.
    bits, best = scores.view(np.int32), np.int32(-(2**31))
    for i in range(len(scores)):
        best = max(best, np.int32(bits[i] ^ ((bits[i] >> 31) & 0x7FFFFFFF)))
    peak, total = np.int32(best ^ ((best >> 31) & 0x7FFFFFFF)).view(f32), f32(0)
    for i in range(len(scores)):
        scores[i] = _exp((scores[i] - peak) * scale)
        total += scores[i]
    inverse = f32(1) / total
    for i in range(len(scores)):
        scores[i] *= inverse


@kernel
def _attend(
    qkv: Array,
    keys: Array,
    values: Array,
    places: Array,
    tables: Array,
    tiles: Array,
    group: int,
    layer: int,
    window: int,
    out: Array,
    part: int,
    parts: int,
) -> None:
    """Heads that share keys share a tile, so that each block of KV is read once for them all."""
    _, _, kv_heads, size, _ = keys.shape
    width, longest = values.shape[4], tables.shape[1] * BLOCK
    queries, mixed = np.empty((ROWS, size), f32), np.empty((ROWS, width), f32)
    scores = np.empty((ROWS, longest), f32)
    for item in range(part, len(tiles) * kv_heads, parts):
        head, (sequence, first, count) = item // len(tiles), tiles[item % len(tiles)]
        low, high = first // group, (first + count - 1) // group
        begin = max(places[0, low : high + 1].min() + 1 - window, 0) // BLOCK * BLOCK
        end = places[1, high] + 1
        for q in range(count):
            row, member = divmod(first + q, group)
            source = qkv[row, (head * group + member) * size :]
            for i in range(size):
                queries[q, i] = source[i]
            scores[q, begin : -(-end // BLOCK) * BLOCK] = 0
        for at in range(begin, end, PANEL):
            key = keys[tables[sequence, at // BLOCK], layer, head, 0, at % BLOCK :]
            tile(count, queries, size, key, BLOCK, size, None, scores[0, at:], longest)
        for q in range(count):
            # A fork's own key lies past its position. It is weighed as if it lay there.
            position, place = places[0, (first + q) // group], places[1, (first + q) // group]
            start, weights = max(position + 1 - window, 0), scores[q]
            weights[position] = weights[place]
            _softmax(weights[start : position + 1], f32(size**-0.5))
            own = weights[position]
            weights[begin:start], weights[position:end] = 0, 0
            weights[place] = own
        mixed[:count] = 0
        for at in range(begin, end, BLOCK):
            value, depth = values[tables[sequence, at // BLOCK], layer, head, 0], min(BLOCK, end - at)
            for i in range(0, width, PANEL):
                tile(count, scores[0, at:], longest, value[i:], width, depth, None, mixed[0, i:], width)
        for q in range(count):
            row, member = divmod(first + q, group)
            target = out[row, (head * group + member) * size :]
            for i in range(size):
                target[i] = mixed[q, i]


@parallel_kernel
def _attend_in_parallel(
    qkv: Array,
    keys: Array,
    values: Array,
    places: Array,
    tables: Array,
    tiles: Array,
    group: int,
    layer: int,
    window: int,
    out: Array,
    parts: int,
) -> None:
    for index in prange(parts):
        part = np.int64(index)
        _attend(qkv, keys, values, places, tables, tiles, group, layer, window, out, part, parts)


@kernel
def _swiglu(gate: Array, up: Array, out: Array, width: int) -> None:
    for i in range(width):
        small = _exp(-abs(gate[i]))
        out[i] = gate[i] * up[i] * (f32(1) if gate[i] > 0 else small) / (f32(1) + small)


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
    group = model.heads // model.keys.shape[2]
    paged = (qkv, model.keys, model.values, batch.places, batch.tables, batch.tiles, group)

    for layer, window in enumerate(model.windows):
        for row in range(rows):
            _normalise(x[row], model.norms[layer, 0], model.eps, normed[row])
        linear(normed, model.qkv, layer, qkv, np.bool_(False), threads)
        _rotate_and_store(qkv, model, batch, layer)
        last = layer == len(model.windows) - 1  # from here on, only rows with logits matter
        if last and not len(logits):
            return logits
        if threads > 1:
            _attend_in_parallel(*paged, layer, window, attended, threads)
        else:
            _attend(*paged, layer, window, attended, np.int64(0), threads)
        if last:
            x, attended, rows = _keep(x, batch.wanted), _keep(attended, batch.wanted), len(logits)
        linear(attended, model.out, layer, x, np.bool_(True), threads)
        for row in range(rows):
            _normalise(x[row], model.norms[layer, 1], model.eps, normed[row])
        linear(normed[:rows], model.gate_up, layer, gate_up, np.bool_(False), threads)
        for row in range(rows):
            _swiglu(gate_up[row], gate_up[row, ffn:], gated[row], ffn)
        linear(gated[:rows], model.down, layer, x, np.bool_(True), threads)

    for row in range(rows):
        _normalise(x[row], model.final_norm, model.eps, normed[row])
    linear(normed[:rows], model.head, np.int64(0), logits, np.bool_(False), threads)
    return logits
