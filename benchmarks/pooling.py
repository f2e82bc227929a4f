"""Compares embeddings and reranking with sentence-transformers called directly: python -m benchmarks.pooling

Both get the same texts in turns, on the same cores, and the server is paused during the library's turn. The
client is OpenAI's, and runs on those cores too. The texts are random runs of words from the built-in prompts.
"""

import os
import random
import statistics
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

from openai import OpenAI

from benchmarks.options import fetch
from benchmarks.report import printed_table
from benchmarks.servers import CORES, Server, isolate, others_paused, tandem
from cluster.cli.bench import BUILT_IN
from inference.models.sources.resolve import DEFAULT_MODEL
from inference.pooling.spec import EXAMPLES, check_pooling_model, download

_TURNS = 5
_TEXTS = 128
_LARGE_BATCH = 512
_QUERY = "Why is the sky blue?"


def _texts(count: int) -> list[str]:
    """Returns passages of 20 to 150 words."""
    rng, words = random.Random(0), BUILT_IN.read_text().split()
    return [" ".join(rng.choices(words, k=rng.randint(20, 150))) for _ in range(count)]


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _compare(served: Callable[[], object], direct: Callable[[], object]) -> list[str]:
    """Returns the texts a second of both, and the median of the turns' ratios with their range."""
    turns = []
    for _ in range(_TURNS):
        served_s = _seconds(served)
        with others_paused([]):
            turns.append((served_s, _seconds(direct)))
    speeds = [f"{_TEXTS / statistics.median(seconds):.0f}" for seconds in zip(*turns, strict=True)]
    ratios = [direct_s / served_s for served_s, direct_s in turns]
    return [*speeds, f"{statistics.median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"]


def _in_requests(send: Callable[[list[str]], object], texts: list[str], size: int, clients: int) -> None:
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(send, [texts[start : start + size] for start in range(0, len(texts), size)]))


def _print_throughput(client: OpenAI) -> None:
    from sentence_transformers import CrossEncoder, SentenceTransformer

    embedder = SentenceTransformer(str(fetch(EXAMPLES["embedding"])), device="cpu")
    reranker = CrossEncoder(str(fetch(EXAMPLES["reranking"])), device="cpu")
    calls = {
        "embeddings": (
            lambda texts: client.embeddings.create(model=EXAMPLES["embedding"], input=texts),
            embedder.encode,
        ),
        "reranking": (
            lambda texts: client.post("/rerank", body={"query": _QUERY, "documents": texts}, cast_to=object),
            lambda texts: reranker.predict([(_QUERY, text) for text in texts]),
        ),
    }
    texts = _texts(_TEXTS)
    headings = ["task", "texts in a call", "clients", "Tandem, texts/s", "the library", "ratio", "CPU stolen"]
    with printed_table("Throughput", headings) as table:
        for task, (served, direct) in calls.items():
            served(texts[:8]), direct(texts[:8])
            for size, clients in ((_TEXTS, 1), (16, 1), (1, 16), (1, 1)):
                with table.measuring(task, str(size), str(clients)) as cells:
                    # The library has one caller, which sends it the same calls one after another.
                    cells += _compare(
                        partial(_in_requests, served, texts, size, clients),
                        partial(_in_requests, direct, texts, size, 1),
                    )


def _stream_and_query(client: OpenAI) -> list[str]:
    """Returns a stream's tokens a second and its longest pause, and then the time to embed one query."""
    tokens = 200
    fields = {
        "max_tokens": tokens,
        "temperature": 0,
        "extra_body": {"ignore_eos": True, "cache_salt": os.urandom(8).hex()},
    }
    times = [time.perf_counter()]
    times += [
        time.perf_counter()
        for _ in client.completions.create(model="model", prompt=_QUERY, stream=True, **fields)
    ]
    query = partial(client.embeddings.create, model=EXAMPLES["embedding"], input=_QUERY)
    query_s = statistics.median(_seconds(query) for _ in range(5))
    longest_s = max(later - earlier for earlier, later in pairwise(times))
    return [f"{tokens / (times[-1] - times[0]):.0f}", f"{1000 * longest_s:.0f}", f"{1000 * query_s:.0f}"]


def _print_interference(client: OpenAI, other: OpenAI) -> None:
    has_ended = threading.Event()

    def keep_embedding() -> None:
        while not has_ended.is_set():
            other.embeddings.create(model=EXAMPLES["embedding"], input=_texts(_LARGE_BATCH))

    headings = ["load", "a stream, tokens/s", "its longest pause, ms", "one query, ms"]
    with printed_table("Beside a large batch", headings) as table, ThreadPoolExecutor(1) as pool:
        _stream_and_query(client)
        table.add("none", *_stream_and_query(client))
        batches = pool.submit(keep_embedding)
        try:
            time.sleep(2)
            table.add(f"another key embeds {_LARGE_BATCH} texts a request", *_stream_and_query(client))
        finally:
            has_ended.set()
        batches.result()


def _client(server: Server, key: str) -> OpenAI:
    return OpenAI(base_url=f"{server.url}/v1", api_key=key, max_retries=0)


def main() -> None:
    fetch(DEFAULT_MODEL)
    for task, name in EXAMPLES.items():
        download(check_pooling_model(task, name, threads=None))
    isolate()
    os.sched_setaffinity(0, CORES)
    with tandem(*(f"{task}.model={name}" for task, name in EXAMPLES.items()), keys=["ann", "bob"]) as server:
        _print_interference(_client(server, "ann"), _client(server, "bob"))
        _print_throughput(_client(server, "ann"))


if __name__ == "__main__":
    main()
