"""Paged attention, on the float tile.

A *query* is one head of one row. The heads of a group share their keys and values, so a tile takes several
queries of one group and sequence, and reads each block of KV once for them all.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from inference.cpu._elementwise import softmax
from inference.cpu.compiling import Array, f32, kernel, parallel_kernel
from inference.cpu.tile import PANEL, ROWS, tile
from inference.engine import BLOCK


class Attention(NamedTuple):
    """One layer's work."""

    qkv: Array  # [row, head × head_dim], the query heads first
    out: Array  # [row, head × head_dim]
    keys: Array  # [block, layer, kv head, head_dim, BLOCK]
    values: Array  # [block, layer, kv head, BLOCK, padded head_dim]
    positions: Array  # of each row
    places: Array  # where each row's KV lies in its sequence. That is its position, unless it is a fork
    tables: Array  # [sequence, block]
    tiles: Array  # (sequence, first query, queries), where query = row × group + head in its group
    group: int
    layer: int
    window: int


class _Tile(NamedTuple):
    sequence: int
    kv_head: int
    first: int  # query
    queries: int
    begin: int  # the places that any of them attends to; it starts a block
    end: int


@kernel
def _tile_at(work: Attention, index: int, kv_head: int) -> _Tile:
    sequence, first, queries = work.tiles[index]
    first_row, last_row = first // work.group, (first + queries - 1) // work.group
    earliest = max(work.positions[first_row : last_row + 1].min() + 1 - work.window, 0)
    return _Tile(sequence, kv_head, first, queries, earliest // BLOCK * BLOCK, work.places[last_row] + 1)


@kernel
def _head_of(rows: Array, work: Attention, span: _Tile, query: int) -> Array:
    """A query's part of `qkv` or `out`."""
    row, member = divmod(span.first + query, work.group)
    head_dim = work.keys.shape[3]
    start = (span.kv_head * work.group + member) * head_dim
    part: Array = rows[row, start : start + head_dim]
    return part


@kernel
def _score(work: Attention, span: _Tile, queries: Array, scores: Array) -> None:
    """scores[query, place] = query · key."""
    head_dim, stride = queries.shape[1], scores.shape[1]
    for query in range(span.queries):
        source = _head_of(work.qkv, work, span, query)
        for i in range(head_dim):
            queries[query, i] = source[i]
        scores[query, span.begin : -(-span.end // BLOCK) * BLOCK] = 0
    for place in range(span.begin, span.end, PANEL):
        block = work.tables[span.sequence, place // BLOCK]
        keys = work.keys[block, work.layer, span.kv_head, 0, place % BLOCK :]
        tile(span.queries, queries, head_dim, keys, BLOCK, head_dim, None, scores[0, place:], stride)


@kernel
def _weigh(work: Attention, span: _Tile, scores: Array) -> None:
    """Turns scores into weights, which are 0 for every place that a query may not see."""
    scale = f32(work.keys.shape[3] ** -0.5)
    for query in range(span.queries):
        row, weights = (span.first + query) // work.group, scores[query]
        position, place = work.positions[row], work.places[row]
        window_start = max(position + 1 - work.window, 0)
        # A fork's own key lies past its position. It is weighed as if it lay there, to give the same bits.
        weights[position] = weights[place]
        softmax(weights[window_start : position + 1], scale)
        own_weight = weights[position]
        weights[span.begin : window_start] = 0
        weights[position : span.end] = 0
        weights[place] = own_weight


@kernel
def _mix(work: Attention, span: _Tile, weights: Array, mixed: Array) -> None:
    """out[query] = Σ weight × value."""
    width, stride = mixed.shape[1], weights.shape[1]
    mixed[: span.queries] = 0
    for place in range(span.begin, span.end, BLOCK):
        values = work.values[work.tables[span.sequence, place // BLOCK], work.layer, span.kv_head, 0]
        depth = min(BLOCK, span.end - place)
        for column in range(0, width, PANEL):
            tile(
                span.queries,
                weights[0, place:],
                stride,
                values[column:],
                width,
                depth,
                None,
                mixed[0, column:],
                width,
            )
    for query in range(span.queries):
        target = _head_of(work.out, work, span, query)
        for i in range(len(target)):
            target[i] = mixed[query, i]


@kernel
def _attend_share(work: Attention, thread: int, threads: int) -> None:
    _, _, kv_heads, head_dim, _ = work.keys.shape
    queries, mixed = np.empty((ROWS, head_dim), f32), np.empty((ROWS, work.values.shape[4]), f32)
    scores = np.empty((ROWS, work.tables.shape[1] * BLOCK), f32)
    for item in range(thread, kv_heads * len(work.tiles), threads):
        kv_head, index = divmod(item, len(work.tiles))
        span = _tile_at(work, index, kv_head)
        _score(work, span, queries, scores)
        _weigh(work, span, scores)
        _mix(work, span, scores, mixed)


@parallel_kernel
def _attend_in_parallel(work: Attention, threads: int) -> None:
    for thread in prange(threads):
        _attend_share(work, np.int64(thread), threads)


@kernel
def attend(work: Attention, threads: int) -> None:
    if threads > 1:
        _attend_in_parallel(work, threads)
    else:
        _attend_share(work, np.int64(0), threads)
