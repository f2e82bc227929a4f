"""One forward pass of demo on one thread, beside transformers in fp32: python -m benchmarks.passes"""

import statistics
import time
from collections.abc import Callable
from functools import partial

import torch
from transformers import AutoModelForCausalLM

from benchmarks.workload import print_table
from inference.engine import Chunk
from inference.loading import load_engine
from inference.models.locate import locate
from inference.pair import StageSpec, check_pair

SIZES, CONTEXT = (1, 2, 3, 5, 8, 16, 64), 64


@torch.inference_mode()
def main() -> None:
    engine = load_engine(check_pair(StageSpec("lookup"), StageSpec("demo")).verify)
    model = AutoModelForCausalLM.from_pretrained(locate("demo"), dtype=torch.float32)
    cache = model(torch.arange(CONTEXT)[None]).past_key_values

    def ours(size: int) -> None:
        engine.forward([Chunk(list(range(size)), CONTEXT, [0, 1, 2, 3], size)])

    def theirs(size: int) -> None:
        model(torch.arange(size)[None], past_key_values=cache)
        cache.crop(-size)

    def seconds(run: Callable[[], None]) -> float:
        run()  # so that no size is timed on the caches that another left
        began = time.perf_counter()
        run()
        return time.perf_counter() - began

    runs = {
        (name, size): partial(run, size)
        for name, run in (("Tandem", ours), ("transformers", theirs))
        for size in SIZES
    }
    sweeps = [{key: seconds(run) for key, run in runs.items()} for _ in range(9)]
    ms = {key: 1000 * statistics.median(sweep[key] for sweep in sweeps) for key in runs}
    print_table(
        ["tokens in the pass", *SIZES],
        [[f"{n}, ms", *(f"{ms[n, s]:.1f}" for s in SIZES)] for n in ("Tandem", "transformers")],
    )
    print(f"5 tokens cost {ms['Tandem', 5] / ms['Tandem', 1]:.2f} single-token passes.")
    print(f"A single-token pass is {ms['transformers', 1] / ms['Tandem', 1]:.1f}× as fast as transformers.")


if __name__ == "__main__":
    main()
