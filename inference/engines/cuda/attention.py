"""Paged flash attention, whose bits depend on neither the batch nor the way that a prompt was chunked.

The keys are cut into tiles, which are dealt out in turn to a fixed number of *splits*. Each split has an
online softmax of its own, and the splits are merged in order. A small pass gives each split its own program,
as in flash decoding, so that even one sequence fills the GPU. In a large pass one program runs all the
splits, with the same arithmetic.

The state of a softmax is the largest score m, the sum l = Σ 2^(score − m), and o = Σ 2^(score − m) value. Its
result is o / l. Scores are in base 2, which the hardware raises fastest.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from inference.engines.cuda.inputs import PassInputs, TileField
from inference.engines.cuda.launch import await_inputs, gpu_of, launch
from inference.engines.interface import BLOCK
from inference.models.network.steps import Attend

_SPLITS = tl.constexpr(16)
_MOST_ROWS_TO_SPLIT = (
    128  # A larger pass fills the GPU by its rows, and the splits' states would take memory.
)
_PROGRAMS_PER_MULTIPROCESSOR = 2
_NO_SCORE = tl.constexpr(-1e30)  # m before any key. It is finite, so that m − m is 0 and not NaN.
_BLOCK = tl.constexpr(BLOCK)
_TILE_FIELDS = tl.constexpr(len(TileField))
_FIRST_ROW, _ROWS, _LAST_POSITION, _LAST_INDEX, _TABLE = (tl.constexpr(field.value) for field in TileField)


class _TileShape(NamedTuple):
    """The sizes of one product of queries and keys. They fix the bits, so the batch must not affect them."""

    queries: int  # Each row has one for each head of its GQA group.
    keys: int
    dim: int


def _tile_shape(step: Attend, itemsize: int) -> _TileShape:
    """Returns the largest tiles whose two sums of values fit in the registers."""
    dim = max(triton.next_power_of_2(step.cache.head_dim), 16)
    if itemsize == 2 and dim <= 128:
        queries, keys = 64, 64
    else:
        queries, keys = 16, 32 if dim * itemsize <= 512 else 16
    return _TileShape(max(queries, triton.next_power_of_2(step.group)), keys, dim)


def rows_in_a_tile(step: Attend, itemsize: int) -> int:
    """Returns the most rows that a tile of queries can hold in this layer."""
    return _tile_shape(step, itemsize).queries // step.group


@triton.jit
def _merge_factors(m: tl.tensor, other_m: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Returns the m of two merged states, and the factors that bring each state's l and o to that m."""
    merged_m = tl.maximum(m, other_m)
    return merged_m, tl.exp2(m - merged_m), tl.exp2(other_m - merged_m)


