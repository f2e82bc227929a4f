"""Measures what a second machine's layers add: python -m benchmarks.two_machines

A helper is compared with Tandem on the server's core alone, with the same draft. A split in two is compared
with llama.cpp's RPC. A row fails if its text differs from the one that Tandem writes on one machine.
"""

import argparse
import contextlib
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from benchmarks.llama_cpp import PROGRAM, RPC_PROGRAM, converted
from benchmarks.options import pair_parser, pair_settings, positive
from benchmarks.report import log
from benchmarks.second_machine import NEAR, SECOND_CORES, SERVER_CORES, second_machine
from benchmarks.servers import CORES, Server, isolate, tandem
from benchmarks.two_machines import helper, split
from benchmarks.workload import warm_up
from inference.models.sources.cache_index import cache_root
from inference.models.sources.resolve import small_files
from inference.models.tokenizer import load_tokenizer

Started = TypeVar("Started")
_SPLIT_ROWS = ("memory", *split.RIVALS)
_ROWS = (*helper.CONDITIONS, *_SPLIT_ROWS)
_EMULATED = (
    "Both machines are emulated on this one. Each is a network namespace with one core, and the two share "
    "the memory's bandwidth and the disk. A process delays their packets, to a round trip of at least "
    f"{1000 * NEAR.round_trip_s:.0f} ms. A token bucket limits them to {NEAR.megabits_per_s:,} Mbit/s. "
    "A slower helper is a CPU quota on the same core. The client runs on the second machine's core, and "
    "reaches the server over loopback.\n"
)


def _options() -> argparse.Namespace:
    parser = pair_parser(__doc__, max_turns=False)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=_ROWS,
        default=_ROWS,
        help="measure only these helpers, and rows of the split",
    )
    parser.add_argument(
        "--loads",
        nargs="+",
        choices=helper.LOADS,
        default=helper.LOADS,
        help="give a helper only these loads",
    )
    parser.add_argument("--repeats", type=positive, default=1, metavar="N", help="take N times as many turns")
    parser.add_argument("--prompt-tokens", type=positive, default=2000, metavar="N", help="of a long prompt")
    parser.add_argument(
        "--every-setting", action="store_true", help="try more of llama.cpp's settings in full"
    )
    return parser.parse_args()


def _check(options: argparse.Namespace) -> None:
    """Exits at once for anything that would otherwise stop the run halfway."""
    needs_llama = not split.RIVALS.keys().isdisjoint(options.only)
    programs = ["unshare", "nsenter", "ip", "tc", "taskset", *([PROGRAM, RPC_PROGRAM] if needs_llama else [])]
    if missing := [str(program) for program in programs if not shutil.which(program)]:
        raise SystemExit(f"Not installed: {', '.join(missing)}. See docs/performance.md.")
    if len(CORES) < 2 or os.geteuid():
        raise SystemExit("The benchmark needs two cores, and root.")
    if needs_llama:
        converted(options.verify)
        converted(options.draft)


@contextlib.contextmanager
def _baseline(settings: Sequence[str]) -> Iterator[Server]:
    with tandem(*settings, cores=SERVER_CORES) as server:
        server.samples(warm_up(split.WARM_UP_TOKENS))
        yield server


@contextlib.contextmanager
def _with_full_caches(start: Callable[[], contextlib.AbstractContextManager[Started]]) -> Iterator[Started]:
    """Starts a server again if it had to compile kernels or round weights, which takes more memory."""
    files = set(cache_root().rglob("*"))
    with start() as started:
        if files.issuperset(cache_root().rglob("*")):
            yield started
            return
    log("That start filled the caches. Starting again, so that the memory is that of a later start.")
    with start() as started:
        yield started


def main() -> None:
    options = _options()
    settings = pair_settings(options)
    _check(options)
    isolate()
    os.sched_setaffinity(0, SECOND_CORES)  # The client stays off the server's core.
    tokenizer = load_tokenizer(options.verify, small_files(options.verify))
    print(f"## {options.draft} → {options.verify}\n\n{_EMULATED}", flush=True)

    failed = False
    with contextlib.ExitStack() as stack:

        def start(starter: Callable[[], contextlib.AbstractContextManager[Started]]) -> Started:
            return stack.enter_context(_with_full_caches(starter) if "memory" in options.only else starter())

        machine = stack.enter_context(second_machine())
        log("Starting the baseline.")
        baseline = start(partial(_baseline, settings))
        (whole_bytes,) = split.verifier_bytes(baseline)

        if not helper.CONDITIONS.keys().isdisjoint(options.only):
            try:
                helper.print_helper(options, settings, tokenizer, machine, baseline)
            except SystemExit:  # A row has failed, which says nothing about the split.
                failed = True

        if not set(_SPLIT_ROWS).isdisjoint(options.only):
            log("Starting two Ray nodes and the split.")
            parts = start(partial(split.split_in_two, settings, machine))
            if "memory" in options.only:
                split.print_memory(parts, whole_bytes)
            if not split.RIVALS.keys().isdisjoint(options.only):
                split.print_speeds(options, tokenizer, parts, baseline)
    if failed:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
