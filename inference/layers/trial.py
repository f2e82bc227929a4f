"""The trial pass, on which a worker is timed and its results are compared with the verifier's own."""

import math
import random
import time
from dataclasses import replace

import numpy as np

from inference.engines.batch import Batch
from inference.engines.interface import BLOCK, Chunk, Engine
from inference.models.network.network import Network
from inference.models.network.slices import total_width

DIFFERENT_BITS = "its results are not the same bits as the server's own"
_TIMING_S = 0.3


def trial_chunk(width: int, context: int) -> Chunk:
    """Returns the start of a sequence of random tokens, whose KV goes in an engine's first block."""
    return Chunk(random.Random(0).choices(range(width), k=min(BLOCK, context)), 0, [0], 0)


def time_trial(engine: Engine, network: Network, width: int) -> float:
    """Returns the least time that the trial pass takes. The first pass also compiles the kernels.

    The time is this thread's processor time, which other programs that are starting up do not add to.
    """
    chunk = trial_chunk(width, engine.capacity.context)
    received = np.ones((len(chunk.tokens), total_width(network.received)), np.float32)
    batch = replace(Batch.of([chunk]), received=received)
    engine.forward(batch)
    least_s = math.inf
    deadline = time.monotonic() + _TIMING_S
    while least_s == math.inf or time.monotonic() < deadline:
        began = time.thread_time()
        engine.forward(batch)
        least_s = min(least_s, time.thread_time() - began)
    return least_s
