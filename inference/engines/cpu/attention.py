"""Paged attention on the CPU. Both of its matrix products run on the micro-kernel in tile.py.

A *query* is one head of one row. The heads of a GQA group share their keys and values, and so do the rows of
a sequence. A *band* is up to BAND queries that share KV, like a query block in FlashAttention. It goes
through the context one *segment* at a time, in *tiles* of up to ROWS queries. The first tile reads the
segment's KV from memory, and the others find it in the CPU's cache.

Each segment gives a query a softmax of its own, with its largest score m and its sum l = Σ exp(s − m), as a
partition does in vLLM's PagedAttention V2. Two such results are merged with the weights l exp(m − the larger
m). Segments have fixed bounds and are merged in order, so the bits are the same whether one thread computes
them all or several threads share them.

A token's *KV index* is where its KV lies in its sequence. That is its position, unless the token is a fork.
"""

from typing import NamedTuple

import numpy as np

from inference.engines.cpu.elementwise import softmax
from inference.engines.cpu.int8_kv import rotate
from inference.engines.cpu.thread_pool import Worker, begin_step, claim_next
from inference.engines.cpu.tile import PANEL, ROWS, paged_tile
from inference.engines.interface import BLOCK
from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import borrowed, exp, fma

SEGMENT = 512  # tokens of context
BAND = 96  # the most queries in a band
# A query's result is its weighted sum of values, padded to whole panels, and then one more cache line of
# floats. That line ends with m and l.
RESULT_TAIL = 16
_MAX_SCORE, _EXP_SUM = -2, -1


class Attention(NamedTuple):
    """The arguments of one layer's attention."""

    queries: Array  # [row, head × head_dim]
    out: Array  # [row, head × head_dim]
    keys: Array  # [block, layer × kv head × head_dim, BLOCK]
    values: Array  # [block, layer × kv head × panel, BLOCK, PANEL]
    scales: Array  # [block, layer × kv head, key or value, BLOCK]; empty unless the KV is int8
    positions: Array  # [row]
    kv_indices: Array  # [row]
    tables: Array  # [sequence, block]
    # [band, (sequence, first query, queries)], where query = row × group + head in its group.
    bands: Array
    # [kv head, segment, query, result], flat; empty unless the threads share out the segments.
    results: Array
    kv_heads: int
    head_dim: int
    group: int  # query heads for each KV head
    key_row: int  # where the layer starts in `keys`
    value_panel: int  # where the layer starts in `values`
    scale_row: int  # where the layer starts in `scales`
    window: int
    scale: np.float32


class _Span(NamedTuple):
    """A band or a tile: consecutive queries, and the range of KV indices that any of them attends to."""

    sequence: int
    kv_head: int
    first: int
    queries: int
    begin: int  # always the start of a KV block
    end: int


