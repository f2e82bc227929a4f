"""Measures what a guest adds for one client: python -m benchmarks.guests

The server has one core, and the guest has another, on an emulated second machine. The guest only drafts.
The baseline has only the server's core. It is the better of Tandem with `lookup` and with the draft model.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Mapping
from functools import partial

from benchmarks import loads
from benchmarks.contest import Run, contest
from benchmarks.hosting import ServerWithGuest, server_with_guest
from benchmarks.loads import CODE_TOKENS, PROSE_TOKENS, Load, alone, answers, throughput
from benchmarks.options import pair_parser, pair_settings, stage_settings
from benchmarks.report import STOLEN, log, printed_table, speed_cells
from benchmarks.second_machine import FAR, NEAR, SECOND_CORES, SERVER_CORES, cpu_quota, second_machine
from benchmarks.servers import Server, isolate, others_paused, pinned, tandem
from benchmarks.workload import chats, endless, warm_up

_TURNS = 3
_MEMORY_READER = "import numpy\ndata = numpy.ones(2**26, 'f4')\nwhile True: data.dot(data)"


def _guest_tokens(hosted: ServerWithGuest) -> int:
    """Returns how many of the guest's draft tokens the server has accepted."""
    return sum(hosted.drafter().get("accepted_tokens", {}).values())


def _print_gains(
    options: argparse.Namespace, hosted: ServerWithGuest, baselines: Mapping[str, Server]
) -> None:
    workloads = {
        "code": (endless(loads.code_prompts()), CODE_TOKENS),
        "prose": (endless(loads.prose_prompts(options.spec_bench)), PROSE_TOKENS),
    }
    rivals = {name: partial(alone, server) for name, server in baselines.items()}
    headings = [
        "load", "with a guest, tokens/s", "without", "its best setting", "ratio", "drafted by the guest",
        STOLEN,
    ]  # fmt: skip

    with printed_table("What a guest adds, with one client", headings) as table:

        def rows(condition: str) -> None:
            # The server times the guest, and learns the acceptance rate, before the turns are timed.
            hosted.run(partial(throughput, chats([f"Tell of a guest {condition}."], PROSE_TOKENS), 1))
            for kind, (prompts, tokens) in workloads.items():
                with table.measuring(f"{kind}, a guest {condition}") as cells:
                    tokens_before = _guest_tokens(hosted)
                    result = contest(
                        hosted.run, rivals, answers(prompts, _TURNS, tokens)[: options.max_turns]
                    )
                    share = (_guest_tokens(hosted) - tokens_before) / sum(run.tokens for run in result.ours)
                    cells += [*speed_cells(result), result.rival, result.summary, f"{share:.0%}"]

        rows(f"{1000 * NEAR.round_trip_s:.0f} ms away")
        if options.poor_guests:
            with cpu_quota(hosted.guest.pid, 0.1):
                rows("with a tenth of a core")
            hosted.machine.set_link(FAR)
            rows(f"{1000 * FAR.round_trip_s:.0f} ms away")


def _print_interference(server: Server, max_turns: int | None) -> None:
    """Prints how much work on the guest's core slows the server's core.

    The two cores stand for two machines, but share the memory's bandwidth, and may be one physical core.
    """

    def beside_a_reader(load: Load) -> Run:
        with subprocess.Popen(pinned([sys.executable, "-c", _MEMORY_READER], SECOND_CORES)) as reader:
            try:
                with others_paused([server, reader]):
                    return load(server)
            finally:
                reader.kill()

    def answer(server: Server) -> Run:
        """Asks for the same answer each time. A new salt keeps the server from reusing the last one."""
        return throughput(chats(["Describe a storm."], 32, cache_salt=str(time.time_ns())), 1, server)

    turns = [answer for _ in range(_TURNS)]
    result = contest(beside_a_reader, {"alone": partial(alone, server)}, turns[:max_turns])
    print(f"While the guest's core reads memory, the server's keeps {result.summary} of its speed.\n")


def main() -> None:
    parser = pair_parser(__doc__)
    parser.add_argument("--poor-guests", action="store_true", help="also measure a slow guest and a far one")
    options = parser.parse_args()
    with_draft = pair_settings(options)
    with_lookup = [*stage_settings("verify", options.verify), "draft.model=lookup"]
    isolate()
    os.sched_setaffinity(0, SECOND_CORES)  # The client stays off the server's core.

    with contextlib.ExitStack() as stack:
        machine = stack.enter_context(second_machine())
        log("Starting the server and its guest.")
        hosted = stack.enter_context(server_with_guest(with_draft, machine))
        baselines = {}
        for name, settings in {"`lookup`": with_lookup, "the draft model": with_draft}.items():
            log(f"Starting the baseline with {name}.")
            baselines[name] = stack.enter_context(tandem(*settings, cores=SERVER_CORES))
            alone(baselines[name], partial(throughput, warm_up(PROSE_TOKENS), 1))
        _print_gains(options, hosted, baselines)
        _print_interference(baselines["`lookup`"], options.max_turns)


if __name__ == "__main__":
    main()
