"""Paged attention, on the float tile.

A *query* is one head of one row. The heads of a group share their keys and values, and so do a sequence's
rows. A *band* is some of those queries. It goes through the context one *segment* at a time, whose KV it
reads from memory once, and then from the cache for each further tile.

Each segment gives a query its own softmax, with that one's largest score m and its sum l = Σ exp(s − m).
Two such results combine with the weights l exp(m − the larger m). Segments have fixed bounds and combine in
their order, so the bits are the same whether one thread takes them all or each goes to another.
"""

from typing import NamedTuple

import numpy as np

from inference.engines.cpu.elementwise import softmax
from inference.engines.cpu.int8_kv import rotate
from inference.engines.cpu.thread_pool import Worker, begin, proceed
from inference.engines.cpu.tile import PANEL, ROWS, paged_tile
from inference.engines.interface import BLOCK
from inference.kernels.compiling import Array, f32, inner_kernel
from inference.kernels.primitives import borrowed, exp

SEGMENT = 512  # places
BAND = 96  # queries, at most
_PEAK, _TOTAL, RESULT_TAIL = (
    -2,
    -1,
    16,
)  # a result is its mixed values, and then a line that ends with m and l


class Attention(NamedTuple):
    """One layer's work."""

    queries: Array  # [row, head × head_dim]
    out: Array  # [row, head × head_dim]
    keys: Array  # [block, layer × kv head × head_dim, BLOCK]
    values: Array  # [block, layer × kv head × panel, BLOCK, PANEL]
    scales: Array  # [block, layer × kv head, key or value, BLOCK], if those are bytes
    positions: Array  # of each row
    places: Array  # where each row's KV lies in its sequence. That is its position, unless it is a fork
    tables: Array  # [sequence, block]
    bands: Array  # (sequence, first query, queries), where query = row × group + head in its group
    results: Array  # room for each query's result in each segment, if threads are to share the segments
    kv_heads: int
    head_dim: int
    group: int
    key_row: int  # where the layer starts in `keys`
    value_panel: int  # and in `values`
    scale_row: int  # and in `scales`
    window: int
    scale: np.float32


class _Span(NamedTuple):
    """Some queries, and the places that any of them attends to. Those start a block."""

    sequence: int
    kv_head: int
    first: int
    queries: int
    begin: int
    end: int