@kernel
def _band_at(work: Attention, item: int) -> _Span:
    """Returns the band of a work item. Items are numbered [kv head, band]."""
    kv_head, index = divmod(item, len(work.bands))
    sequence, first, queries = work.bands[index]
    positions = work.positions[first // work.group : (first + queries - 1) // work.group + 1]
    earliest = max(positions.min() + 1 - work.window, 0)
    return _Span(sequence, kv_head, first, queries, earliest // BLOCK * BLOCK, positions.max() + 1)


@kernel
def _tile_of(work: Attention, band: _Span, first: int, queries: int, segment: int) -> _Span:
    """Returns the span of some of a band's queries within one segment.

    A fork's own key lies past its position, so the span may end past the segment.
    """
    start = segment * SEGMENT
    stop = (segment + 1) * SEGMENT
    end = 0
    for row in range(first // work.group, (first + queries - 1) // work.group + 1):
        if work.positions[row] >= start:
            end = max(end, stop if work.positions[row] >= stop else work.kv_indices[row] + 1)
    return _Span(band.sequence, band.kv_head, first, queries, max(band.begin, start), end)


@kernel
def _head_of(rows: Array, work: Attention, span: _Span, query: int) -> Array:
    """Returns a query's slice of `rows`, which is `work.queries` or `work.out`."""
    row, member = divmod(span.first + query, work.group)
    start = (span.kv_head * work.group + member) * work.head_dim
    part: Array = rows[row, start : start + work.head_dim]
    return part


@kernel
def _block_at(work: Attention, span: _Span, kv_index: int) -> tuple[int, int]:
    """Returns the block that holds a KV index, and the distance in blocks to the sequence's next block."""
    table = work.tables[span.sequence]
    block = table[kv_index // BLOCK]
    return block, table[min(kv_index // BLOCK + 1, len(table) - 1)] - block


@kernel
def _apply_int8_scales(work: Attention, tile: _Span, scores: Array, of_values: int) -> None:
    """Multiplies the scores by their tokens' key scales, or value scales. Does nothing unless KV is int8."""
    for kv_index in range(tile.begin, tile.end if work.scales.size else 0, BLOCK):
        scales = work.scales[_block_at(work, tile, kv_index)[0], work.scale_row + tile.kv_head, of_values]
        for query in range(tile.queries):
            block_scores = scores[query, kv_index - tile.begin :]
            for i in range(BLOCK):
                block_scores[i] *= scales[i]


@kernel
def _score_keys(work: Attention, tile: _Span, queries: Array, scores: Array) -> None:
    """Computes scores[query, kv_index − tile.begin] = query · key."""
    head_dim = queries.shape[1]
    stride = scores.shape[1]
    for query in range(tile.queries):
        scores[query, : -(-tile.end // BLOCK) * BLOCK - tile.begin] = 0
    block_size = work.keys.size // len(work.keys)
    key_row = work.key_row + tile.kv_head * head_dim
    for kv_index in range(tile.begin, tile.end, PANEL):
        block, to_next = _block_at(work, tile, kv_index)
        keys = work.keys[block, key_row, kv_index % BLOCK :]
        target = scores[0, kv_index - tile.begin :]
        paged_tile(
            tile.queries, queries, head_dim, keys, BLOCK, head_dim, to_next * block_size, target, stride
        )


@kernel
def _masked_softmax(work: Attention, tile: _Span, scores: Array, results: Array) -> None:
    """Turns scores into attention weights, in place. A token that a query may not see gets a weight of 0."""
    size = tile.end - tile.begin
    stop = SEGMENT - tile.begin % SEGMENT
    for query in range(tile.queries):
        row = (tile.first + query) // work.group
        weights = scores[query]
        result = results[query]
        # These two count from the start of the tile's span.
        position, kv_index = work.positions[row] - tile.begin, work.kv_indices[row] - tile.begin
        first, last = max(position + 1 - work.window, 0), min(position + 1, stop)
        if first >= last:
            weights[:size] = 0
            continue
        # A fork's own score is moved to its position for the softmax, so that the sum has the same bits as if
        # the token were not a fork.
        is_fork = position < stop and kv_index != position
        if is_fork:
            weights[position] = weights[kv_index]
        result[_MAX_SCORE], result[_EXP_SUM] = softmax(weights[first:last], work.scale)
        weights[:first] = 0
        weights[last:size] = 0
        if is_fork:
            weights[kv_index], weights[position] = weights[position], 0


@kernel
def _sum_values(work: Attention, tile: _Span, weights: Array, results: Array) -> None:
    """Computes results[query] += Σ weight × value."""
    width = results.shape[1]
    stride = weights.shape[1]
    block_size = work.values.size // len(work.values)
    panels = (width - RESULT_TAIL) // PANEL
    for kv_index in range(tile.begin, tile.end, BLOCK):
        block, to_next = _block_at(work, tile, kv_index)
        values = work.values[block, work.value_panel + tile.kv_head * panels :]
        ahead = to_next * block_size
        block_weights = weights[0, kv_index - tile.begin :]
        depth = min(BLOCK, tile.end - kv_index)
        for panel in range(panels):
            total = results[0, panel * PANEL :]
            paged_tile(tile.queries, block_weights, stride, values[panel], PANEL, depth, ahead, total, width)


@kernel
def _gather_queries(work: Attention, band: _Span, queries: Array) -> None:
    """Copies a band's queries into one dense array. For int8 KV, also rotates them as the keys were."""
    for query in range(band.queries):
        source, target = _head_of(work.queries, work, band, query), queries[query]
        for i in range(len(target)):
            target[i] = source[i]
        if work.scales.size:
            rotate(target)


@kernel
def _attend_to_segment(
    work: Attention, band: _Span, segment: int, queries: Array, scores: Array, results: Array
) -> None:
    """Computes the result of each of a band's queries over one segment, tile by tile."""
    results[: band.queries] = 0
    tiles = -(-band.queries // ROWS)
    for index in range(tiles):
        first, last = band.queries * index // tiles, band.queries * (index + 1) // tiles
        tile = _tile_of(work, band, band.first + first, last - first, segment)
        if tile.begin < tile.end:
            _score_keys(work, tile, queries[first:], scores)
            _apply_int8_scales(work, tile, scores, np.int64(0))
            _masked_softmax(work, tile, scores, results[first:])
            _apply_int8_scales(work, tile, scores, np.int64(1))
            _sum_values(work, tile, scores, results[first:])


@kernel
def _merge_results(work: Attention, band: _Span, totals: Array, results: Array) -> None:
    """Merges a segment's results into `totals`, which has those of the earlier segments."""
    for query in range(band.queries):
        total = totals[query]
        result = results[query]
        if result[_EXP_SUM] == 0:
            continue
        if total[_EXP_SUM] == 0:
            for i in range(len(total)):
                total[i] = result[i]
            continue
        max_score = max(total[_MAX_SCORE], result[_MAX_SCORE])
        earlier_sum = total[_EXP_SUM] * exp((total[_MAX_SCORE] - max_score) * work.scale)
        segment_sum = result[_EXP_SUM] * exp((result[_MAX_SCORE] - max_score) * work.scale)
        share = segment_sum / (earlier_sum + segment_sum)
        for i in range(work.head_dim):
            total[i] = fma(share, result[i] - total[i], total[i])
        total[_MAX_SCORE], total[_EXP_SUM] = max_score, earlier_sum + segment_sum


@kernel
def _results_of(work: Attention, band: _Span, segment: int, segments: int, width: int) -> Array:
    """Returns a band's slice of `work.results` for one segment."""
    first = ((band.kv_head * segments + segment) * len(work.positions) * work.group + band.first) * width
    return work.results[first : first + band.queries * width].reshape(band.queries, width)


@kernel
def _attend_with(worker: Worker, work: Attention, scratch: tuple[Array, Array, Array, Array]) -> None:
    """Runs attention in one step of the thread pool, or in two if the threads share out the segments.

    In that case the first step computes each band's segments, and the second only merges them.
    """
    queries, scores, local_results, totals = borrowed(scratch)
    bands = work.kv_heads * len(work.bands)
    width = local_results.shape[1]
    is_split = len(work.results) > 0
    segments = work.positions.max() // SEGMENT + 1
    if is_split:
        first, last = begin_step(worker, bands * segments)
        while first < last:
            for item in range(first, last):
                band = _band_at(work, item // segments)
                segment = item % segments
                if band.begin // SEGMENT <= segment <= (band.end - 1) // SEGMENT:
                    _gather_queries(work, band, queries)
                    results = _results_of(work, band, segment, segments, width)
                    _attend_to_segment(work, band, segment, queries, scores, results)
            first, last = claim_next(worker)

    first, last = begin_step(worker, bands)
    while first < last:
        for item in range(first, last):
            band = _band_at(work, item)
            totals[: band.queries, _EXP_SUM] = 0
            if not is_split:
                _gather_queries(work, band, queries)
            for segment in range(band.begin // SEGMENT, (band.end - 1) // SEGMENT + 1):
                if not is_split:
                    _attend_to_segment(work, band, segment, queries, scores, local_results)
                results = _results_of(work, band, segment, segments, width) if is_split else local_results
                _merge_results(work, band, totals, results)
            for query in range(band.queries):
                target = _head_of(work.out, work, band, query)
                for i in range(len(target)):
                    target[i] = totals[query, i]
        first, last = claim_next(worker)


@kernel
def attend(worker: Worker, work: Attention) -> None:
    """Runs one layer's attention, with scratch arrays that belong to this thread."""
    height = work.bands[:, 2].max()
    fork_distance = 0
    for row in range(len(work.kv_indices)):
        fork_distance = max(fork_distance, work.kv_indices[row] - work.positions[row])
    # A row is one cache line longer than a whole number of blocks, so that rows fall in different cache sets.
    scores = np.empty((ROWS, SEGMENT + -(-fork_distance // BLOCK) * BLOCK + 16), f32)
    results = np.empty((2, height, -(-work.head_dim // PANEL) * PANEL + RESULT_TAIL), f32)
    _attend_with(worker, work, (np.empty((height, work.head_dim), f32), scores, results[0], results[1]))
