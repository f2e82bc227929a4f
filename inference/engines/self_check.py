"""The engine's contract, checked on its real device: however tokens are paged or batched, the logits agree.

Rounding differs between kernels, and by how much depends on the model and the precision. So each difference
is set against the one that a wrong history makes, which is what a fault in paging would cause.
"""

import numpy as np

from inference.engines.batch import Batch
from inference.engines.device import DeviceEngine
from inference.engines.interface import Chunk, Engine
from inference.engines.recurrence import Recurrence
from inference.sampler.metadata import SamplingMetadata

LARGEST_ERROR = 0.2  # of a wrong history's
_CHECKED = 8  # rows, at the end of a history
_BLOCKS = 3  # of a history
_COMMON_TOKENS = 1000


def check_engine(engine: Engine, width: int) -> dict[str, float]:
    """Each check's error. It overwrites KV, so no block may be in use."""
    size = engine.capacity.block_size
    length = min(_BLOCKS * size, engine.capacity.context)
    if engine.capacity.blocks < 2 * _BLOCKS:
        raise ValueError(
            f"The KV budget holds {engine.capacity.blocks} blocks, and the checks need {2 * _BLOCKS}."
        )
    tokens, others = np.random.default_rng(0).integers(min(width, _COMMON_TOKENS), size=(2, length)).tolist()
    start, straight, scattered, spare = length - _CHECKED, [0, 1, 2], [5, 0, 3], [4, 2, 1]

    def whole(history: list[int]) -> np.ndarray:
        return engine.forward([Chunk(history, 0, straight, _CHECKED)])

    def the_end(given: list[int] = tokens) -> Chunk:
        """It leaves any recurrent state where it was."""
        return Chunk(
            given[start:], start, scattered, _CHECKED, recurrence=Recurrence(0, held=start, settled=start)
        )

    expected, wrong = whole(tokens), whole(others[:start] + tokens[start:])
    found = {}
    for begin, end in ((0, size // 3), (size // 3, start)):
        engine.forward([Chunk(tokens[begin:end], begin, scattered, 0)])
    found["paged against unpaged"] = engine.forward([the_end()])
    engine.forward([the_end(others)])
    found["after a rejected draft"] = engine.forward([the_end()])
    if engine.capacity.sequences != 1:
        beside = Chunk(others, 0, spare, 1, recurrence=Recurrence(1, held=0, settled=length))
        found["batched against alone"] = engine.forward([beside, the_end()])[1:]

    scale = float(np.abs(wrong - expected).mean())
    errors = {name: float(np.abs(logits - expected).mean()) / scale for name, logits in found.items()}
    if isinstance(engine, DeviceEngine):
        chosen = engine.decide(Batch.of([the_end()], size), SamplingMetadata.greedy(_CHECKED)).tokens
        errors["the device's choice of token"] = (
            float((expected.max(1) - expected[range(_CHECKED), chosen]).mean()) / scale
        )
    return errors
