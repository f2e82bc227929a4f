from collections.abc import Sequence

from inference.engines.batch import Batch, Rows
from inference.engines.interface import BLOCK, Chunk, Engine, capacity_for


def flatten(chunks: Sequence[Chunk]) -> Rows:
    return Batch.of(chunks).rows
