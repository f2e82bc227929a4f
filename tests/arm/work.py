"""What the emulated ARM machine does. It has only a guest's packages."""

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
    """The engine's description; then the logits in one pass, and again in pieces on three threads."""
    cpu_engine._LEAST_SHARED = 0  # so that even this small a model is shared out
    table = list(range(1, 2 + len(tokens) // BLOCK))
    engine = load_engine(spec)
    whole = engine.forward([Chunk(tokens, 0, table, len(tokens))])
    engine, pieces = load_engine(replace(spec, threads=3)), []
    for piece in np.split(np.array(tokens), [1, 6, 8, 41, len(tokens) - 1]):
        chunks = [Chunk([1, 2], 0, [0], 0), Chunk(piece.tolist(), len(pieces), table, len(piece))]
        pieces += list(engine.forward(chunks))
    return engine.description, whole, np.array(pieces)


def greedy(spec, prompt, count):
    """With drafts by lookup."""
    rig = Rig(Drafter(None), Verifier(runner_for(load_engine(spec))), length=3)
    return rig.generate([prompt], count)[0]


if __name__ == "__main__":
    name, arguments = pickle.load(sys.stdin.buffer)
    pickle.dump(globals()[name](*arguments), sys.stdout.buffer)
