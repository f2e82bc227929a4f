"""Times a few passes at start-up, with their sampling, for the planner's first decisions."""

import math
import random
import time
from itertools import combinations

from inference.engines.batch import Batch
from inference.engines.device import answer
from inference.engines.interface import Chunk, Engine, Tuned
from inference.models.sources.cache import remembered
from inference.sampler.metadata import SamplingMetadata
from protocol.messages import PassSize

ROWS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 48)
_IN_BETWEEN = (10, 12, 24)  # sizes that a slow model leaves to interpolation
_SLOW_S = 0.1  # a model is slow if 8 rows take longer
_AGREEING = 1.08  # a size is settled once its two best times are this close

_Shape = tuple[int, int, int]  # rows, outputs, and tokens of context


def _plain(rows: int) -> _Shape:
    return rows, min(rows, 8), 0


def _lowest_chord(seconds: dict[int, float], rows: int) -> float:
    """The lowest that a line between a smaller size's time and a larger one's is at `rows`."""
    chords = (
        seconds[fewer] + (seconds[more] - seconds[fewer]) * (rows - fewer) / (more - fewer)
        for fewer, more in combinations(sorted(seconds), 2)
        if fewer < rows < more
    )
    return min(chords, default=math.inf)


def _hopeful(times: dict[_Shape, list[float]]) -> dict[_Shape, float]:
    """Each shape's best time. An unsettled size is taken to be no bump among the others.

    The planner corrects a cost that is too low, by running it. One that is too high it would never try.
    """
    best = {shape: min(taken) for shape, taken in times.items()}
    plain = {shape: shape[0] for shape in times if shape == _plain(shape[0])}
    by_rows = {rows: best[shape] for shape, rows in plain.items()}
    for shape, rows in plain.items():
        if max(times[shape]) > _AGREEING * best[shape]:
            best[shape] = min(best[shape], _lowest_chord(by_rows, rows))
    return best


def calibrate(engine: Engine, seconds: float = 2.0, width: int = 1) -> list[tuple[PassSize, float]]:
    """Scribbles on KV blocks, so it must run before any is in use.

    Sizes are timed again for `seconds`, and unsettled ones for twice that. A slow model's are timed once.
    Tokens are drawn from the first `width` ids. They must differ, or all rows would wake the same experts.
    """
    capacity, rng = engine.capacity, random.Random(0)
    far = max(min(capacity.context, 1024) - 8, 0)
    shapes = [*map(_plain, ROWS), (48, 48, 0), (1, 1, far), (8, 8, far)]
    times = {shape: [math.inf] * 2 for shape in shapes if shape[0] + shape[2] <= capacity.context}

    def run(rows: int, outputs: int, start: int) -> float:
        blocks = list(range(-(-(start + rows) // capacity.block_size)))
        tokens = [rng.randrange(width) for _ in range(rows)]
        batch = Batch.of([Chunk(tokens, start, blocks, outputs)], capacity.block_size)
        began = time.perf_counter()
        answer(engine, batch, SamplingMetadata.greedy(outputs))
        return time.perf_counter() - began

    for rows in (1, min(2, capacity.context)):  # compiles, and maps the weights in
        run(rows, rows, 0)
    began = time.perf_counter()
    for sweep in range(5):  # in sweeps, so that a burst of other work can't spoil one size throughout
        for shape, (best, second) in list(times.items()):
            if not sweep and shape[0] in _IN_BETWEEN and times[8, 8, 0][0] > _SLOW_S:
                del times[shape]
                continue
            unsettled = sweep < 2 or (sweep < 4 and second > _AGREEING * best)
            if not sweep or time.perf_counter() < began + seconds * (2 if unsettled else 1):
                times[shape] = sorted([best, second, run(*shape)])[:2]
    return [
        (PassSize(rows, outputs, start + rows, rows * (start + rows)), taken)
        for (rows, outputs, start), taken in _hopeful(times).items()
    ]


def calibrate_once(engine: Engine, width: int) -> list[tuple[PassSize, float]]:
    """The tuned engine's times are kept between starts. The planner corrects them as it does fresh ones."""
    if not isinstance(engine, Tuned):
        return calibrate(engine, width=width)
    return remembered("calibrations", engine.identity, lambda: calibrate(engine, width=width))
