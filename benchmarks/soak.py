"""Many requests with four keys on tiny models, amid kills and hang-ups: python -m benchmarks.soak"""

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

from benchmarks.servers import Server, tandem
from benchmarks.workload import print_table
from cluster.load_generator import client_for, stream
from tests.support.models import tiny_pair

CLIENTS, HANG_UPS, DEADLINE_S, SAMPLES = 128, 0.1, 1800, 10
VICTIMS = ("draft", "verify", "controller")
# Each key's share of the requests. They are uneven, so that the rarer keys keep preempting the first.
KEYS = {"a": 0.7, "b": 0.2, "c": 0.05, "d": 0.05}


def pids(server: Server) -> dict[str, int]:
    status = server.get("/status").json()
    family = psutil.Process(server.pid).children(recursive=True)
    named = {
        name: p.pid for p in family for name in ("gateway", "ProxyActor") if name in " ".join(p.cmdline())
    }
    return (
        named
        | {"controller": status["lanes"][0]["pid"]}
        | {name: s[0]["pid"] for name, s in status["stages"].items()}
    )


async def soak(
    server: Server, bodies: list[dict[str, Any]], expected: list[str], requests: int, victims: list[str]
) -> None:
    rng, counts, memory = random.Random(0), Counter[str](), defaultdict(list)
    slots, finished = asyncio.Semaphore(CLIENTS), 0

    async def request(client: httpx.AsyncClient, index: int, patience: float | None) -> None:
        nonlocal finished
        async with slots:
            try:
                sample = await asyncio.wait_for(stream(client, bodies[index]), patience)
                counts[
                    "lost" if sample.error else "right" if sample.text == expected[index] else "wrong"
                ] += 1
            except TimeoutError:
                counts["hung up"] += 1
            finished += 1

    async def disturb() -> None:
        """Samples the memory, and kills the next victim, after each tenth of the requests."""
        turns = cycle(rng.sample(victims, len(victims)))
        for sample in range(SAMPLES):
            due = (sample + rng.uniform(0.25, 0.75)) * requests / SAMPLES
            while finished < due or not await asyncio.to_thread(server.ready):
                await asyncio.sleep(0.2)
            found = await asyncio.to_thread(pids, server)
            for name, pid in found.items():
                memory[name].append(psutil.Process(pid).memory_info().rss / 2**20)
            if victim := next(turns, None):
                os.kill(found[victim], signal.SIGKILL)
                counts[f"{victim} killed"] += 1

    began = time.monotonic()
    async with AsyncExitStack() as stack, asyncio.timeout(DEADLINE_S):
        clients = [await stack.enter_async_context(client_for(server.url, key)) for key in KEYS]
        senders = rng.choices(clients, list(KEYS.values()), k=requests)
        killer = asyncio.create_task(disturb())
        patiences = [rng.uniform(0.05, 2) if rng.random() < HANG_UPS else None for _ in range(requests)]
        await asyncio.gather(
            *(
                request(client, rng.randrange(len(bodies)), patience)
                for client, patience in zip(senders, patiences, strict=True)
            )
        )
        if not killer.cancel():
            killer.result()
    print(f"{time.monotonic() - began:.0f} s:", dict(counts), "\n")
    tenths = range(1, len(memory["controller"]) + 1)
    print_table(
        ["resident MB, by tenth", *tenths], [[name, *map(round, sizes)] for name, sizes in memory.items()]
    )
    await asyncio.sleep(2)
    held = sum(s[0]["sequences"] for s in server.get("/status").json()["stages"].values())
    print(f"Sequences still held: {held}")
    if counts["wrong"] or counts["lost"] or held:
        raise SystemExit(1)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--requests", type=int, default=2000)
    arguments.add_argument("--tokens", type=int, default=200, help="of each answer")
    arguments.add_argument(
        "--kill", nargs="*", choices=VICTIMS, default=list(VICTIMS), help="none, to see leaks"
    )
    given = arguments.parse_args()
    common = {"max_tokens": given.tokens, "ignore_eos": True}
    bodies = [common | {"prompt": f"{i} " * (1 + i), "temperature": i % 2, "seed": i} for i in range(40)]
    with tempfile.TemporaryDirectory() as folder:
        tiny = tiny_pair(Path(folder))
        # KV for about 64 of the 128 clients, so that waiting and preemption go on throughout.
        with tandem(
            f"verify.model={tiny.verify}",
            f"draft.model={tiny.draft}",
            "speculation.length=2",
            "verify.kv_memory_mb=12",
            keys=list(KEYS),
        ) as server:
            expected = [sample.text for sample in server.samples(bodies)]
            asyncio.run(soak(server, bodies, expected, given.requests, given.kill))


if __name__ == "__main__":
    main()