@inner_kernel
def _band_at(work: Attention, item: int) -> _Span:
    kv_head, index = divmod(item, len(work.bands))
    sequence, first, queries = work.bands[index]
    positions = work.positions[first // work.group : (first + queries - 1) // work.group + 1]
    earliest = max(positions.min() + 1 - work.window, 0)
    return _Span(sequence, kv_head, first, queries, earliest // BLOCK * BLOCK, positions.max() + 1)


@inner_kernel
def _tile_of(work: Attention, band: _Span, first: int, queries: int, segment: int) -> _Span:
    """A fork's own key lies past its position, and perhaps past the segment."""
    start, stop, end = segment * SEGMENT, (segment + 1) * SEGMENT, 0
    for row in range(first // work.group, (first + queries - 1) // work.group + 1):
        if work.positions[row] >= start:
            end = max(end, stop if work.positions[row] >= stop else work.places[row] + 1)
    return _Span(band.sequence, band.kv_head, first, queries, max(band.begin, start), end)


@inner_kernel
def _head_of(rows: Array, work: Attention, span: _Span, query: int) -> Array:
    """A query's part of `queries` or `out`."""
    row, member = divmod(span.first + query, work.group)
    start = (span.kv_head * work.group + member) * work.head_dim
    part: Array = rows[row, start : start + work.head_dim]
    return part


@inner_kernel
def _block_at(work: Attention, span: _Span, place: int) -> tuple[int, int]:
    """The block that holds a place, and how many blocks from it the next one lies."""
    table = work.tables[span.sequence]
    block = table[place // BLOCK]
    return block, table[min(place // BLOCK + 1, len(table) - 1)] - block


@inner_kernel
def _rescale(work: Attention, tile: _Span, scores: Array, of_values: int) -> None:
    for place in range(tile.begin, tile.end if work.scales.size else 0, BLOCK):
        scales = work.scales[_block_at(work, tile, place)[0], work.scale_row + tile.kv_head, of_values]
        for query in range(tile.queries):
            own = scores[query, place - tile.begin :]
            for i in range(BLOCK):
                own[i] *= scales[i]


@inner_kernel
def _score(work: Attention, tile: _Span, queries: Array, scores: Array) -> None:
    """scores[query, place − begin] = query · key."""
    head_dim, stride = queries.shape[1], scores.shape[1]
    for query in range(tile.queries):
        scores[query, : -(-tile.end // BLOCK) * BLOCK - tile.begin] = 0
    block_size, key_row = work.keys.size // len(work.keys), work.key_row + tile.kv_head * head_dim
    for place in range(tile.begin, tile.end, PANEL):
        block, to_next = _block_at(work, tile, place)
        keys, target = work.keys[block, key_row, place % BLOCK :], scores[0, place - tile.begin :]
        paged_tile(
            tile.queries, queries, head_dim, keys, BLOCK, head_dim, to_next * block_size, target, stride
        )


@inner_kernel
def _weigh(work: Attention, tile: _Span, scores: Array, results: Array) -> None:
    """Turns scores into weights, which are 0 for every place that a query may not see."""
    size, stop = tile.end - tile.begin, SEGMENT - tile.begin % SEGMENT
    for query in range(tile.queries):
        row, weights, result = (tile.first + query) // work.group, scores[query], results[query]
        position, place = work.positions[row] - tile.begin, work.places[row] - tile.begin
        first, last = max(position + 1 - work.window, 0), min(position + 1, stop)
        if first >= last:
            weights[:size] = 0
            continue
        # A fork's own key is weighed as if it lay at its position, to give the same bits.
        is_fork = position < stop and place != position
        if is_fork:
            weights[position] = weights[place]
        result[_PEAK], result[_TOTAL] = softmax(weights[first:last], work.scale)
        weights[:first] = 0
        weights[last:size] = 0
        if is_fork:
            weights[place], weights[position] = weights[position], 0


@inner_kernel
def _mix(work: Attention, tile: _Span, weights: Array, results: Array) -> None:
    """results[query] += Σ weight × value."""
    width, stride = results.shape[1], weights.shape[1]
    block_size, panels = work.values.size // len(work.values), (width - RESULT_TAIL) // PANEL
    for place in range(tile.begin, tile.end, BLOCK):
        block, to_next = _block_at(work, tile, place)
        values, ahead = work.values[block, work.value_panel + tile.kv_head * panels :], to_next * block_size
        shares, depth = weights[0, place - tile.begin :], min(BLOCK, tile.end - place)
        for panel in range(panels):
            total = results[0, panel * PANEL :]
            paged_tile(tile.queries, shares, stride, values[panel], PANEL, depth, ahead, total, width)


@inner_kernel
def _gather(work: Attention, band: _Span, queries: Array) -> None:
    for query in range(band.queries):
        source, target = _head_of(work.queries, work, band, query), queries[query]
        for i in range(len(target)):
            target[i] = source[i]
        if work.scales.size:
            rotate(target)


@inner_kernel
def _attend_in(
    work: Attention, band: _Span, segment: int, queries: Array, scores: Array, results: Array
) -> None:
    results[: band.queries] = 0
    tiles = -(-band.queries // ROWS)
    for index in range(tiles):
        first, last = band.queries * index // tiles, band.queries * (index + 1) // tiles
        tile = _tile_of(work, band, band.first + first, last - first, segment)
        if tile.begin < tile.end:
            _score(work, tile, queries[first:], scores)
            _rescale(work, tile, scores, np.int64(0))
            _weigh(work, tile, scores, results[first:])
            _rescale(work, tile, scores, np.int64(1))
            _mix(work, tile, scores, results[first:])


@inner_kernel
def _combine(work: Attention, band: _Span, totals: Array, results: Array) -> None:
    """Adds a segment's results to those of the segments before it."""
    for query in range(band.queries):
        total, result = totals[query], results[query]
        if result[_TOTAL] == 0:
            continue
        if total[_TOTAL] == 0:
            for i in range(len(total)):
                total[i] = result[i]
            continue
        peak = max(total[_PEAK], result[_PEAK])
        earlier = total[_TOTAL] * exp((total[_PEAK] - peak) * work.scale)
        own = result[_TOTAL] * exp((result[_PEAK] - peak) * work.scale)
        share = own / (earlier + own)
        for i in range(work.head_dim):
            total[i] += share * (result[i] - total[i])
        total[_PEAK], total[_TOTAL] = peak, earlier + own


@inner_kernel
def _results_of(work: Attention, band: _Span, segment: int, segments: int, width: int) -> Array:
    """A band's part of `results`, which is [kv head, segment, query]."""
    first = ((band.kv_head * segments + segment) * len(work.positions) * work.group + band.first) * width
    return work.results[first : first + band.queries * width].reshape(band.queries, width)


@inner_kernel
def _attend_with(worker: Worker, work: Attention, scratch: tuple[Array, Array, Array, Array]) -> None:
    queries, scores, own, totals = borrowed(scratch)
    bands, width, is_split = work.kv_heads * len(work.bands), own.shape[1], len(work.results) > 0
    segments = work.positions.max() // SEGMENT + 1
    if is_split:
        first, last = begin(worker, bands * segments)
        while first < last:
            for item in range(first, last):
                band, segment = _band_at(work, item // segments), item % segments
                if band.begin // SEGMENT <= segment <= (band.end - 1) // SEGMENT:
                    _gather(work, band, queries)
                    _attend_in(
                        work,
                        band,
                        segment,
                        queries,
                        scores,
                        _results_of(work, band, segment, segments, width),
                    )
            first, last = proceed(worker)

    first, last = begin(worker, bands)
    while first < last:
        for item in range(first, last):
            band = _band_at(work, item)
            totals[: band.queries, _TOTAL] = 0
            if not is_split:
                _gather(work, band, queries)
            for segment in range(band.begin // SEGMENT, (band.end - 1) // SEGMENT + 1):
                if not is_split:
                    _attend_in(work, band, segment, queries, scores, own)
                _combine(
                    work, band, totals, _results_of(work, band, segment, segments, width) if is_split else own
                )
            for query in range(band.queries):
                target = _head_of(work.out, work, band, query)
                for i in range(len(target)):
                    target[i] = totals[query, i]
        first, last = proceed(worker)


@inner_kernel
def attend(worker: Worker, work: Attention) -> None:
    height, beyond = work.bands[:, 2].max(), 0
    for row in range(len(work.places)):
        beyond = max(beyond, work.places[row] - work.positions[row])
    # A line more than a whole number of blocks, or the rows could fight over the same cache sets.
    scores = np.empty((ROWS, SEGMENT + -(-beyond // BLOCK) * BLOCK + 16), f32)
    results = np.empty((2, height, -(-work.head_dim // PANEL) * PANEL + RESULT_TAIL), f32)
    _attend_with(worker, work, (np.empty((height, work.head_dim), f32), scores, results[0], results[1]))
