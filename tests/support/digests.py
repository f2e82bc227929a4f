"""Digests of what the tuned path computes, which no CPU may change. This needs only a guest's packages.

As a program, it reads pickled specs by name from stdin, and writes the pickled result of `digests` to stdout.
"""

import hashlib
import pickle
import sys
from unittest.mock import patch

import numpy as np
from gguf import GGMLQuantizationType as Type

from inference.engines.cpu import amx, elementwise
from inference.engines.cpu.attention import SEGMENT
from inference.engines.cpu.quantised import isa
from inference.engines.cpu.quantised.rounding import rounded
from inference.engines.interface import BLOCK, Chunk
from inference.loading import load_engine
from inference.models.gguf.blocks import TYPES
from inference.models.network.steps import Activation, Rope
from inference.sampler.host_sampler import decide
from inference.sampler.metadata import SamplingMetadata
from tests.support.instruction_sets import runnable


def _digest(*arrays):
    assert all(np.isfinite(array).all() and np.any(array) for array in arrays)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


def noise(*shape, seed=0):
    """Returns floats of mean 0 and deviation 1. They are made from integers, so every CPU gets the same.

    A uniform number between −1 and 1 has the variance 1/3, so the sum of three has the variance 1.
    """
    integers = np.random.default_rng(seed).integers(-(2**22), 2**22, (3, *shape))
    return integers.sum(0).astype(np.float32) / 2**22


def _sampled(logits):
    """Returns the tokens that are drawn from the logits, and the log-probabilities that come with them."""
    metadata = SamplingMetadata.greedy(len(logits))
    for name, value in {"top_logprobs": 5, "temperature": 0.8, "top_p": 0.9}.items():
        metadata.rows[name] = value
    metadata.rows["noise_key"] = np.arange(len(logits))
    tokens, scores = decide(logits.copy(), metadata)
    return tokens, np.array([[own, *np.ravel(top)] for own, top in scores.values()])


def _row_kernels():
    """Yields digests of the kernels that can run without a model, and so are quick to compile."""
    for length in (7, 64, 1001):
        x, y = 3 * noise(2, 20, length)
        norms, softmaxes, capped = np.empty_like(x), x.copy(), x.copy()
        activated = np.empty((len(Activation), *x.shape), np.float32)
        for row in range(len(x)):
            elementwise.normalise(x[row], y[row], 1e-6, norms[row])
            elementwise.softmax(softmaxes[row], np.float32(0.7))
            elementwise.soft_cap(capped[row], np.float32(3))
            for out, activation in zip(activated, Activation, strict=True):
                elementwise.activate(int(activation), x[row], y[row], out[row])
        yield f"norms of {length}", _digest(norms)
        yield f"softmaxes of {length}", _digest(softmaxes)
        yield f"activations of {length}", _digest(activated, capped)
        yield f"sampling from {length}", _digest(*_sampled(x))
    rope = Rope(tuple(1 / (1 + index**3) for index in range(37)), scale=1.1)
    yield "rotation", _digest(*rope.rotation(np.arange(0, 2**18, 97)))
    for kind in (Type.Q4_0, Type.Q8_0, Type.Q4_K, Type.Q6_K):
        encoding, _ = TYPES[kind]
        blocks = rounded(noise(2**17).reshape(-1, encoding.group), encoding)
        yield f"rounding to {kind.name}", _digest(*(part for part in blocks if part is not None))


def _without_panels(memory):
    """Turns [..., panel, line, column in the panel] into [line, column], and drops the panels' padding."""
    lines = np.moveaxis(memory, -2, 0).reshape(memory.shape[-2], -1)
    return lines[:, lines.any(0)]


def _model(engine):
    """Yields digests of a prompt, of a chunk that crosses into the next segment, and of one more token."""
    tokens = np.random.default_rng(0).integers(0, 256, SEGMENT + 8).tolist()
    blocks = list(range(-(-len(tokens) // BLOCK)))
    cut = SEGMENT - 9
    last = len(tokens) - 1
    chunks = (
        Chunk(tokens[:cut], 0, blocks, 3),
        Chunk(tokens[cut:last], cut, blocks, last - cut),
        Chunk(tokens[last:], last, blocks, 1),
    )
    logits = np.concatenate([engine.forward([chunk]) for chunk in chunks])
    keys, values, scales = map(np.array, zip(*map(engine.block_memory, blocks), strict=True))
    yield "logits", _digest(logits)
    yield "log-probabilities", _digest(*_sampled(logits))
    yield "KV", _digest(keys, _without_panels(values), *[scales][: scales.size])
    if engine.shape.network.recurrent:
        states, tapes = engine.state_memory(0)
        yield "recurrent state", _digest(_without_panels(states), tapes)


def _load(spec, instruction_set):
    """Loads an engine that uses this instruction set for any quantised weights, and does not use AMX."""
    with (
        runnable(instruction_set) as chosen,
        patch.object(isa, "available", return_value=[chosen]),
        patch.object(amx, "available", return_value=False),
    ):
        engine = load_engine(spec)
    assert "tuned" in engine.description
    return engine


def digests(specs, instruction_sets=None):
    """Returns the digests of these models, or of the row kernels if there are none, as {name: {way: digest}}.

    A quantised model runs once for each of the instruction sets, which by default are those that the CPU has.
    Their names are its ways. Everything else has the one way "floats".
    """
    if not specs:
        return {name: {"floats": digest} for name, digest in _row_kernels()}
    found = {}
    for name, spec in specs.items():
        for instruction_set in instruction_sets or isa.available():
            engine = _load(spec, instruction_set)
            way = instruction_set.name if instruction_set.name in engine.description else "floats"
            for part, digest in _model(engine):
                found.setdefault(f"{name}: {part}", {})[way] = digest
            if way == "floats":
                break
    return found


def main(instruction_sets=None):
    pickle.dump(digests(pickle.load(sys.stdin.buffer), instruction_sets), sys.stdout.buffer)


if __name__ == "__main__":
    main()
