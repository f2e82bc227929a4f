"""Inputs that once stalled the server for all, each beside a normal stream: python -m benchmarks.stress
[MODEL]

Each runs at a tenth of its size and then whole, while the gateway's memory is capped.
"""

import argparse
import contextlib
import json
import resource
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count, pairwise
from typing import Any

import httpx
import psutil

from benchmarks.servers import Server, isolate, tandem
from benchmarks.workload import print_table
from inference.models.sources.resolve import DEFAULT_MODEL, weights_path

CHAT, TEXT, MB = "/v1/chat/completions", "/v1/completions", 2**20
_CAP_MB, _LEAST_WINDOW_S, _HELD_S = 1024, 4.0, 5.0
_HI = {"messages": [{"role": "user", "content": "hi"}], "max_tokens": 64}
Sent = list[tuple[str, dict[str, Any]]]  # at once


def _as_schema(properties: int, mark: object = "") -> dict[str, Any]:
    schema = {"type": "object", "properties": {f"p{mark}_{at}": {} for at in range(properties)}}
    return _HI | {"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}


def _said(text: str, times: int = 1) -> dict[str, Any]:
    return _HI | {"messages": [{"role": "user", "content": text}] * times}


def _grammar(kind: str, text: str, tokens: int, n: int = 1) -> Sent:
    return [(TEXT, {"prompt": "Once", "max_tokens": tokens, "n": n, "structured_outputs": {kind: text}})]


_AMBIGUOUS, _NESTED = "start: s\ns: s s | s s s | C\nC: /[a-z ]/", r"(\w{1,20} ?){1,30}"


# Each with its whole size.
INPUTS: dict[str, tuple[int, Callable[[int], Sent]]] = {
    "a prompt of -1s": (600_000, lambda n: [(TEXT, {"prompt": [-1] * n})]),
    "numbers as messages": (1_000_000, lambda n: [(CHAT, {"messages": [1] * n})]),
    "16 schemas of optional properties": (8500, lambda n: [(CHAT, _as_schema(n, at)) for at in range(16)]),
    "32 messages of 1s": (2_000_000, lambda n: [(CHAT, _said("1" * n))] * 32),
    "32 of those to /tokenize": (2_000_000, lambda n: [("/tokenize", {"prompt": "1" * n})] * 32),
    "an ambiguous grammar": (400, lambda n: _grammar("grammar", _AMBIGUOUS, n)),
    "8 choices of that grammar": (400, lambda n: _grammar("grammar", _AMBIGUOUS, n, 8)),
    "one-letter messages": (60_000, lambda n: [(CHAT, _said("a", n))]),
    "empty stop strings": (600_000, lambda n: [(CHAT, _HI | {"stop": [""] * n})]),
    "a regex of nested repeats": (200, lambda n: _grammar("regex", _NESTED, n)),
    "8 choices of that regex": (200, lambda n: _grammar("regex", _NESTED, n, 8)),
    "an object of optional properties": (520, lambda n: [(CHAT, _as_schema(n))]),
    "echo with 20 alternatives": (
        20_000,
        lambda n: [
            (
                TEXT,
                {"prompt": [at % 999 + 99 for at in range(n)], "echo": True, "logprobs": 20, "max_tokens": 0},
            )
        ],
    ),
}


class Bystander:
    """Streams answer after answer, and watches the gateway's memory and that of its children."""

    def __init__(self, server: Server, gateway: psutil.Process) -> None:
        self._server, self._gateway = server, gateway
        self._chunks: list[tuple[float, int]] = []
        self._sizes: list[tuple[float, float]] = []
        for work in (self._stream, self._watch):
            threading.Thread(target=work, daemon=True).start()

    def _stream(self) -> None:
        with httpx.Client(trust_env=False, timeout=120) as client, contextlib.suppress(httpx.HTTPError):
            for seed in count():
                body = {"prompt": "Once", "max_tokens": 100, "seed": seed, "ignore_eos": True, "logprobs": 0}
                with client.stream("POST", self._server.url + TEXT, json=body | {"stream": True}) as response:
                    for line in filter(lambda line: line.startswith("data: {"), response.iter_lines()):
                        tokens = json.loads(line.removeprefix("data: "))["choices"][0]["logprobs"]["tokens"]
                        self._chunks.append((time.monotonic(), len(tokens)))

    def _watch(self) -> None:
        while self._gateway.is_running():
            with contextlib.suppress(psutil.Error):
                # A compiler that was forked shares the pages that it started with.
                parents = self._gateway.children()
                forked = (c.memory_info().rss - p.memory_info().rss for p in parents for c in p.children())
                size = sum(each.memory_info().rss for each in (self._gateway, *parents)) + sum(
                    max(0, f) for f in forked
                )
                self._sizes.append((time.monotonic(), size / MB))
            time.sleep(0.2)

    def during(self, work: Callable[[], str]) -> tuple[str, float, float, float, float]:
        """Its outcome and its time; and the stream's longest gap, its tokens/s, and the gateway's growth."""
        began, before = time.monotonic(), self._sizes[-1][1]
        outcome, seconds = work(), time.monotonic() - began
        time.sleep(max(_LEAST_WINDOW_S - seconds, 0))
        ended, chunks = time.monotonic(), [chunk for chunk in self._chunks if chunk[0] > began]
        gap_s = max(b - a for a, b in pairwise([began, *(at for at, _ in chunks), ended]))
        peak = max(size for at, size in self._sizes if at > began)
        return outcome, seconds, gap_s, sum(tokens for _, tokens in chunks) / (ended - began), peak - before


def _sender(server: Server, sent: Sent) -> Callable[[], str]:
    ready = [(path, json.dumps(body, separators=(",", ":"))) for path, body in sent]
    client = httpx.Client(trust_env=False, timeout=3600, headers={"Content-Type": "application/json"})

    def send() -> str:
        with client, ThreadPoolExecutor(len(ready)) as pool:
            statuses = pool.map(
                lambda each: client.post(server.url + each[0], content=each[1]).status_code, ready
            )
            return ", ".join(f"{times} × {status}" for status, times in sorted(Counter(statuses).items()))

    return send


def _withholding(server: Server, connections: int) -> str:
    head = b"POST /v1/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n"
    with contextlib.ExitStack() as held:
        for _ in range(connections):
            held.enter_context(socket.create_connection(("127.0.0.1", httpx.URL(server.url).port))).sendall(
                head
            )
        began = time.monotonic()
        status = _sender(server, [(TEXT, {"prompt": "hi", "max_tokens": 1})])()
        waited_s = time.monotonic() - began
        time.sleep(_HELD_S)
    return f"a new request: {status} in {waited_s:.1f} s"


def _rows(server: Server, only: list[str]) -> Iterator[list[object]]:
    gateway = next(
        p for p in psutil.Process(server.pid).children(recursive=True) if "gateway" in " ".join(p.cmdline())
    )
    server.post(CHAT, _as_schema(1))  # each process makes its vocabulary for the first grammar
    gateway.rlimit(resource.RLIMIT_DATA, (gateway.memory_info().data + _CAP_MB * MB,) * 2)
    bystander = Bystander(server, gateway)
    time.sleep(2)
    works = {
        name: (size, lambda n, make=make: _sender(server, make(n))) for name, (size, make) in INPUTS.items()
    }
    works["connections that withhold their bodies"] = (4400, lambda n: lambda: _withholding(server, n))
    for name, (size, work_of) in works.items():
        if only and not any(word in name for word in only):
            continue
        usual = bystander.during(str)[3]
        for own in (size // 10, size):
            outcome, seconds, gap_s, speed, growth = bystander.during(work_of(own))
            yield [
                name,
                f"{own:,}",
                outcome,
                f"{seconds:.2f}",
                f"{gap_s:.2f}",
                f"{speed / usual:.2f}",
                f"{growth:.0f}",
            ]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("model", nargs="?", default=DEFAULT_MODEL)
    arguments.add_argument("--only", nargs="+", default=[], help="inputs with any of these words")
    given = arguments.parse_args()
    weights_path(given.model)
    isolate()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tandem(f"verify.model={given.model}", "log.requests=off") as server:
        headings = ["input", "size", "outcome", "s", "longest gap, s", "speed kept", "growth, MB"]
        print_table(headings, _rows(server, given.only))


if __name__ == "__main__":
    main()
