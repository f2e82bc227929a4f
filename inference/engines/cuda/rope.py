"""Prepares a layer's attention in one kernel: it normalises and rotates the heads, and stores the KV."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from inference.engines.cuda.inputs import PassInputs
from inference.engines.cuda.launch import await_inputs, launch, let_next_start
from inference.engines.cuda.norm import inverse_rms


class Projected(NamedTuple):
    """Queries, keys or values as their projection gave them, and the norm that each head has yet to get."""

    heads: Tensor  # [row, head × dim]
    is_normed: bool
    norm_weight: Tensor | None


class Rotation(NamedTuple):
    """A `Rope`, with its frequencies on the device."""

    frequencies: Tensor
    scale: float
    shift: int


@triton.jit
def _prepared_head(
    head: tl.tensor,
    norm_weight: tl.tensor | None,
    frequencies: tl.tensor | None,
    position: tl.tensor,
    rope_scale: float,
    eps: float,
    IS_NORMED: tl.constexpr,
    PAIRS: tl.constexpr,
    DIM: tl.constexpr,
    PADDED_DIM: tl.constexpr,
    OVERLAPS: tl.constexpr,
) -> tl.tensor:
    """Returns one head after its norm and its rotation.

    RoPE rotates each dim i < PAIRS with its partner i + PAIRS. So each element of the result is a factor
    times that element of the head, plus another factor times its partner.
    """
    dim = tl.arange(0, PADDED_DIM)
    rotates = dim < 2 * PAIRS
    partner_dim = tl.where(dim < PAIRS, dim + PAIRS, dim - PAIRS)
    own_factor = tl.full((PADDED_DIM,), 1, tl.float32)
    partner_factor = tl.zeros((PADDED_DIM,), tl.float32)
    if PAIRS > 0:
        angle = position.to(tl.float32) * tl.load(frequencies + tl.minimum(dim, partner_dim), rotates, 0.0)
        own_factor = tl.where(rotates, rope_scale * tl.cos(angle), 1.0)
        partner_factor = tl.where(dim < PAIRS, -rope_scale, rope_scale) * tl.sin(angle)
    if norm_weight is not None:
        own_factor *= tl.load(norm_weight + dim, dim < DIM, 0.0)
        partner_factor *= tl.load(norm_weight + partner_dim, rotates, 0.0)

    await_inputs(OVERLAPS)
    x = tl.load(head + dim, dim < DIM, 0.0).to(tl.float32)
    prepared = own_factor * x + partner_factor * tl.load(head + partner_dim, rotates, 0.0)
    if IS_NORMED:
        prepared *= inverse_rms(x, DIM, eps)
    return prepared


@triton.jit(do_not_specialize=["shift", "query_heads", "kv_heads"])
def _prepare(
    prepared_queries: tl.tensor,
    key_cache: tl.tensor,
    value_cache: tl.tensor,
    queries: tl.tensor,
    keys: tl.tensor,
    values: tl.tensor,
    query_norm: tl.tensor | None,
    key_norm: tl.tensor | None,
    value_norm: tl.tensor | None,
    positions: tl.tensor,
    slots: tl.tensor,
    frequencies: tl.tensor | None,
    rope_scale: float,
    shift: int,
    eps: float,
    query_heads: int,
    kv_heads: int,
    query_stride: int,
    key_stride: int,
    value_stride: int,
    slot_stride: int,
    NORMS_QUERIES: tl.constexpr,
    NORMS_KEYS: tl.constexpr,
    NORMS_VALUES: tl.constexpr,
    PAIRS: tl.constexpr,
    DIM: tl.constexpr,
    PADDED_DIM: tl.constexpr,
    OVERLAPS: tl.constexpr,
) -> None:
    """Prepares one head of one row. The second axis of the grid has the queries, the keys and the values."""
    let_next_start(OVERLAPS)
    row, head = tl.program_id(0), tl.program_id(1)
    position = tl.load(positions + row) + shift
    slot = tl.load(slots + row).to(tl.int64)
    dim = tl.arange(0, PADDED_DIM)
    is_stored = (dim < DIM) & (slot >= 0)
    if head < query_heads:
        source = queries + row * query_stride + head * DIM
        x = _prepared_head(
            source,
            query_norm,
            frequencies,
            position,
            rope_scale,
            eps,
            NORMS_QUERIES,
            PAIRS,
            DIM,
            PADDED_DIM,
            OVERLAPS,
        )
        tl.store(prepared_queries + (row * query_heads + head) * DIM + dim, x, dim < DIM)
    elif head < query_heads + kv_heads:
        column = (head - query_heads) * DIM
        source = keys + row * key_stride + column
        x = _prepared_head(
            source,
            key_norm,
            frequencies,
            position,
            rope_scale,
            eps,
            NORMS_KEYS,
            PAIRS,
            DIM,
            PADDED_DIM,
            OVERLAPS,
        )
        tl.store(key_cache + slot * slot_stride + column + dim, x, is_stored)
    else:
        column = (head - query_heads - kv_heads) * DIM
        source = values + row * value_stride + column
        x = _prepared_head(
            source, value_norm, None, position, 1.0, eps, NORMS_VALUES, 0, DIM, PADDED_DIM, OVERLAPS
        )
        tl.store(value_cache + slot * slot_stride + column + dim, x, is_stored)


def prepare_attention(
    queries: Projected,
    new_kv: tuple[Projected, Projected] | None,
    cache: Tensor,
    rotation: Rotation | None,
    inputs: PassInputs,
    eps: float,
) -> Tensor:
    """Returns the queries as [row, head, dim], and writes any new KV into `cache`, [2, slot, head, dim]."""
    _, _, kv_heads, head_dim = cache.shape
    prepared: Tensor = queries.heads.new_empty(queries.heads.shape).unflatten(1, (-1, head_dim))
    rows, query_heads, _ = prepared.shape
    # Without new KV, no program takes a key or a value, so the queries can stand in for them.
    parts = (queries, *(new_kv or (queries, queries)))
    launch(
        _prepare,
        (rows, query_heads + 2 * kv_heads if new_kv else query_heads),
        *(prepared, cache[0], cache[1]),
        *(part.heads for part in parts),
        *(part.norm_weight for part in parts),
        *(inputs.positions, inputs.slots),
        *(rotation or (None, 1.0, 0)),
        *(eps, query_heads, kv_heads),
        *(part.heads.stride(0) for part in parts),
        cache.stride(1),
        *(part.is_normed for part in parts),
        PAIRS=len(rotation.frequencies) if rotation else 0,
        DIM=head_dim,
        PADDED_DIM=triton.next_power_of_2(head_dim),
        num_warps=1,
    )
    return prepared
