"""The time until a pair is ready, beside demo's, and the verifier's memory:

python -m benchmarks.footprint VERIFY.gguf DRAFT.gguf
"""

import argparse
import time
from typing import NamedTuple

import psutil

from benchmarks.servers import tandem
from benchmarks.workload import print_table, spread, warm_up
from inference.models.sources import weights_path

MB = 2**20
FILE_FACTOR, PROCESS_MB = 1.25, 500  # the allowance, to which the KV in use may be added


class Start(NamedTuple):
    ready_s: float
    resident_mb: float  # after an answer
    peak_mb: float


def start(*settings: str) -> Start:
    began = time.monotonic()
    with tandem(*settings) as server:
        ready_s = time.monotonic() - began
        server.samples(warm_up(64))
        pid = server.get("/status").json()["stages"]["verify"][0]["pid"]
        with open(f"/proc/{pid}/status") as status:
            peak_kb = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
        return Start(ready_s, psutil.Process(pid).memory_info().rss / MB, peak_kb / 1024)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("verify")
    arguments.add_argument("draft")
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    settings = {"demo": (), "the pair": (f"verify.model={given.verify}", f"draft.model={given.draft}")}
    starts = {name: [] for name in settings}
    for _ in range(1 + given.repeats):  # the first turn fills the caches
        for name, own in settings.items():
            starts[name].append(start(*own))
    print_table(
        ["", "ready, s", "verifier, MB", "at its peak, MB"],
        [[name, *map(spread, zip(*turns[1:], strict=True))] for name, turns in starts.items()],
    )
    later = [pair.ready_s - demo.ready_s for demo, pair in zip(*starts.values(), strict=True)][1:]
    allowance = FILE_FACTOR * weights_path(given.verify).stat().st_size / MB + PROCESS_MB
    print(
        f"The pair is ready {spread(later)} s later. "
        f"Its verifier's allowance is {allowance:.0f} MB, and its KV."
    )


if __name__ == "__main__":
    main()
