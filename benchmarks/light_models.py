"""What the host costs, over HTTP, against another checkout: python -m benchmarks.light_models FOLDER

The models are random and have one layer, so that passes are nearly free. The draft is the verifier itself.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count, islice
from pathlib import Path

import psutil

from benchmarks.contest import contest, speed
from benchmarks.loads import SAMPLED, Load, alone, throughput
from benchmarks.servers import Server, isolate, tandem
from benchmarks.workload import completions, print_table
from tests.support.models import EOS, byte_tokenizer, random_model, save

_TURNS, _IDLE_S = 3, 20
_SETTINGS = {"a perfect draft of 3": "speculation.length=3", "no drafts": "policy=autoregressive"}
# Clients, the tokens of each one's answer, and how it is sampled.
_LOADS = {"1 client": (1, 2000, {}), "64 greedy": (64, 500, {}), "64 sampled": (64, 500, SAMPLED)}


def _model(folder: Path, vocabulary: int) -> str:
    words = [f"Ġ{number:x}" for number in range(vocabulary - EOS - 1)]
    return save(random_model(num_hidden_layers=1, vocab_size=vocabulary), folder, byte_tokenizer(words))


def _turns(prompts: Iterator[str], clients: int, tokens: int, sampling: dict[str, float]) -> list[Load]:
    batches = (completions(islice(prompts, clients), tokens) for _ in range(_TURNS))
    return [partial(throughput, [body | sampling for body in bodies], clients) for bodies in batches]


def _cpu_s(server: Server) -> float:
    seconds, root = 0.0, psutil.Process(server.pid)
    for process in (root, *root.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            seconds += sum(process.cpu_times()[:2])
    return seconds


def _idle_shares(*servers: Server) -> list[str]:
    before = list(map(_cpu_s, servers))
    time.sleep(_IDLE_S)
    return [f"{(_cpu_s(server) - used) / _IDLE_S:.1%}" for server, used in zip(servers, before, strict=True)]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("other", type=Path, help="such as a release, unpacked with `git archive`")
    arguments.add_argument("--vocabulary", type=int, default=512)
    given, rows = arguments.parse_args(), []
    isolate()
    prompts = (f"Prompt number {number}." for number in count())
    with tempfile.TemporaryDirectory() as folder:
        model = _model(Path(folder), given.vocabulary)
        pair = f"verify.model={model}", f"draft.model={model}", "draft.dtype=float32"
        for name, setting in _SETTINGS.items():
            with tandem(*pair, setting) as ours, tandem(*pair, setting, checkout=given.other) as theirs:
                for server in (ours, theirs):
                    server.samples(completions(islice(prompts, 8), 200), 8)
                for load, sizes in _LOADS.items():
                    rival = {"other": partial(alone, theirs)}
                    result = contest(partial(alone, ours), rival, _turns(prompts, *sizes))
                    speeds = (f"{speed(runs):,.0f}" for runs in (result.ours, result.theirs))
                    rows.append([f"{name}, {load}", *speeds, result.summary])
                idle = _idle_shares(ours, theirs)
    print_table(["tokens/s", "this checkout", "the other", "ratio"], [*rows, ["of a core, idle", *idle, ""]])


if __name__ == "__main__":
    main()
