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
from inference.engines.cuda.launch import await_inputs, gpu_of, launch, let_next_start
from inference.engines.interface import BLOCK
from inference.models.network.steps import Attend

_SPLITS = 16
# A larger pass fills the GPU by its rows, and the splits' states would take much memory.
_MOST_ROWS_TO_SPLIT = 128
# These three and the tiles' sizes were tuned on an H100, by timing whole passes.
_PROGRAMS_PER_MULTIPROCESSOR = 2
_STAGES = 2
_MERGED_HEADS = 4  # in one program
_NO_SCORE = tl.constexpr(-1e30)  # m before any key. It is finite, so that m − m is 0 and not NaN.
_BLOCK = tl.constexpr(BLOCK)
_TILE_FIELDS = tl.constexpr(len(TileField))
_FIRST_ROW, _ROWS, _LAST_POSITION, _LAST_INDEX, _TABLE = (tl.constexpr(field.value) for field in TileField)


class _TileShape(NamedTuple):
    """The sizes of one product of queries and keys. They affect the bits, so no pass may change them."""

    queries: int  # Each row has one for each head of its GQA group.
    keys: int
    dim: int


def _tile_shape(step: Attend, itemsize: int) -> _TileShape:
    """Returns a layer's tiles. Wide heads get smaller ones, so that their sums fit in the registers."""
    dim = max(triton.next_power_of_2(step.cache.head_dim), 16)
    queries = 64 if itemsize == 2 and dim <= 128 else 16
    keys = 32 if dim * itemsize <= 512 else 16
    return _TileShape(max(queries, triton.next_power_of_2(step.group)), keys, dim)


def rows_in_a_tile(step: Attend, itemsize: int) -> int:
    """Returns the most rows that a tile of queries can hold in this layer."""
    return _tile_shape(step, itemsize).queries // step.group


@triton.jit
def _row_sums(weights: tl.tensor) -> tl.tensor:
    """Sums each row by a product with ones. The order of `tl.sum` would be up to the compiler."""
    ones = tl.full((weights.shape[1], 16), 1, tl.float32).to(weights.dtype)
    return tl.max(tl.dot(weights, ones, input_precision="ieee"), 1)


