"""Sends inputs that could stall the server for everyone, and times a normal stream beside each:

python -m benchmarks.stress [MODEL]

Each input is sent at a tenth of its size and then whole, while the gateway's memory is capped.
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
from functools import partial
from itertools import count, pairwise
from typing import NamedTuple

import httpx
import psutil

from benchmarks.servers import Server, isolate, process_tree, tandem
from benchmarks.workload import Body, print_table
from cluster.event_stream import parse_event
from inference.models.sources.resolve import DEFAULT_MODEL, weights_path

CHAT, TEXT = "/v1/chat/completions", "/v1/completions"
_MB = 2**20
_MOST_GROWTH_MB = 1024  # of the gateway
_LEAST_WINDOW_S = 4.0  # The normal stream is watched for this long, even if an input is refused at once.
_IDLE_CONNECTIONS, _IDLE_CONNECTIONS_S = 4400, 5.0
_HI = {"messages": [{"role": "user", "content": "hi"}], "max_tokens": 64}
_AMBIGUOUS_GRAMMAR = "start: s\ns: s s | s s s | C\nC: /[a-z ]/"
_NESTED_REGEX = r"(\w{1,20} ?){1,30}"


class Request(NamedTuple):
    path: str
    body: Body


class Input(NamedTuple):
    whole_size: int
    requests: Callable[[int], list[Request]]  # It takes a size, and its requests are sent all at once.


def _schema(properties: int, variant: object = "") -> Request:
    """Asks for an object with this many optional properties. Each `variant` has to be compiled anew."""
    schema = {"type": "object", "properties": {f"p{variant}_{index}": {} for index in range(properties)}}
    return Request(
        CHAT, _HI | {"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}
    )


def _messages(text: str, times: int = 1) -> Request:
    return Request(CHAT, _HI | {"messages": [{"role": "user", "content": text}] * times})


def _structured(kind: str, text: str, tokens: int, choices: int = 1) -> Request:
    body = {"prompt": "Once", "max_tokens": tokens, "n": choices, "structured_outputs": {kind: text}}
    return Request(TEXT, body)


def _echo(tokens: int) -> Request:
    prompt = [index % 999 + 99 for index in range(tokens)]
    return Request(TEXT, {"prompt": prompt, "echo": True, "logprobs": 20, "max_tokens": 0})


INPUTS = {
    "a prompt of -1s": Input(600_000, lambda n: [Request(TEXT, {"prompt": [-1] * n})]),
    "numbers as messages": Input(1_000_000, lambda n: [Request(CHAT, {"messages": [1] * n})]),
    "16 schemas of optional properties": Input(8500, lambda n: [_schema(n, index) for index in range(16)]),
    "32 messages of 1s": Input(2_000_000, lambda n: [_messages("1" * n)] * 32),
    "32 of those to /tokenize": Input(2_000_000, lambda n: [Request("/tokenize", {"prompt": "1" * n})] * 32),
    "an ambiguous grammar": Input(400, lambda n: [_structured("grammar", _AMBIGUOUS_GRAMMAR, n)]),
    "8 choices of that grammar": Input(400, lambda n: [_structured("grammar", _AMBIGUOUS_GRAMMAR, n, 8)]),
    "one-letter messages": Input(60_000, lambda n: [_messages("a", n)]),
    "empty stop strings": Input(600_000, lambda n: [Request(CHAT, _HI | {"stop": [""] * n})]),
    "a regex of nested repeats": Input(200, lambda n: [_structured("regex", _NESTED_REGEX, n)]),
    "8 choices of that regex": Input(200, lambda n: [_structured("regex", _NESTED_REGEX, n, 8)]),
    "an object of optional properties": Input(520, lambda n: [_schema(n)]),
    "echo with 20 alternatives": Input(20_000, lambda n: [_echo(n)]),
}
Sender = Callable[[], str]  # It sends an input, and describes the server's response.


class Observation(NamedTuple):
    """What happened while one input was sent."""

    response: str
    seconds: float
    longest_gap_s: float  # between the chunks of the normal stream
    tokens_per_s: float  # of the normal stream
    growth_mb: float  # of the gateway and its children


class Bystander:
    """Streams answer after answer, and watches the memory of the gateway and its children."""

    def __init__(self, server: Server, gateway: psutil.Process) -> None:
        self._server = server
        self._gateway = gateway
        self._chunks: list[tuple[float, int]] = []  # when each came, and its tokens
        self._sizes_mb: list[tuple[float, float]] = []  # when each was read, and the size
        for work in (self._stream, self._watch_memory):
            threading.Thread(target=work, daemon=True).start()

    def _stream(self) -> None:
        with httpx.Client(trust_env=False, timeout=120) as client, contextlib.suppress(httpx.HTTPError):
            for seed in count():
                body = {"prompt": "Once", "max_tokens": 100, "seed": seed, "ignore_eos": True, "logprobs": 0}
                with client.stream("POST", self._server.url + TEXT, json=body | {"stream": True}) as response:
                    for event in filter(None, map(parse_event, response.iter_lines())):
                        tokens = event["choices"][0]["logprobs"]["tokens"]
                        self._chunks.append((time.monotonic(), len(tokens)))

    def _size_mb(self) -> float:
        size = self._gateway.memory_info().rss
        for child in self._gateway.children():
            child_size = child.memory_info().rss
            size += child_size
            # A forked grammar compiler shares its parent's pages, so only its growth counts.
            size += sum(max(0, fork.memory_info().rss - child_size) for fork in child.children())
        return size / _MB

    def _watch_memory(self) -> None:
        while self._gateway.is_running():
            with contextlib.suppress(psutil.Error):
                self._sizes_mb.append((time.monotonic(), self._size_mb()))
            time.sleep(0.2)

    def observe(self, send: Sender) -> Observation:
        _, size_before_mb = self._sizes_mb[-1]
        began = time.monotonic()
        response = send()
        seconds = time.monotonic() - began
        time.sleep(max(_LEAST_WINDOW_S - seconds, 0))
        ended = time.monotonic()

        chunks = [(came_at, tokens) for came_at, tokens in self._chunks if came_at > began]
        times = [began, *(came_at for came_at, _ in chunks), ended]
        longest_gap_s = max(later - earlier for earlier, later in pairwise(times))
        tokens_per_s = sum(tokens for _, tokens in chunks) / (ended - began)
        peak_mb = max(size for read_at, size in self._sizes_mb if read_at > began)
        return Observation(response, seconds, longest_gap_s, tokens_per_s, peak_mb - size_before_mb)


def _sender(server: Server, requests: list[Request]) -> Sender:
    """Encodes the requests now, so that the time for that is not counted against the server."""
    urls = [server.url + request.path for request in requests]
    contents = [json.dumps(request.body, separators=(",", ":")) for request in requests]
    client = httpx.Client(trust_env=False, timeout=3600, headers={"Content-Type": "application/json"})

    def post(url: str, content: str) -> int:
        return client.post(url, content=content).status_code

    def send() -> str:
        with client, ThreadPoolExecutor(len(requests)) as pool:
            statuses = Counter(pool.map(post, urls, contents))
        return ", ".join(f"{times} × {status}" for status, times in sorted(statuses.items()))

    return send


def _withhold_bodies(server: Server, connections: int) -> str:
    """Opens connections that never send the bodies that they announce, and times a request among them."""
    head = b"POST /v1/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n"
    address = ("127.0.0.1", httpx.URL(server.url).port)
    with contextlib.ExitStack() as stack:
        for _ in range(connections):
            stack.enter_context(socket.create_connection(address)).sendall(head)
        send = _sender(server, [Request(TEXT, {"prompt": "hi", "max_tokens": 1})])
        began = time.monotonic()
        status = send()
        waited_s = time.monotonic() - began
        time.sleep(_IDLE_CONNECTIONS_S)
    return f"a new request: {status} in {waited_s:.1f} s"


def _rows(server: Server, only: list[str]) -> Iterator[list[object]]:
    gateway = next(
        process for process in process_tree(server.pid) if "gateway" in " ".join(process.cmdline())
    )
    server.post(*_schema(1))  # Each process builds its vocabulary when it meets its first grammar.
    limit = gateway.memory_info().data + _MOST_GROWTH_MB * _MB
    gateway.rlimit(resource.RLIMIT_DATA, (limit, limit))
    bystander = Bystander(server, gateway)
    time.sleep(2)

    whole_sizes = {name: stress.whole_size for name, stress in INPUTS.items()}
    whole_sizes["connections that withhold their bodies"] = _IDLE_CONNECTIONS
    for name, whole_size in whole_sizes.items():
        if only and not any(word in name for word in only):
            continue
        undisturbed = bystander.observe(lambda: "")
        for size in (whole_size // 10, whole_size):
            if name in INPUTS:
                seen = bystander.observe(_sender(server, INPUTS[name].requests(size)))
            else:
                seen = bystander.observe(partial(_withhold_bodies, server, size))
            yield [
                name,
                f"{size:,}",
                seen.response,
                f"{seen.seconds:.2f}",
                f"{seen.longest_gap_s:.2f}",
                f"{seen.tokens_per_s / undisturbed.tokens_per_s:.2f}",
                f"{seen.growth_mb:.0f}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default=DEFAULT_MODEL)
    parser.add_argument("--only", nargs="+", default=[], help="inputs with any of these words")
    options = parser.parse_args()
    weights_path(options.model)
    isolate()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with tandem(f"verify.model={options.model}", "log.requests=off") as server:
        headings = ["input", "size", "response", "s", "longest gap, s", "speed kept", "growth, MB"]
        print_table(headings, _rows(server, options.only))


if __name__ == "__main__":
    main()
