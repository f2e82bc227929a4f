"""Paged attention, on the float tile.

A *query* is one head of one row. The heads of a group share their keys and values, so a tile takes several
queries of one group and sequence, and reads each block of KV once for them all.
"""

from typing import NamedTuple

import numpy as np

from inference.engines.cpu.elementwise import softmax
from inference.engines.cpu.team import Worker, begin, proceed
from inference.engines.cpu.tile import PANEL, ROWS, paged_tile
from inference.engines.interface import BLOCK
from inference.kernels.compiling import Array, f32, inner_kernel
from inference.kernels.primitives import borrowed


class Attention(NamedTuple):
    """One layer's work."""

    queries: Array  # [row, head × head_dim]
    out: Array  # [row, head × head_dim]
    keys: Array  # [block, layer × kv head × head_dim, BLOCK]
    values: Array  # [block, layer × kv head × panel, BLOCK, PANEL]
    positions: Array  # of each row
    places: Array  # where each row's KV lies in its sequence. That is its position, unless it is a fork
    tables: Array  # [sequence, block]
    tiles: Array  # (sequence, first query, queries), where query = row × group + head in its group
    kv_heads: int
    head_dim: int
    group: int
    key_row: int  # where the layer starts in `keys`
    value_panel: int  # and in `values`
    window: int
    scale: np.float32


class _Tile(NamedTuple):
    sequence: int
    kv_head: int
    first: int  # query
    queries: int
    begin: int  # the places that any of them attends to; it starts a block
    end: int


@inner_kernel
def _tile_at(work: Attention, index: int, kv_head: int) -> _Tile:
    sequence, first, queries = work.tiles[index]
    first_row, last_row = first // work.group, (first + queries - 1) // work.group
    earliest = max(work.positions[first_row : last_row + 1].min() + 1 - work.window, 0)
    return _Tile(sequence, kv_head, first, queries, earliest // BLOCK * BLOCK, work.places[last_row] + 1)


@inner_kernel
def _head_of(rows: Array, work: Attention, span: _Tile, query: int) -> Array:
    """A query's part of `queries` or `out`."""
    row, member = divmod(span.first + query, work.group)
    start = (span.kv_head * work.group + member) * work.head_dim
    part: Array = rows[row, start : start + work.head_dim]
    return part


@inner_kernel
def _block_at(work: Attention, span: _Tile, place: int) -> tuple[int, int]:
    """The block that holds a place, and how many blocks from it the next one lies."""
    table = work.tables[span.sequence]
    block = table[place // BLOCK]
    return block, table[min(place + BLOCK, span.end - 1) // BLOCK] - block


@inner_kernel
def _score(work: Attention, span: _Tile, queries: Array, scores: Array) -> None:
    """scores[query, place] = query · key."""
    head_dim, stride = queries.shape[1], scores.shape[1]
    for query in range(span.queries):
        source = _head_of(work.queries, work, span, query)
        for i in range(head_dim):
            queries[query, i] = source[i]
        scores[query, span.begin : -(-span.end // BLOCK) * BLOCK] = 0
    block_size, key_row = work.keys.size // len(work.keys), work.key_row + span.kv_head * head_dim
    for place in range(span.begin, span.end, PANEL):
        block, to_next = _block_at(work, span, place)
        keys, ahead = work.keys[block, key_row, place % BLOCK :], to_next * block_size
        paged_tile(span.queries, queries, head_dim, keys, BLOCK, head_dim, ahead, scores[0, place:], stride)


@inner_kernel
def _weigh(work: Attention, span: _Tile, scores: Array) -> None:
    """Turns scores into weights, which are 0 for every place that a query may not see."""
    for query in range(span.queries):
        row, weights = (span.first + query) // work.group, scores[query]
        position, place = work.positions[row], work.places[row]
        window_start = max(position + 1 - work.window, 0)
        # A fork's own key lies past its position. It is weighed as if it lay there, to give the same bits.
        weights[position] = weights[place]
        softmax(weights[window_start : position + 1], work.scale)
        own_weight = weights[position]
        weights[span.begin : window_start] = 0
        weights[position : span.end] = 0
        weights[place] = own_weight


@inner_kernel
def _mix(work: Attention, span: _Tile, weights: Array, mixed: Array) -> None:
    """out[query] = Σ weight × value."""
    width, stride = mixed.shape[1], weights.shape[1]
    mixed[: span.queries] = 0
    block_size, panels = work.values.size // len(work.values), width // PANEL
    for place in range(span.begin, span.end, BLOCK):
        block, to_next = _block_at(work, span, place)
        values, ahead = work.values[block, work.value_panel + span.kv_head * panels :], to_next * block_size
        shares, depth = weights[0, place:], min(BLOCK, span.end - place)
        for panel in range(panels):
            total = mixed[0, panel * PANEL :]
            paged_tile(span.queries, shares, stride, values[panel], PANEL, depth, ahead, total, width)
    for query in range(span.queries):
        target = _head_of(work.out, work, span, query)
        for i in range(len(target)):
            target[i] = mixed[query, i]


@inner_kernel
def _attend_with(worker: Worker, work: Attention, scratch: tuple[Array, Array, Array]) -> None:
    queries, scores, mixed = borrowed(scratch)
    first, last = begin(worker, work.kv_heads * len(work.tiles))
    while first < last:
        for item in range(first, last):
            kv_head, index = divmod(item, len(work.tiles))
            span = _tile_at(work, index, kv_head)
            _score(work, span, queries, scores)
            _weigh(work, span, scores)
            _mix(work, span, scores, mixed)
        first, last = proceed(worker)


@inner_kernel
def attend(worker: Worker, work: Attention) -> None:
    queries, mixed = (
        np.empty((ROWS, work.head_dim), f32),
        np.empty((ROWS, -(-work.head_dim // PANEL) * PANEL), f32),
    )
    # A line more than a whole number of blocks, or the rows could fight over the same cache sets.
    scores = np.empty((ROWS, work.tables.shape[1] * BLOCK + 16), f32)
    _attend_with(worker, work, (queries, scores, mixed))