@triton.jit(do_not_specialize=["kv_heads", "group", "window", "parts"])
def _attend(
    queries: tl.tensor,
    key_cache: tl.tensor,
    value_cache: tl.tensor,
    tile_count: tl.tensor,
    tiles: tl.tensor,
    tables: tl.tensor,
    part_m: tl.tensor,
    part_l: tl.tensor,
    part_o: tl.tensor,
    slot_stride: int,
    kv_heads: int,
    group: int,
    window: int,
    scale: float,
    parts: int,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    PADDED_DIM: tl.constexpr,
    DIM: tl.constexpr,
    OVERLAPS: tl.constexpr,
) -> None:
    """Writes each query's state for each of `parts` equal ranges of the splits.

    A graph's grid is fixed, and the number of tiles is not. So each program takes every so many of the jobs.
    """
    await_inputs(OVERLAPS)
    lane = tl.arange(0, QUERIES)
    dim = tl.arange(0, PADDED_DIM)
    for job in range(tl.program_id(0), tl.load(tile_count) * parts * kv_heads, tl.num_programs(0)):
        kv_head = job % kv_heads
        part = job // kv_heads % parts
        tile = tiles + job // (kv_heads * parts) * _TILE_FIELDS
        rows = tl.load(tile + _ROWS)
        last_position = tl.load(tile + _LAST_POSITION)
        last_index = tl.load(tile + _LAST_INDEX)
        table = tables + tl.load(tile + _TABLE)

        is_query = lane < rows * group
        first_position = last_position - rows + 1
        position = first_position + lane // group
        row = tl.load(tile + _FIRST_ROW) + lane // group
        query = (row * kv_heads + kv_head) * group + lane % group  # an index of [row, head], flattened
        q = tl.load(queries + query[:, None] * DIM + dim, is_query[:, None] & (dim < DIM), 0.0)

        first_key_tile = tl.maximum(first_position - window + 1, 0) // KEYS
        merged_m = tl.full((QUERIES,), _NO_SCORE, tl.float32)
        merged_l = tl.zeros((QUERIES,), tl.float32)
        merged_o = tl.zeros((QUERIES, PADDED_DIM), tl.float32)
        for split in range(part * _SPLITS // parts, (part + 1) * _SPLITS // parts):
            m = tl.full((QUERIES,), _NO_SCORE, tl.float32)
            total = tl.zeros((QUERIES,), tl.float32)
            o = tl.zeros((QUERIES, PADDED_DIM), tl.float32)
            # Tile t belongs to the split t mod _SPLITS. This is the split's first tile within the window.
            key_tile = first_key_tile + (split + _SPLITS - first_key_tile % _SPLITS) % _SPLITS
            for first_key in range(key_tile * KEYS, last_position + 1, _SPLITS * KEYS):
                key = first_key + tl.arange(0, KEYS)
                is_written = key <= last_position
                # A fork's own key is stored further on, but takes part at its position like any other.
                index = tl.where(key == last_position, last_index, key)
                slot = tl.load(table + index // _BLOCK, is_written, 0).to(tl.int64) * _BLOCK + index % _BLOCK
                offsets = slot[:, None] * slot_stride + kv_head * DIM + dim
                is_loaded = is_written[:, None] & (dim < DIM)
                k = tl.load(key_cache + offsets, is_loaded, 0.0)
                v = tl.load(value_cache + offsets, is_loaded, 0.0)

                distance = position[:, None] - key
                scores = tl.dot(q, tl.trans(k), input_precision="ieee") * scale
                scores = tl.where((distance >= 0) & (distance < window), scores, -float("inf"))
                new_m = tl.maximum(m, tl.max(scores, 1))
                weights = tl.exp2(scores - new_m[:, None])
                factor = tl.exp2(m - new_m)
                total = total * factor + tl.sum(weights, 1)
                o = tl.dot(weights.to(v.dtype), v, o * factor[:, None], "ieee")
                m = new_m
            merged_m, merged_factor, split_factor = _merge_factors(merged_m, m)
            merged_l = tl.fma(merged_l, merged_factor, total * split_factor)
            merged_o = tl.fma(merged_o, merged_factor[:, None], o * split_factor[:, None])

        state = query * parts + part
        tl.store(part_m + state, merged_m, is_query)
        tl.store(part_l + state, merged_l, is_query)
        tl.store(part_o + state[:, None] * DIM + dim, merged_o, is_query[:, None] & (dim < DIM))


@triton.jit
def _merge(
    target: tl.tensor,
    part_m: tl.tensor,
    part_l: tl.tensor,
    part_o: tl.tensor,
    heads: int,
    PARTS: tl.constexpr,
    HEADS: tl.constexpr,
    PADDED_DIM: tl.constexpr,
    DIM: tl.constexpr,
    OVERLAPS: tl.constexpr,
) -> None:
    """Merges the states of a few heads of one row, exactly as `_attend` merges splits, and divides o by l."""
    await_inputs(OVERLAPS)
    head = tl.program_id(1) * HEADS + tl.arange(0, HEADS)[:, None]
    query = tl.program_id(0) * heads + head
    dim = tl.arange(0, PADDED_DIM)
    is_element = (head < heads) & (dim < DIM)
    m = tl.full((HEADS, 1), _NO_SCORE, tl.float32)
    total = tl.zeros((HEADS, 1), tl.float32)
    o = tl.zeros((HEADS, PADDED_DIM), tl.float32)
    for part in tl.static_range(PARTS):
        state = query * PARTS + part
        m, factor, part_factor = _merge_factors(m, tl.load(part_m + state, head < heads))
        total = tl.fma(total, factor, tl.load(part_l + state, head < heads) * part_factor)
        o = tl.fma(o, factor, tl.load(part_o + state * DIM + dim, is_element) * part_factor)
    tl.store(target + query * DIM + dim, o / total, is_element)


def paged_attention(step: Attend, queries: Tensor, cache: Tensor, inputs: PassInputs) -> Tensor:
    """`queries` and the result are [row, head, dim], and `cache` is [2, slot, kv head, dim]."""
    rows, heads, head_dim = queries.shape
    shape = _tile_shape(step, queries.itemsize)
    parts = _SPLITS.value if rows <= _MOST_ROWS_TO_SPLIT else 1
    states = [
        queries.new_empty((rows, heads, parts, width), dtype=torch.float32) for width in (1, 1, head_dim)
    ]
    most_jobs = rows * parts * step.cache.heads
    programs = min(most_jobs, _PROGRAMS_PER_MULTIPROCESSOR * gpu_of(queries.device).multiprocessors)
    launch(
        _attend,
        (programs,),
        *(queries, cache[0], cache[1], inputs.tile_count, inputs.tiles, inputs.tables, *states),
        *(cache.stride(1), step.cache.heads, step.group, step.window, step.scale / math.log(2), parts),
        *(*shape, head_dim),
        num_warps=4,
        num_stages=3,
    )
    attended = torch.empty_like(queries)
    heads_at_once = 4
    grid = rows, triton.cdiv(heads, heads_at_once)
    launch(_merge, grid, attended, *states, heads, parts, heads_at_once, shape.dim, head_dim, num_warps=4)
    return attended
