"""Compares the host's own cost over HTTP with another checkout's: python -m benchmarks.light_models FOLDER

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
from typing import NamedTuple

import psutil

from benchmarks.contest import contest
from benchmarks.loads import SAMPLED, Load, alone, throughput
from benchmarks.options import checkout_folder, positive
from benchmarks.report import STOLEN, interval_cell, printed_table, speed_cells
from benchmarks.servers import Server, isolate, process_tree, tandem
from benchmarks.workload import Body, completions
from tests.support.models import EOS, byte_tokenizer, random_model, save


class Traffic(NamedTuple):
    clients: int
    tokens: int  # of each client's answer
    sampling: Body


_SETTINGS = {"a perfect draft of 3": "speculation.length=3", "no drafts": "policy=autoregressive"}
_TRAFFIC = {
    "1 client": Traffic(1, 2000, {}),
    "64 greedy": Traffic(64, 500, {}),
    "64 sampled": Traffic(64, 500, SAMPLED),
}
_IDLE_S = 20


def _save_model(folder: Path, vocabulary: int) -> str:
    words = [f"Ġ{number:x}" for number in range(vocabulary - EOS - 1)]
    return save(random_model(num_hidden_layers=1, vocab_size=vocabulary), folder, byte_tokenizer(words))


def _turn(prompts: Iterator[str], traffic: Traffic) -> Load:
    bodies = completions(islice(prompts, traffic.clients), traffic.tokens, **traffic.sampling)
    return partial(throughput, bodies, traffic.clients)


def _cpu_s(server: Server) -> float:
    seconds = 0.0
    for process in process_tree(server.pid):
        with suppress(psutil.NoSuchProcess):
            times = process.cpu_times()
            seconds += times.user + times.system
    return seconds


def _idle_shares(*servers: Server) -> list[str]:
    """Returns the share of a core that each server takes while it has no requests."""
    before = list(map(_cpu_s, servers))
    time.sleep(_IDLE_S)
    return [f"{(_cpu_s(server) - used) / _IDLE_S:.1%}" for server, used in zip(servers, before, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=checkout_folder, metavar="FOLDER", help="such as an unpacked release")
    parser.add_argument("--turns", type=positive, default=10, help="for each row (default: %(default)s)")
    parser.add_argument("--vocabulary", type=positive, default=512)
    options = parser.parse_args()
    isolate()

    prompts = (f"Prompt number {number}." for number in count())
    headings = ["load", "this checkout, tokens/s", "the other", "ratio, with a 95% interval", STOLEN]
    with (
        tempfile.TemporaryDirectory() as folder,
        printed_table(f"The host's cost beside {options.other}, in {options.turns} turns", headings) as table,
    ):
        model = _save_model(Path(folder), options.vocabulary)
        pair = f"verify.model={model}", f"draft.model={model}", "draft.dtype=float32"
        for setting_name, setting in _SETTINGS.items():
            with tandem(*pair, setting) as ours, tandem(*pair, setting, checkout=options.other) as theirs:
                for traffic_name, traffic in _TRAFFIC.items():
                    with table.measuring(f"{setting_name}, {traffic_name}") as cells:
                        warm_up = _turn(prompts, traffic)
                        for server in (ours, theirs):
                            alone(server, warm_up)
                        turns = [_turn(prompts, traffic) for _ in range(options.turns)]
                        result = contest(partial(alone, ours), {"the other": partial(alone, theirs)}, turns)
                        cells += [*speed_cells(result), interval_cell(result)]
                if setting == _SETTINGS["no drafts"]:
                    table.add("idle, as a share of a core", *_idle_shares(ours, theirs), "", "")


if __name__ == "__main__":
    main()
