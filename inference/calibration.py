"""Times a few passes at start-up, so that the planner's first decisions rest on this machine."""

import time

from inference.engine import Chunk, Engine
from protocol import Pass

ROWS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 48)


def calibrate(engine: Engine, seconds: float = 2.0) -> list[tuple[Pass, float]]:
    """Scribbles on KV blocks, so it must run before any is in use."""
    capacity = engine.capacity
    far = max(min(capacity.context, 1024) - 8, 0)
    shapes = [(rows, min(rows, 8), 0) for rows in ROWS] + [(24, 24, 0), (1, 1, far), (8, 8, far)]
    best = {shape: float("inf") for shape in shapes if shape[0] + shape[2] <= capacity.context}

    def run(rows: int, outputs: int, start: int) -> float:
        blocks = list(range(-(-(start + rows) // capacity.block_size)))
        began = time.perf_counter()
        engine.forward([Chunk([0] * rows, start, blocks, outputs)])
        return time.perf_counter() - began

    run(1, 1, 0)  # compiles, and maps the weights in
    deadline = time.perf_counter() + seconds
    for sweep in range(5):  # in sweeps, so that a burst of other work can't spoil one size throughout
        for shape in best:
            if sweep == 0 or (sweep == 1 and shape[0] <= 8) or time.perf_counter() < deadline:
                best[shape] = min(best[shape], run(*shape))
    return [
        (Pass(rows, outputs, start + rows, rows * (start + rows)), taken)
        for (rows, outputs, start), taken in best.items()
    ]
