"""The time from a start to the first token, and the verifier's memory:

python -m benchmarks.footprint [--against CHECKOUT] KEY=VALUE...

The first start fills the caches, so its peak includes any rounding of the weights.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.servers import isolate, tandem
from benchmarks.workload import print_table, spread, warm_up

MB = 2**20


class Start(NamedTuple):
    first_token_s: float
    resident_mb: float  # after an answer
    peak_mb: float


def memory_mb(pid: int) -> tuple[float, float]:
    """Resident now, and at its peak."""
    with open(f"/proc/{pid}/status") as status:
        peak_kb = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return psutil.Process(pid).memory_info().rss / MB, peak_kb / 1024


def start(settings: list[str], checkout: Path | None) -> Start:
    began = time.monotonic()
    with tandem(*settings, checkout=checkout) as server:
        server.samples(warm_up(1))
        first_token_s = time.monotonic() - began
        server.samples(warm_up(64))
        pid = server.get("/status").json()["stages"]["verify"][0]["pid"]
        return Start(first_token_s, *memory_mb(pid))


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("settings", nargs="*")
    arguments.add_argument("--against", type=Path, help="another checkout, which takes turns with this one")
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    isolate()
    checkouts = {"this one": None} | ({given.against.name: given.against} if given.against else {})
    starts: dict[str, list[Start]] = {name: [] for name in checkouts}
    for _ in range(1 + given.repeats):
        for name, checkout in checkouts.items():
            starts[name].append(start(given.settings, checkout))
    rows = [
        [f"{name}, {which}", *map(spread, zip(*turns, strict=True))]
        for name, own in starts.items()
        for which, turns in (("first", own[:1]), ("later", own[1:]))
    ]
    print_table(["start", "first token, s", "verifier, MB", "at its peak, MB"], rows)
    if given.against:
        ratios = [ours[0] / theirs[0] for ours, theirs in zip(*starts.values(), strict=True)]
        print(f"A later start takes {spread(ratios[1:], 2)} of the other's time.")


if __name__ == "__main__":
    main()