@triton.jit
def _merge_factors(m: tl.tensor, other_m: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Returns the m of two merged states, and the factors that bring each state's l and o to that m."""
    merged_m = tl.maximum(m, other_m)
    return merged_m, tl.exp2(m - merged_m), tl.exp2(other_m - merged_m)


@triton.jit
def _first_key(
    split: tl.tensor, first_tile: tl.tensor, KEYS: tl.constexpr, SPLITS: tl.constexpr
) -> tl.tensor:
    """Returns the start of a split's first tile from `first_tile` on. Tile t is in the split t mod SPLITS."""
    return (first_tile + (split + SPLITS - first_tile % SPLITS) % SPLITS) * KEYS


@triton.jit
def _split_state(
    q: tl.tensor,
    position: tl.tensor,
    key_cache: tl.tensor,
    value_cache: tl.tensor,
    table: tl.tensor,
    slot_stride: int,
    first_key: tl.tensor,
    last_position: tl.tensor,
    last_index: tl.tensor,
    window: int,
    scale: float,
    KEYS: tl.constexpr,
    SPLITS: tl.constexpr,
    DIM: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Returns m, l and o for each query, over the tiles of one split from `first_key` on."""
    dim = tl.arange(0, q.shape[1])
    m = tl.full((q.shape[0],), _NO_SCORE, tl.float32)
    total = tl.zeros((q.shape[0],), tl.float32)
    o = tl.zeros(q.shape, tl.float32)
    for start in range(first_key, last_position + 1, SPLITS * KEYS):
        key = start + tl.arange(0, KEYS)
        is_written = key <= last_position
        # A fork's own key is stored further on, but takes part at its position like any other.
        index = tl.where(key == last_position, last_index, key)
        slot = tl.load(table + index // _BLOCK, is_written, 0).to(tl.int64) * _BLOCK + index % _BLOCK
        offsets = slot[:, None] * slot_stride + dim
        is_loaded = is_written[:, None] & (dim < DIM)
        k = tl.load(key_cache + offsets, is_loaded, 0.0)
        v = tl.load(value_cache + offsets, is_loaded, 0.0)

        distance = position[:, None] - key
        scores = tl.dot(q, tl.trans(k), input_precision="ieee") * scale
        scores = tl.where((distance >= 0) & (distance < window), scores, -float("inf"))
        new_m = tl.maximum(m, tl.max(scores, 1))
        weights = tl.exp2(scores - new_m[:, None]).to(v.dtype)
        factor = tl.exp2(m - new_m)
        total = tl.fma(total, factor, _row_sums(weights))
        o = tl.dot(weights, v, o * factor[:, None], "ieee")
        m = new_m
    return m, total, o


@triton.jit(do_not_specialize=["kv_heads", "group", "window"])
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
    PARTS: tl.constexpr,
    SPLITS: tl.constexpr,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    PADDED_DIM: tl.constexpr,
    DIM: tl.constexpr,
    OVERLAPS: tl.constexpr,
) -> None:
    """Writes PARTS states for each query: either one for each split, or one for them all.

    A graph's grid is fixed, and the number of tiles is not. So each program takes every so many of the jobs.
    """
    let_next_start(OVERLAPS)
    lane = tl.arange(0, QUERIES)
    dim = tl.arange(0, PADDED_DIM)
    jobs_in_a_part = tl.load(tile_count) * kv_heads
    for job in range(tl.program_id(0), PARTS * jobs_in_a_part, tl.num_programs(0)):
        part = job // jobs_in_a_part
        kv_head = job % kv_heads
        tile = tiles + job % jobs_in_a_part // kv_heads * _TILE_FIELDS
        rows = tl.load(tile + _ROWS)
        last_position = tl.load(tile + _LAST_POSITION)
        last_index = tl.load(tile + _LAST_INDEX)
        table = tables + tl.load(tile + _TABLE)
        first_position = last_position - rows + 1
        position = first_position + lane // group
        row = tl.load(tile + _FIRST_ROW) + lane // group
        query = (row * kv_heads + kv_head) * group + lane % group  # an index of [row, head], flattened
        is_query = lane < rows * group
        is_element = is_query[:, None] & (dim < DIM)
        first_key_tile = tl.maximum(first_position - window + 1, 0) // KEYS
        keys, values = key_cache + kv_head * DIM, value_cache + kv_head * DIM

        await_inputs(OVERLAPS)
        state = query * PARTS + part
        if PARTS > 1 and _first_key(part, first_key_tile, KEYS, SPLITS) > last_position:
            tl.store(part_m + state, _NO_SCORE, is_query)
        else:
            q = tl.load(queries + query[:, None] * DIM + dim, is_element, 0.0)
            m = tl.full((QUERIES,), _NO_SCORE, tl.float32)
            total = tl.zeros((QUERIES,), tl.float32)
            o = tl.zeros((QUERIES, PADDED_DIM), tl.float32)
            for split in range(SPLITS // PARTS):
                first_key = _first_key(part + split, first_key_tile, KEYS, SPLITS)
                split_m, split_total, split_o = _split_state(
                    q, position, keys, values, table, slot_stride, first_key, last_position, last_index,
                    window, scale, KEYS, SPLITS, DIM,
                )  # fmt: skip
                if PARTS > 1:
                    m, total, o = split_m, split_total, split_o
                else:
                    m, factor, split_factor = _merge_factors(m, split_m)
                    total = tl.fma(total, factor, split_total * split_factor)
                    o = tl.fma(o, factor[:, None], split_o * split_factor[:, None])
            tl.store(part_m + state, m, is_query)
            tl.store(part_l + state, total, is_query)
            tl.store(part_o + state[:, None] * DIM + dim, o, is_element)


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
    let_next_start(OVERLAPS)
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
        other_m = tl.load(part_m + state, head < heads)
        # A split with no keys has written only its m. Masking the other loads would make them wait for m.
        has_keys = other_m != _NO_SCORE
        other_total = tl.where(has_keys, tl.load(part_l + state, head < heads), 0.0)
        other_o = tl.where(has_keys, tl.load(part_o + state * DIM + dim, is_element), 0.0)
        m, factor, other_factor = _merge_factors(m, other_m)
        total = tl.fma(total, factor, other_total * other_factor)
        o = tl.fma(o, factor, other_o * other_factor)
    tl.store(target + query * DIM + dim, o / total, is_element)


def paged_attention(step: Attend, queries: Tensor, cache: Tensor, inputs: PassInputs) -> Tensor:
    """`queries` and the result are [row, head, dim], and `cache` is [2, slot, kv head, dim]."""
    rows, heads, head_dim = queries.shape
    shape = _tile_shape(step, queries.itemsize)
    parts = _SPLITS if rows <= _MOST_ROWS_TO_SPLIT else 1
    states = [
        queries.new_empty((rows, heads, parts, width), dtype=torch.float32) for width in (1, 1, head_dim)
    ]
    most_jobs = rows * parts * step.cache.heads
    launch(
        _attend,
        (min(most_jobs, _PROGRAMS_PER_MULTIPROCESSOR * gpu_of(queries.device).multiprocessors),),
        *(queries, cache[0], cache[1], inputs.tile_count, inputs.tiles, inputs.tables, *states),
        *(cache.stride(1), step.cache.heads, step.group, step.window, step.scale / math.log(2)),
        *(parts, _SPLITS, *shape, head_dim),
        num_stages=_STAGES,
    )
    attended = torch.empty_like(queries)
    launch(
        _merge,
        (rows, triton.cdiv(heads, _MERGED_HEADS)),
        attended,
        *(*states, heads, parts, _MERGED_HEADS, shape.dim, head_dim),
    )
    return attended
