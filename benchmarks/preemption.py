"""Checks every answer while two keys compete for two places: python -m benchmarks.preemption

One key sends batches of a greedy prompt. The other sends one-token requests, which preempt those.
"""

import argparse
import asyncio
import tempfile
from collections import Counter
from pathlib import Path

import httpx

from benchmarks.servers import Server, isolate, tandem
from benchmarks.workload import print_table
from cluster.load_generator import client_for
from tests.support.models import tiny_pair

KEYS = ("batches", "single")
_BATCH_SIZE = 15
_GREEDY = {"temperature": 0, "ignore_eos": True}


async def _texts(client: httpx.AsyncClient, prompts: list[str], max_tokens: int) -> list[str]:
    response = await client.post(
        "/v1/completions", json=_GREEDY | {"prompt": prompts, "max_tokens": max_tokens}
    )
    return [choice["text"] for choice in response.raise_for_status().json()["choices"]]


async def compete(server: Server, answers: int, tokens: int) -> Counter[bool]:
    """Counts the answers by whether they equal the one that an idle server gives."""
    counts = Counter[bool]()
    async with client_for(server.url, KEYS[0]) as batches, client_for(server.url, KEYS[1]) as single:
        (expected,) = await _texts(batches, ["Once"], tokens)
        first_token = await _texts(single, ["Hello"], 1)

        async def send_batches() -> None:
            while counts.total() < answers:
                texts = await _texts(batches, ["Once"] * _BATCH_SIZE, tokens)
                counts.update(text == expected for text in texts)

        async def interrupt() -> None:
            while counts.total() < answers:
                if await _texts(single, ["Hello"], 1) != first_token:
                    counts[False] += 1

        await asyncio.gather(send_batches(), send_batches(), interrupt())
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--answers", type=int, default=20_000, help="under each policy")
    parser.add_argument("--tokens", type=int, default=24, help="of each answer")
    parser.add_argument("--checkout", type=Path, help="run the server of another commit")
    options = parser.parse_args()
    isolate()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        tiny = tiny_pair(Path(folder))
        models = f"verify.model={tiny.verify}", f"draft.model={tiny.draft}"
        for policy in ("adaptive", "autoregressive"):
            with tandem(
                *models, f"policy={policy}", "limits.running=2", keys=KEYS, checkout=options.checkout
            ) as server:
                counts = asyncio.run(compete(server, options.answers, options.tokens))
                preemptions = server.metric("fallbacks_total", cause="preempted")
            rows.append([policy, counts.total(), round(preemptions), counts[False]])
    print_table(["policy", "answers", "preemptions", "wrong"], rows)
    if any(wrong for *_, wrong in rows):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
