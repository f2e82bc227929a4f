"""Sends many requests to tiny models, while processes are killed and clients hang up:

python -m benchmarks.soak

Every answer must equal that of an undisturbed server, and no sequence may be held at the end. With
--helpers or --parts, it is the machines that run layers which freeze, die and join, and every answer must
have the same log-probabilities as on one machine, to the bit.
"""

import argparse
import asyncio
import os
import random
import signal
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import AsyncExitStack
from itertools import cycle
from pathlib import Path
from typing import Any

import httpx
import psutil

from benchmarks.layer_faults import soak_layers
from benchmarks.options import positive
from benchmarks.servers import Server, isolate, process_tree, tandem
from benchmarks.workload import print_table
from cluster.load_generator import client_for, stream
from tests.support.models import tiny_pair

_CLIENTS = 128
_HANG_UP_SHARE = 0.1
_DEADLINE_S = 1800
_PERIODS = 10  # In each of these parts of the run, the memory is sampled and one process is killed.
_VICTIMS = ("draft", "verify", "controller")
# These are the keys' shares of the requests. They are uneven, so the rarer keys keep preempting the first.
_KEYS = {"a": 0.7, "b": 0.2, "c": 0.05, "d": 0.05}


def _pids(server: Server) -> dict[str, int]:
    """Returns the ids of the processes that carry requests, by their names."""
    pids = {}
    for process in process_tree(server.pid):
        for name in ("gateway", "ProxyActor"):
            if name in " ".join(process.cmdline()):
                pids[name] = process.pid
    status = server.get("/status").json()
    pids["controller"] = status["lanes"][0]["pid"]
    return pids | {stage: status["stages"][stage][0]["pid"] for stage in ("draft", "verify")}


async def _soak(
    server: Server, bodies: list[dict[str, Any]], expected: list[str], requests: int, victims: list[str]
) -> None:
    rng = random.Random(0)
    counts = Counter[str]()
    memory_mb: dict[str, list[float]] = defaultdict(list)
    slots = asyncio.Semaphore(_CLIENTS)
    finished = 0

    async def request(client: httpx.AsyncClient, index: int, timeout_s: float | None) -> None:
        nonlocal finished
        async with slots:
            try:
                sample = await asyncio.wait_for(stream(client, bodies[index]), timeout_s)
            except TimeoutError:
                counts["hung up"] += 1
            else:
                if sample.error:
                    counts["lost"] += 1
                else:
                    counts["right" if sample.text == expected[index] else "wrong"] += 1
            finished += 1

    async def disturb() -> None:
        """Samples the memory, and kills the next victim, around the middle of each period."""
        victim_order = cycle(rng.sample(victims, len(victims)))
        for period in range(_PERIODS):
            due = (period + rng.uniform(0.25, 0.75)) * requests / _PERIODS
            while finished < due or not await asyncio.to_thread(server.ready):
                await asyncio.sleep(0.2)
            pids = await asyncio.to_thread(_pids, server)
            for name, pid in pids.items():
                memory_mb[name].append(psutil.Process(pid).memory_info().rss / 2**20)
            if victim := next(victim_order, None):
                os.kill(pids[victim], signal.SIGKILL)
                counts[f"{victim} killed"] += 1

    began = time.monotonic()
    async with AsyncExitStack() as stack, asyncio.timeout(_DEADLINE_S):
        clients = [await stack.enter_async_context(client_for(server.url, key)) for key in _KEYS]
        senders = rng.choices(clients, list(_KEYS.values()), k=requests)
        killer = asyncio.create_task(disturb())
        timeouts_s = [rng.uniform(0.05, 2) if rng.random() < _HANG_UP_SHARE else None for _ in senders]
        await asyncio.gather(
            *(
                request(client, rng.randrange(len(bodies)), timeout_s)
                for client, timeout_s in zip(senders, timeouts_s, strict=True)
            )
        )
        if not killer.cancel():
            killer.result()  # It has ended, so this raises any exception that ended it.
    print(f"{time.monotonic() - began:.0f} s:", dict(counts), "\n")
    periods = range(1, len(memory_mb["controller"]) + 1)
    rows = [[name, *map(round, sizes)] for name, sizes in memory_mb.items()]
    print_table(["resident MB, by tenth", *periods], rows)

    await asyncio.sleep(2)  # The stages free the last sequences a moment after their answers end.
    held = server.held_sequences()
    print(f"Sequences still held: {held}")
    if counts["wrong"] or counts["lost"] or held:
        raise SystemExit(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=2000)
    parser.add_argument("--tokens", type=int, default=200, help="of each answer")
    parser.add_argument(
        "--kill", nargs="*", choices=_VICTIMS, default=list(_VICTIMS), help="name none to look for leaks"
    )
    layers = parser.add_argument_group("machines that run layers, in place of the options above")
    layers.add_argument("--helpers", type=positive, metavar="N", help="soak a server with N trusted guests")
    layers.add_argument("--parts", type=positive, metavar="N", help="soak a verifier that is split in N")
    layers.add_argument("--laps", type=positive, default=4, metavar="N", help="of four faults each")
    options = parser.parse_args()
    if options.parts == 1:
        parser.error("a split has at least two parts")
    isolate()
    if options.helpers or options.parts:
        with tempfile.TemporaryDirectory() as folder:
            soak_layers(Path(folder), options.helpers or 0, options.parts or 0, options.laps)
        return
    common = {"max_tokens": options.tokens, "ignore_eos": True}
    bodies = [common | {"prompt": f"{i} " * (1 + i), "temperature": i % 2, "seed": i} for i in range(40)]
    with tempfile.TemporaryDirectory() as folder:
        tiny = tiny_pair(Path(folder))
        # There is KV for about 64 of the 128 clients, so that waiting and preemption go on throughout.
        with tandem(
            f"verify.model={tiny.verify}",
            f"draft.model={tiny.draft}",
            "speculation.length=2",
            "verify.kv_memory_mb=12",
            keys=list(_KEYS),
        ) as server:
            expected = [sample.text for sample in server.samples(bodies)]
            asyncio.run(_soak(server, bodies, expected, options.requests, options.kill))


if __name__ == "__main__":
    main()
