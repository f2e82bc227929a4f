"""What a guest adds for one client: python -m benchmarks.guests VERIFY DRAFT... [--spec-bench FILE]

The server has one core, and the guest another. A relay delays their link, so the distance is emulated. The
baseline is the best of Tandem with `lookup` and with each draft, on the server's core alone.
"""

import argparse
import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from pathlib import Path

from msgspec.structs import replace

from benchmarks import loads
from benchmarks.contest import Result, Run, contest, speed
from benchmarks.llama_cpp import PLAIN, PROGRAM, llama_servers
from benchmarks.servers import BIN, CORES, Server, free_port, hushed_except, isolate, pinned, tandem
from benchmarks.workload import chats, endless, print_table, warm_up
from deployments.guests.credentials import Credentials

GUEST_CORES, SERVER_CORES = CORES[:1], CORES[1:]
ROUND_TRIP_S, _FAR_S = 0.005, 0.2
_SHARE, _PERIOD_S = 0.1, 0.1  # a slow guest runs for this share of each period, as under a container's limit


class Relay:
    """Passes TCP connections on to a port of this machine, each way after half a round trip."""

    def __init__(self, target: int) -> None:
        self.port, self.round_trip_s, self._target = free_port(), ROUND_TRIP_S, target
        threading.Thread(target=asyncio.run, args=[self._serve()], daemon=True).start()

    async def _serve(self) -> None:
        await (await asyncio.start_server(self._join, "127.0.0.1", self.port)).serve_forever()

    async def _join(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            back, onward = await asyncio.open_connection("127.0.0.1", self._target)
            await asyncio.gather(self._carry(reader, onward), self._carry(back, writer))

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        loop, due_at = asyncio.get_running_loop(), 0.0
        with contextlib.suppress(OSError):
            while data := await reader.read(2**20):
                # asyncio's timers are half a millisecond late on average.
                due_at = max(loop.time() + self.round_trip_s / 2 - 5e-4, due_at + 1e-6)
                loop.call_at(due_at, writer.write, data)
        loop.call_at(due_at + 1e-6, writer.close)


@dataclass
class Hosted:
    """A server with its guest."""

    server: Server
    guest: Server  # only its process
    relay: Relay

    def standing(self) -> dict:
        return next(
            (each for each in self.server.get("/status").json()["stages"]["draft"] if each["guest"]), {}
        )

    def run(self, load: loads.Load) -> Run:
        with hushed_except([self.server, self.guest]):
            return load(self.server)


@contextlib.contextmanager
def hosted(*settings: str, program: Sequence[object] = (BIN / "tandem",)) -> Iterator[Hosted]:
    port = free_port()
    with tandem(*settings, "guests.invite=true", f"guests.port={port}", cores=SERVER_CORES) as server:
        relay = Relay(port)
        invite = replace(Credentials.of(port).issue(), addresses=[("127.0.0.1", relay.port)])
        command = pinned([*program, "join", invite], GUEST_CORES)
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as guest:
            try:
                pair = Hosted(server, Server("", guest.pid), relay)
                while not pair.standing():
                    if guest.poll() is not None:
                        raise RuntimeError("The guest did not start.")
                    time.sleep(0.5)
                yield pair
            finally:
                guest.kill()


@contextlib.contextmanager
def _throttled(pid: int) -> Iterator[None]:
    over = threading.Event()

    def throttle() -> None:
        while not over.wait(_SHARE * _PERIOD_S):
            os.kill(pid, signal.SIGSTOP)
            over.wait((1 - _SHARE) * _PERIOD_S)
            os.kill(pid, signal.SIGCONT)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


def _warm_up(server: Server) -> None:
    server.samples(warm_up(64) + chats(["Describe a lighthouse at night."], 96))


def _interference(server: Server) -> str:
    """The cores stand for two machines, but share the memory's bandwidth, and may be one physical core."""
    reader = "import numpy\ndata = numpy.ones(2**26, 'f4')\nwhile True: data.dot(data)"

    def beside_a_reader(load: loads.Load) -> Run:
        with subprocess.Popen(pinned([sys.executable, "-c", reader], GUEST_CORES)) as other:
            try:
                with hushed_except([server, Server("", other.pid)]):
                    return load(server)
            finally:
                other.kill()

    def answer(salt: Iterator[int], server: Server) -> Run:
        return loads.throughput(chats(["Describe a storm."], 64, cache_salt=str(next(salt))), 1, server)

    turns = [partial(answer, count())] * 3
    result = contest(beside_a_reader, {"alone": partial(loads.alone, server)}, turns)
    return f"While the guest's core reads memory, the server's keeps {result.summary} of its speed."


def _row(name: str, result: Result) -> list[str]:
    row = [name, f"{speed(result.ours):.1f}", f"{speed(result.theirs):.1f}", result.rival, result.summary]
    print(time.strftime("%X"), *row, sep=" | ", flush=True)
    return row


def _measure(given: argparse.Namespace, stack: contextlib.ExitStack) -> Iterator[list[str]]:
    verify, drafts = (
        f"verify.model={given.verify}",
        {path.stem: f"draft.model={path}" for path in given.drafts},
    )
    guests = {name: stack.enter_context(hosted(verify, draft)) for name, draft in drafts.items()}
    alone = {
        name: stack.enter_context(tandem(verify, draft, cores=SERVER_CORES))
        for name, draft in ({"lookup": "draft.model=lookup"} | drafts).items()
    }
    for pair in guests.values():
        pair.run(_warm_up)
    for server in alone.values():
        loads.alone(server, _warm_up)
    rivals = {"baseline": {name: partial(loads.alone, server) for name, server in alone.items()}}
    if given.llama_cpp:
        servers = stack.enter_context(llama_servers(given.verify, given.drafts[0], SERVER_CORES))
        rivals["llama.cpp"] = {name: partial(loads.alone, server) for name, server in servers.items()}

    kinds = {
        "code": (endless(loads.code_prompts()), loads.CODE_TOKENS),
        "prose": (iter(loads.prose_prompts(given.spec_bench)), loads.PROSE_TOKENS),
    }

    def turns(kind: str, number: int, salt: str) -> list[loads.Load]:
        """With a salt of its own, a contest recalls nothing of the others."""
        prompts, tokens = kinds[kind]
        return loads.answers(islice(prompts, number), number, tokens, cache_salt=salt)

    for kind in kinds:
        for draft, pair in guests.items():
            result = contest(pair.run, rivals["baseline"], turns(kind, given.turns, draft))
            yield _row(f"{kind}, {draft} on the guest", result)
        if peer := rivals.get("llama.cpp"):
            result = contest(pair.run, peer, turns(kind, 2, "peer"))
            rivals["llama.cpp"] = {
                name: peer[name] for name in dict.fromkeys([PLAIN, *result.in_the_running])
            }
            yield _row(f"{kind}, against llama.cpp", result)
    print(_interference(alone["lookup"]), flush=True)
    if given.poor_guests:
        for trouble in ("at a tenth of a core", "200 ms away"):
            pair.relay.round_trip_s = _FAR_S if "away" in trouble else ROUND_TRIP_S
            with contextlib.nullcontext() if "away" in trouble else _throttled(pair.guest.pid):
                pair.run(partial(loads.throughput, chats([f"Tell of a guest {trouble}."], 96), 1))
                for kind in kinds:
                    result = contest(pair.run, {draft: rivals["baseline"][draft]}, turns(kind, 3, trouble))
                    yield _row(f"{kind}, a guest {trouble}", result)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("verify", type=Path)
    arguments.add_argument("drafts", type=Path, nargs="+")
    arguments.add_argument("--spec-bench", type=Path, help="its question.jsonl; otherwise built-in prose")
    arguments.add_argument("--turns", type=int, default=4)
    arguments.add_argument("--llama-cpp", action="store_true", help=f"also against {PROGRAM.name}")
    arguments.add_argument("--poor-guests", action="store_true", help="also with a slow guest, and a far one")
    given = arguments.parse_args()
    isolate()
    os.sched_setaffinity(0, GUEST_CORES)  # the client and the relay
    with tempfile.TemporaryDirectory() as state, contextlib.ExitStack() as stack:
        os.environ["XDG_STATE_HOME"] = state
        rows = list(_measure(given, stack))
    print_table(["load", "with a guest, tokens/s", "the other", "its best setting", "ratio"], rows)


if __name__ == "__main__":
    main()
