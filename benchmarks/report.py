"""Collects a benchmark's rows, so that a failure in one row loses none of the others.

Tables go to standard output, and progress and errors go to standard error.
"""

import contextlib
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import psutil

from benchmarks.contest import Result, speed
from benchmarks.workload import print_table

STOLEN = "CPU stolen"  # the heading for the share of time that a shared host gave to other virtual machines
_LEAST_TURNS_FOR_INTERVAL = 6


def log(message: str) -> None:
    print(time.strftime("%X"), message, file=sys.stderr, flush=True)


@dataclass
class Table:
    rows: list[list[object]] = field(default_factory=list)
    failed: bool = False

    def add(self, *cells: object) -> None:
        self.rows.append(list(cells))
        log(" | ".join(map(str, cells)))

    @contextlib.contextmanager
    def measuring(self, *names: str) -> Iterator[list[object]]:
        """Adds a row of the names, the cells that the block appends, and the share of CPU time stolen.

        If the block raises an exception, the row says that it failed, and the benchmark goes on.
        """
        cells: list[object] = []
        psutil.cpu_times_percent()  # The next call covers the time since this one.
        try:
            yield cells
        except Exception:
            traceback.print_exc()
            self.failed = True
            self.add(*names, "failed")
        else:
            stolen = getattr(psutil.cpu_times_percent(), "steal", 0)  # Only Linux reports it.
            self.add(*names, *cells, f"{stolen:.0f}%")


@contextlib.contextmanager
def printed_table(title: str, headings: Sequence[str]) -> Iterator[Table]:
    """Prints the table when the block ends, even if it is interrupted. Exits with 1 if a row has failed."""
    table = Table()
    try:
        yield table
    finally:
        if table.rows:
            print(f"### {title}\n")
            print_table(headings, table.rows)
    if table.failed:
        raise SystemExit(1)


def speed_cells(result: Result) -> list[str]:
    """Formats our tokens a second, and those of the best rival."""
    return [f"{speed(runs):,.1f}" for runs in (result.ours, result.theirs)]


def interval_cell(result: Result) -> str:
    """Formats the ratio, with its 95% interval if there were enough turns to estimate one."""
    if len(result.ours) < _LEAST_TURNS_FOR_INTERVAL:
        return f"{result.ratio:.3f} (too few turns)"
    low, high = result.interval
    return f"{result.ratio:.3f} ({low:.3f}–{high:.3f})"
