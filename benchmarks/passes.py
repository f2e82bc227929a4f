"""One pass of a GGUF model on one core, beside llama.cpp: python -m benchmarks.passes MODEL.gguf"""

import argparse
import contextlib
import os
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import host
from benchmarks.ik_llama import ik_llama
from benchmarks.llama_library import LlamaCpp
from benchmarks.workload import print_table, spread
from inference.engines.cpu.quantised import isa
from inference.engines.interface import BLOCK, Chunk
from inference.engines.memory import parameters
from inference.loading import load_engine
from inference.models.gguf.weights import GgufWeights
from inference.models.sources.resolve import weights_path
from inference.models.weights import EMBEDDING, HEAD
from inference.pair import check_pair
from inference.spec import StageSpec

# Rows, and rows with logits: drafts want them all, and a prompt its last.
SIZES = (*((rows, rows) for rows in (1, 2, 3, 4, 5, 8, 16)), (64, 1), (256, 1))
LONGEST = 1024


def _seconds(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("model", help="a GGUF file")
    arguments.add_argument("--context", type=int, default=64, help="tokens before the pass")
    arguments.add_argument("--repeats", type=int, default=5)
    arguments.add_argument("--rows", type=int, nargs="+", help="only these sizes")
    given = arguments.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    spec, file = check_pair(StageSpec("lookup"), StageSpec(given.model)).verify, weights_path(given.model)
    assert spec.shape
    engine, peer, weights = load_engine(spec), LlamaCpp(file, given.context + LONGEST), GgufWeights(file)
    blocks = list(range((given.context + LONGEST) // BLOCK))
    weight_bytes = sum(weights.stored(name).nbytes for name in {HEAD, *weights.files} - {EMBEDDING})
    stream, (multiply, probe_products) = host.stream(), host.multiply(isa.available()[0])

    def ours(tokens: range, start: int, outputs: int) -> None:
        engine.forward([Chunk(list(tokens), start, blocks, outputs)])

    with contextlib.ExitStack() as stack:
        engines = {"Tandem": ours, "llama.cpp": peer.forward}
        try:
            engines["ik_llama.cpp"] = stack.enter_context(ik_llama(file, given.context + LONGEST))
        except RuntimeError as error:
            print(f"ik_llama.cpp is left out. {error}")
        for forward in engines.values():
            forward(range(given.context), 0, 1)

        table, bandwidths, peaks = [], [], []
        for rows, outputs in (size for size in SIZES if not given.rows or size[0] in given.rows):
            # The host's speed drifts, so every ratio is between neighbouring runs.
            passes = [partial(forward, range(rows), given.context, outputs) for forward in engines.values()]
            products = rows * parameters(spec.shape, 0) + outputs * spec.shape.hidden * spec.width
            turns = []
            for _ in range(given.repeats if rows < 64 else -(-given.repeats // 2)):
                bandwidths.append(host.STREAM_BYTES / _seconds(stream))
                turns.append(list(map(_seconds, passes)))
                peaks.append(probe_products / _seconds(multiply))
            times = np.array(turns).T
            milliseconds = [f"{1000 * np.median(own):.0f}" for own in times]
            ratios = [spread(theirs / times[0], 2) for theirs in times[1:]]
            shares = (
                weight_bytes / times[0] / bandwidths[-len(turns) :],
                products / times[0] / peaks[-len(turns) :],
            )
            table.append([rows, outputs, *milliseconds, *ratios, *(f"{np.median(s):.0%}" for s in shares)])

    print(f"{file.name}: {engine.description}")
    print(f"One core reads {statistics.median(bandwidths) / 1e9:.1f} GB/s", end=", ")
    print(f"or does {statistics.median(peaks) / 1e9:.0f} G multiply-adds of bytes a second.\n")
    headings = [*(f"{name}, ms" for name in engines), *(f"ratio to {name}" for name in list(engines)[1:])]
    print_table(["rows", "with logits", *headings, "of bandwidth", "of peak"], table)


if __name__ == "__main__":
    main()
