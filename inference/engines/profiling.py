"""Times a few passes and their sampling at start-up, for the planner's first decisions."""

import math
import random
import time
from itertools import combinations
from typing import NamedTuple

from inference.engines.batch import Batch
from inference.engines.device import answer
from inference.engines.interface import Chunk, Engine
from inference.models.sources.cache import cached_result
from inference.sampler.metadata import SamplingMetadata
from protocol.messages import PassSize

ROWS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 48)
_OPTIONAL_ROWS = (10, 12, 24)  # for a slow model these sizes are interpolated, and not timed
_SLOW_S = 0.1  # a model is slow if 8 rows take longer
_TOLERANCE = 1.08  # a size's time is settled once its two best times are within this ratio


class _Shape(NamedTuple):
    """The size of a pass that is timed."""

    rows: int
    outputs: int
    start: int  # tokens of context before the rows


def _plain(rows: int) -> _Shape:
    """Returns the shape of a pass with no context."""
    return _Shape(rows, min(rows, 8), 0)


def _lowest_chord(seconds: dict[int, float], rows: int) -> float:
    """Returns the lowest time at `rows` on any straight line from a smaller size's time to a larger one's."""
    chords = (
        seconds[fewer] + (seconds[more] - seconds[fewer]) * (rows - fewer) / (more - fewer)
        for fewer, more in combinations(sorted(seconds), 2)
        if fewer < rows < more
    )
    return min(chords, default=math.inf)


def _optimistic_times(times: dict[_Shape, list[float]]) -> dict[_Shape, float]:
    """Returns each shape's best time. An unsettled time is capped by interpolation between other sizes.

    It is safer to err low. The planner corrects a cost that is too low when it runs that size, but it would
    never try a size whose cost is too high.
    """
    best = {shape: min(taken) for shape, taken in times.items()}
    plain = {shape: shape.rows for shape in times if shape == _plain(shape.rows)}
    by_rows = {rows: best[shape] for shape, rows in plain.items()}
    for shape, rows in plain.items():
        if max(times[shape]) > _TOLERANCE * best[shape]:
            best[shape] = min(best[shape], _lowest_chord(by_rows, rows))
    return best


def calibrate(engine: Engine, seconds: float = 2.0, width: int = 1) -> list[tuple[PassSize, float]]:
    """Returns the times of passes of several sizes. It overwrites KV, so no block may be in use.

    Sizes are timed repeatedly for `seconds`, and unsettled ones for twice as long. A slow model's sizes are
    timed only once. Tokens are drawn from the first `width` ids. They must differ, or all rows would be
    routed to the same experts.
    """
    capacity = engine.capacity
    rng = random.Random(0)
    long_context = max(min(capacity.context, 1024) - 8, 0)
    shapes = [*map(_plain, ROWS), _Shape(48, 48, 0), _Shape(1, 1, long_context), _Shape(8, 8, long_context)]
    # Each shape keeps its two best times.
    times = {shape: [math.inf] * 2 for shape in shapes if shape.rows + shape.start <= capacity.context}

    def run(rows: int, outputs: int, start: int) -> float:
        blocks = list(range(-(-(start + rows) // capacity.block_size)))
        tokens = [rng.randrange(width) for _ in range(rows)]
        batch = Batch.of([Chunk(tokens, start, blocks, outputs)], capacity.block_size)
        began = time.perf_counter()
        answer(engine, batch, SamplingMetadata.greedy(outputs))
        return time.perf_counter() - began

    # These warm-up passes compile the kernels, and page the weights in.
    for rows in (1, min(2, capacity.context)):
        run(rows, rows, 0)
    began = time.perf_counter()
    # Each sweep times every size once, so that a burst of other work can't spoil all the times of one size.
    for sweep in range(5):
        for shape, (best, second) in list(times.items()):
            is_first_sweep = sweep == 0
            if is_first_sweep and shape.rows in _OPTIONAL_ROWS and times[_plain(8)][0] > _SLOW_S:
                del times[shape]
                continue
            unsettled = sweep < 2 or (sweep < 4 and second > _TOLERANCE * best)
            deadline = began + seconds * (2 if unsettled else 1)
            if is_first_sweep or time.perf_counter() < deadline:
                times[shape] = sorted([best, second, run(*shape)])[:2]
    return [
        (PassSize(rows, outputs, start + rows, rows * (start + rows)), taken)
        for (rows, outputs, start), taken in _optimistic_times(times).items()
    ]


def calibrate_once(engine: Engine, width: int) -> list[tuple[PassSize, float]]:
    """Returns `calibrate`'s times. They are cached on disk if the engine has an `identity` to key them by.

    The planner corrects cached times as it does fresh ones.
    """
    identity = getattr(engine, "identity", None)
    if not identity:
        return calibrate(engine, width=width)
    return cached_result("calibrations", identity, lambda: calibrate(engine, width=width))
