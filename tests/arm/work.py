"""The functions that run on the emulated ARM machine, which has only the packages that a guest needs."""

import pickle
import sys
from dataclasses import replace

import numpy as np

from inference.cache.recurrent import runner_for
from inference.drafter.drafter import Drafter
from inference.engines.cpu import engine as cpu_engine
from inference.engines.cpu.features import FEATURES
from inference.engines.interface import BLOCK, Chunk
from inference.loading import load_engine
from inference.verifier.verifier import Verifier
from tests.support.toys import Rig


def features():
    return FEATURES


def logits(spec, tokens):
    """Returns the engine's description, the logits from one pass, and those from chunks on three threads."""
    cpu_engine._MIN_PARALLEL_WORK = 0  # so that even this small a model uses all the threads
    block_table = list(range(1, 2 + len(tokens) // BLOCK))
    engine = load_engine(spec)
    whole = engine.forward([Chunk(tokens, 0, block_table, len(tokens))])
    engine = load_engine(replace(spec, threads=3))
    pieces = []
    for piece in np.split(np.array(tokens), [1, 6, 8, 41, len(tokens) - 1]):
        chunks = [Chunk([1, 2], 0, [0], 0), Chunk(piece.tolist(), len(pieces), block_table, len(piece))]
        pieces += list(engine.forward(chunks))
    return engine.description, whole, np.array(pieces)


def greedy(spec, prompt, count):
    """Returns `count` greedy tokens, generated with drafts by lookup."""
    rig = Rig(Drafter(None), Verifier(runner_for(load_engine(spec))), length=3)
    return rig.generate([prompt], count)[0]


if __name__ == "__main__":
    name, arguments = pickle.load(sys.stdin.buffer)
    pickle.dump(globals()[name](*arguments), sys.stdout.buffer)
