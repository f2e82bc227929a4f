"""Checks an engine on its real device: however tokens are paged or batched, the logits must agree.

Kernels round differently, by an amount that depends on the model and the precision. So each difference is
measured against the difference that a wrong history makes, which is what a fault in paging would cause.
"""

import numpy as np

from inference.engines.batch import Batch
from inference.engines.device import DeviceEngine
from inference.engines.interface import Chunk, Engine
from inference.engines.recurrence import Recurrence
from inference.sampler.metadata import SamplingMetadata

LARGEST_ERROR = 0.2  # as a fraction of the error that a wrong history causes
_CHECKED = 8  # the logits of this many tokens at the end of a history are compared
_BLOCKS = 3  # the length of a history, in blocks
_COMMON_TOKENS = 1000


def check_engine(engine: Engine, width: int) -> dict[str, float]:
    """Returns each check's relative error, by its name. It overwrites KV, so no block may be in use."""
    block_size = engine.capacity.block_size
    length = min(_BLOCKS * block_size, engine.capacity.context)
    if engine.capacity.blocks < 2 * _BLOCKS:
        raise ValueError(
            f"The KV budget holds {engine.capacity.blocks} blocks, and the checks need {2 * _BLOCKS}."
        )
    rng = np.random.default_rng(0)
    tokens, other_tokens = rng.integers(min(width, _COMMON_TOKENS), size=(2, length)).tolist()
    start = length - _CHECKED
    straight, scattered, spare = [0, 1, 2], [5, 0, 3], [4, 2, 1]  # block tables

    def in_one_pass(history: list[int]) -> np.ndarray:
        return engine.forward([Chunk(history, 0, straight, _CHECKED)])

    def last_chunk(history: list[int] = tokens) -> Chunk:
        """Returns the chunk of a history's last tokens. It leaves any recurrent state unchanged."""
        return Chunk(
            history[start:], start, scattered, _CHECKED, recurrence=Recurrence(0, held=start, settled=start)
        )

    expected = in_one_pass(tokens)
    wrong = in_one_pass(other_tokens[:start] + tokens[start:])
    results = {}
    for begin, end in ((0, block_size // 3), (block_size // 3, start)):
        engine.forward([Chunk(tokens[begin:end], begin, scattered, 0)])
    results["paged against unpaged"] = engine.forward([last_chunk()])
    engine.forward([last_chunk(other_tokens)])
    results["after a rejected draft"] = engine.forward([last_chunk()])
    if engine.capacity.sequences != 1:
        neighbour = Chunk(other_tokens, 0, spare, 1, recurrence=Recurrence(1, held=0, settled=length))
        results["batched against alone"] = engine.forward([neighbour, last_chunk()])[1:]

    scale = float(np.abs(wrong - expected).mean())
    errors = {name: float(np.abs(logits - expected).mean()) / scale for name, logits in results.items()}
    if isinstance(engine, DeviceEngine):
        chosen = engine.decide(Batch.of([last_chunk()], block_size), SamplingMetadata.greedy(_CHECKED)).tokens
        shortfall = expected.max(1) - expected[range(_CHECKED), chosen]
        errors["the device's choice of token"] = float(shortfall.mean()) / scale
    return errors
