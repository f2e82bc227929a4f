"""Measures what a guest adds for one client: python -m benchmarks.guests

The server has one core, and the guest has another. A relay delays their link, so the distance is emulated.
The baseline has only the server's core. It is the better of Tandem with `lookup` and with the draft model.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import psutil
from msgspec.structs import replace

from benchmarks import loads
from benchmarks.contest import Run, contest
from benchmarks.loads import CODE_TOKENS, PROSE_TOKENS, Load, alone, answers, throughput
from benchmarks.options import pair_parser, pair_settings, stage_settings
from benchmarks.relay import Relay
from benchmarks.report import STOLEN, log, printed_table, speed_cells
from benchmarks.servers import (
    BIN,
    CORES,
    START_LIMIT_S,
    Server,
    free_port,
    isolate,
    others_paused,
    pinned,
    tandem,
    throttled,
)
from benchmarks.workload import chats, endless, warm_up
from deployments.guests.credentials import Credentials

_GUEST_CORES, _SERVER_CORES = CORES[:1], CORES[1:]
_NEAR_S, _FAR_S = 0.005, 0.2  # round trips
_SLOW_AWAKE_S, _SLOW_PAUSED_S = 0.01, 0.09  # A slow guest runs as under a container's limit of 0.1 CPUs.
_TURNS = 3
_MEMORY_READER = "import numpy\ndata = numpy.ones(2**26, 'f4')\nwhile True: data.dot(data)"


@dataclass
class ServerWithGuest:
    server: Server
    guest: subprocess.Popen[bytes]
    relay: Relay

    def guest_status(self) -> dict[str, Any]:
        """Returns the guest's entry in `/status`, which is empty until the guest has joined."""
        drafters = self.server.get("/status").json()["stages"]["draft"]
        return next((drafter for drafter in drafters if drafter["guest"]), {})

    def guest_tokens(self) -> int:
        """Returns how many of the guest's draft tokens the server has accepted."""
        return sum(self.guest_status().get("accepted_tokens", {}).values())

    def run(self, load: Load) -> Run:
        with others_paused([self.server, self.guest]):
            return load(self.server)


@contextlib.contextmanager
def _server_with_guest(settings: Sequence[str]) -> Iterator[ServerWithGuest]:
    port = free_port()
    with tandem(*settings, "guests.invite=true", f"guests.port={port}", cores=_SERVER_CORES) as server:
        relay = Relay(port, _NEAR_S)
        invite = replace(Credentials.of(port).issue(), addresses=[("127.0.0.1", relay.port)])
        command = pinned([BIN / "tandem", "join", invite], _GUEST_CORES)
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as guest:
            try:
                hosted = ServerWithGuest(server, guest, relay)
                deadline = time.monotonic() + START_LIMIT_S
                while not hosted.guest_status().get("up"):
                    if guest.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError("The guest did not start.")
                    time.sleep(0.5)
                yield hosted
            finally:
                guest.kill()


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
                    tokens_before = hosted.guest_tokens()
                    result = contest(
                        hosted.run, rivals, answers(prompts, _TURNS, tokens)[: options.max_turns]
                    )
                    share = (hosted.guest_tokens() - tokens_before) / sum(run.tokens for run in result.ours)
                    cells += [*speed_cells(result), result.rival, result.summary, f"{share:.0%}"]

        rows(f"{1000 * _NEAR_S:.0f} ms away")
        if options.poor_guests:
            with throttled([psutil.Process(hosted.guest.pid)], _SLOW_AWAKE_S, _SLOW_PAUSED_S):
                rows("with a tenth of a core")
            hosted.relay.round_trip_s = _FAR_S
            rows(f"{1000 * _FAR_S:.0f} ms away")


def _print_interference(server: Server, max_turns: int | None) -> None:
    """Prints how much work on the guest's core slows the server's core.

    The two cores stand for two machines, but share the memory's bandwidth, and may be one physical core.
    """

    def beside_a_reader(load: Load) -> Run:
        with subprocess.Popen(pinned([sys.executable, "-c", _MEMORY_READER], _GUEST_CORES)) as reader:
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
    os.sched_setaffinity(0, _GUEST_CORES)  # The client and the relay stay off the server's core.

    with contextlib.ExitStack() as stack:
        os.environ["XDG_STATE_HOME"] = stack.enter_context(tempfile.TemporaryDirectory())  # for the invite
        log("Starting the server and its guest.")
        hosted = stack.enter_context(_server_with_guest(with_draft))
        baselines = {}
        for name, settings in {"`lookup`": with_lookup, "the draft model": with_draft}.items():
            log(f"Starting the baseline with {name}.")
            baselines[name] = stack.enter_context(tandem(*settings, cores=_SERVER_CORES))
            alone(baselines[name], partial(throughput, warm_up(PROSE_TOKENS), 1))
        _print_gains(options, hosted, baselines)
        _print_interference(baselines["`lookup`"], options.max_turns)


if __name__ == "__main__":
    main()
