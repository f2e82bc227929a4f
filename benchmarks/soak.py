"""2,000 requests from 128 clients on tiny models, amid kills and hang-ups: python -m benchmarks.soak"""

import asyncio
import os
import random
import signal
import statistics
import tempfile
import time
from collections import Counter, defaultdict
from itertools import cycle
from pathlib import Path
from typing import Any

import httpx
import psutil

from benchmarks.servers import Server, tandem
from benchmarks.workload import print_table
from cluster.load import client_for, stream
from tests.support.models import tiny_pair

REQUESTS, CLIENTS, HANG_UPS, DEADLINE_S = 2000, 128, 0.1, 900
KILL_EVERY = 200  # finished requests, on average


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


async def soak(server: Server, bodies: list[dict[str, Any]], expected: list[str]) -> None:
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
        for victim in cycle(rng.sample(["draft", "verify", "controller"], 3)):
            due = finished + rng.uniform(0.5, 1.5) * KILL_EVERY
            while finished < due or not await asyncio.to_thread(server.ready):
                await asyncio.sleep(0.2)
            found = await asyncio.to_thread(pids, server)
            for name, pid in found.items():
                memory[name].append(psutil.Process(pid).memory_info().rss / 2**20)
            os.kill(found[victim], signal.SIGKILL)
            counts[f"{victim} killed"] += 1

    began = time.monotonic()
    async with client_for(server.url) as client, asyncio.timeout(DEADLINE_S):
        killer = asyncio.create_task(disturb())
        patiences = [rng.uniform(0.05, 2) if rng.random() < HANG_UPS else None for _ in range(REQUESTS)]
        await asyncio.gather(
            *(request(client, rng.randrange(len(bodies)), patience) for patience in patiences)
        )
        if not killer.cancel():
            killer.result()
    print(f"{time.monotonic() - began:.0f} s:", dict(counts), "\n")
    halves = {name: (sizes[: len(sizes) // 2], sizes[len(sizes) // 2 :]) for name, sizes in memory.items()}
    print_table(
        ["resident MB", "first half", "second half"],
        [[n, *(f"{statistics.median(h):.0f}" for h in both)] for n, both in halves.items()],
    )
    await asyncio.sleep(2)
    held = sum(s[0]["sequences"] for s in server.get("/status").json()["stages"].values())
    print(f"Sequences still held: {held}")
    if counts["wrong"] or counts["lost"] or held:
        raise SystemExit(1)


def main() -> None:
    common = {"max_tokens": 200, "ignore_eos": True}
    bodies = [common | {"prompt": f"{i} " * (1 + i), "temperature": i % 2, "seed": i} for i in range(40)]
    with tempfile.TemporaryDirectory() as folder:
        tiny = tiny_pair(Path(folder))
        # KV for about 64 of the 128 clients, so that waiting and preemption go on throughout.
        with tandem(
            f"verify.model={tiny.verify}",
            f"draft.model={tiny.draft}",
            "speculation.length=2",
            "verify.kv_memory_mb=12",
        ) as server:
            asyncio.run(soak(server, bodies, [sample.text for sample in server.samples(bodies)]))


if __name__ == "__main__":
    main()
