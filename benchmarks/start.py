"""Times a first and a later start, and weighs an idle server: python -m benchmarks.start [OTHER_CHECKOUT]

A first start has an empty cache of Tandem's, but its models have been downloaded. Memory is the sum of the
proportional set sizes of all the server's processes, so a page that they share counts once.
"""

import argparse
import itertools
import statistics
import tempfile
import time
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from huggingface_hub.constants import HF_HOME

from benchmarks.options import DRAFT, checkout_folder, fetch, positive
from benchmarks.report import log, printed_table
from benchmarks.servers import BIN, CORES, free_port, isolate, launched, process_tree

_VERIFY = "HuggingFaceTB/SmolLM2-360M-Instruct"
_SETTLE_S = 3


class Start(NamedTuple):
    seconds: float  # until it says that it is ready
    idle_mb: float


def _start(checkout: Path, cache: str, arguments: list[str]) -> Start:
    """Runs a checkout's `tandem serve` until it has been idle for a moment."""
    entry = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]["scripts"]["tandem"]
    program = "from {} import {} as main; main()".format(*entry.split(":"))
    variables = [f"PYTHONPATH={checkout}", f"XDG_CACHE_HOME={cache}", f"HF_HOME={HF_HOME}"]
    command = ["env", "--chdir", checkout, *variables, BIN / "python", "-c", program, "serve", *arguments]
    began = time.monotonic()
    with launched([*command, f"--port={free_port()}"], CORES) as server:
        server.wait_until(lambda: "Tandem is ready" in server.output(), "The server did not start")
        seconds = time.monotonic() - began
        time.sleep(_SETTLE_S)
        return Start(
            seconds, sum(process.memory_full_info().pss for process in process_tree(server.pid)) / 2**20
        )


def _cell(values: list[float]) -> str:
    return f"{statistics.median(values):,.1f} ({min(values):,.1f}–{max(values):,.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("other", nargs="?", type=checkout_folder, help="a checkout to compare with")
    parser.add_argument("--turns", type=positive, default=2)
    options = parser.parse_args()
    fetch(_VERIFY), fetch(DRAFT)
    isolate()
    from tests.support.models import tiny_pair  # It imports torch, which `isolate` would import again.

    checkouts = [Path(__file__).parents[1], *filter(None, [options.other])]
    results: dict[str, dict[Path, list[float]]] = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory() as folder:
        tiny = tiny_pair(Path(folder))
        pairs = {
            "SmolLM2 360M and 135M, int4": [
                _VERIFY,
                "--draft",
                DRAFT,
                "verify.dtype=int4",
                "draft.dtype=int4",
            ],
            "tiny random models": [tiny.verify, "--draft", tiny.draft],
        }
        for turn, (name, arguments) in itertools.product(range(options.turns), pairs.items()):
            for checkout in checkouts[:: -1 if turn % 2 else 1]:
                cache = tempfile.mkdtemp(dir=folder)
                for which in ("first", "later"):
                    start = _start(checkout, cache, arguments)
                    log(f"{checkout}, {name}, {which}: {start}")
                    results[f"{name}: {which} start, s"][checkout].append(start.seconds)
                    results[f"{name}: idle after a {which} start, MB"][checkout].append(start.idle_mb)

    headings = ["", "this checkout", *(["the other", "ratio"] if options.other else [])]
    with printed_table("Starting", headings) as table:
        for name, by_checkout in results.items():
            ours, *theirs = (by_checkout[checkout] for checkout in checkouts)
            ratios = [f"{statistics.median(ours) / statistics.median(other):.2f}" for other in theirs]
            table.add(name, _cell(ours), *map(_cell, theirs), *ratios)


if __name__ == "__main__":
    main()
