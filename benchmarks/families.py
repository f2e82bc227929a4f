"""Passes with experts and with recurrent layers, on one core, beside llama.cpp: python -m benchmarks.families

The models are synthetic: about 1 GB of random Q4_K weights in layers of real sizes, and a tiny vocabulary.
"""

import argparse
import os
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from benchmarks.llama_library import LlamaCpp
from benchmarks.workload import print_table, spread
from inference.engines.interface import BLOCK, Chunk, Engine
from inference.engines.recurrence import Recurrence
from inference.loading import load_engine
from inference.models.families.registry import network_of
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.support.families import family_gguf
from tests.support.models import WIDTH

MODELS = {
    "experts: 3 layers of Qwen3-30B-A3B": ("qwen3_moe", {
        "num_hidden_layers": 3, "hidden_size": 2048, "num_attention_heads": 32, "num_key_value_heads": 4,
        "head_dim": 128, "num_experts": 128, "num_experts_per_tok": 8, "moe_intermediate_size": 768,
    }),
    "recurrent: 16 layers of Qwen3.5-4B": ("qwen3_5_text", {
        "num_hidden_layers": 16, "hidden_size": 2560, "intermediate_size": 9216, "num_attention_heads": 16,
        "num_key_value_heads": 4, "head_dim": 256, "linear_num_key_heads": 16, "linear_num_value_heads": 32,
    }),
}  # fmt: skip
SHORT, LONG, LONGEST = 256, 2560, 4096  # tokens of context
DRAFTED_ROWS, KV_ITEMSIZE = 5, 2


def _write(file: Path, kind: str, sizes: dict[str, int]) -> None:
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, vocab_size=WIDTH, **sizes))
    family_gguf(file, model, lambda name, _: "Q6_K" if "v_proj" in name or "lm_head" in name else "Q4_K")


def _seconds(run: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    run(*arguments)
    return time.perf_counter() - began


class _Sequence:
    """Goes on from pass to pass, as llama.cpp can't take a recurrent state back."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._rng = engine, random.Random(0)
        self.length = self._held = 0

    def tokens(self, rows: int) -> list[int]:
        return self._rng.choices(range(WIDTH), k=rows)

    def forward(self, tokens: list[int], outputs: int, settles: bool = False) -> None:
        """Unless it `settles` them, the next pass replays its tokens, as it would a draft's."""
        start, self.length = self.length, self.length + len(tokens)
        recurrence = Recurrence(0, self._held, self.length if settles else start)
        self._engine.forward(
            [Chunk(tokens, start, list(range(-(-self.length // BLOCK))), outputs, (), recurrence)]
        )
        self._held = recurrence.settled

    def read_up_to(self, length: int) -> None:
        while self.length < length:
            self.forward(self.tokens(SHORT), 1, settles=True)


def _speeds(engine: Engine, file: Path, repeats: int) -> list[str]:
    """The host's speed drifts, so every ratio is between neighbouring runs."""
    ours, peer, cells = _Sequence(engine), LlamaCpp(file, LONGEST), []
    ours.forward(prompt := ours.tokens(64), 1, settles=True)
    peer.forward(prompt, 0, 1)
    for rows in (1, DRAFTED_ROWS):
        turns = []
        for _ in range(repeats):
            tokens, start = ours.tokens(rows), ours.length
            turns.append((_seconds(ours.forward, tokens, rows), _seconds(peer.forward, tokens, start, rows)))
        own, theirs = np.array(turns).T
        cells += [f"{1000 * np.median(own):.1f} / {1000 * np.median(theirs):.1f}", spread(theirs / own, 2)]
    return cells


def _rollback_share(engine: Engine, repeats: int) -> str:
    """A pass that first replays four accepted tokens, against one that has none to replay."""
    ours, ratios = _Sequence(engine), []
    for _ in range(repeats):
        ours.forward(ours.tokens(1), 1, settles=True)
        plain = _seconds(ours.forward, ours.tokens(DRAFTED_ROWS), DRAFTED_ROWS)
        ours.length -= 1
        ratios.append(_seconds(ours.forward, ours.tokens(DRAFTED_ROWS), DRAFTED_ROWS) / plain)
    return f"{np.median(ratios) - 1:.1%}"


def _growth_mb(engine: Engine) -> float:
    for _ in range(3):  # the allocator keeps a pass's scratch memory only after it has seen a few
        _Sequence(engine).read_up_to(SHORT)
    ours, sizes = _Sequence(engine), []
    for length in (SHORT, LONG):
        ours.read_up_to(length)
        sizes.append(psutil.Process().memory_info().rss)
    return (sizes[1] - sizes[0]) / 2**20


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--repeats", type=int, default=21)
    repeats, table = arguments.parse_args().repeats, []
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for name, (kind, sizes) in MODELS.items():
        with tempfile.TemporaryDirectory() as folder:
            _write(file := Path(folder) / "model.gguf", kind, sizes)
            spec = check_pair(StageSpec("lookup"), StageSpec(str(file))).verify
            assert spec.shape
            engine = load_engine(spec)
            kv_mb = (LONG - SHORT) * 2 * network_of(spec.shape).kv_width * KV_ITEMSIZE / 2**20
            growth = f"{_growth_mb(engine):.0f} / {kv_mb:.0f}"
            rollback = _rollback_share(engine, repeats) if engine.capacity.sequences else "none"
            table.append(
                [name, f"{file.stat().st_size / 1e9:.2f}", *_speeds(engine, file, repeats), rollback, growth]
            )
    speeds = [
        f"{rows} {what}"
        for rows in ("1 row,", f"{DRAFTED_ROWS} rows,")
        for what in ("ms: Tandem / llama.cpp", "ratio")
    ]
    print_table(["model", "GB", *speeds, "rolling back", "MB for 10× the context: memory / KV"], table)


if __name__ == "__main__":
    main()
