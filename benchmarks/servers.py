"""Starts the servers that the benchmarks measure, each in its own process group."""

import asyncio
import contextlib
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import psutil

from cluster.load_generator import Sample, client_for, drive

BIN = Path(sys.executable).parent
CORES = sorted(os.sched_getaffinity(0))[-2:]  # a benchmark uses two, however many there are
_PAUSED_S, _AWAKE_S = 1.2, 0.1
# Making a client takes tens of milliseconds of CPU, which polling would take from a server that is starting.
_CLIENT = httpx.Client(trust_env=False, limits=httpx.Limits(max_keepalive_connections=0))


def pinned(command: Sequence[object], cores: Sequence[int]) -> list[str]:
    return ["taskset", "-c", ",".join(map(str, cores)), *map(str, command)]


@dataclass
class Server:
    url: str
    pid: int
    api_key: str | None = None

    @property
    def _headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.api_key}"} if self.api_key else {}

    def get(self, path: str) -> httpx.Response:
        return _CLIENT.get(self.url + path, headers=self._headers, timeout=5)

    def post(self, path: str, body: dict[str, Any]) -> Any:
        response = _CLIENT.post(self.url + path, json=body, headers=self._headers, timeout=900)
        return response.raise_for_status().json()

    def ready(self) -> bool:
        try:
            if self.get("/health").status_code != 200:
                return False
            stages = self.get("/status").json().get("stages", {})  # Tandem alone has these
            return all(replica["up"] for replicas in stages.values() for replica in replicas)
        except httpx.HTTPError:
            return False

    def samples(self, bodies: Sequence[dict[str, Any]], clients: int = 1) -> list[Sample]:
        async def run() -> list[Sample]:
            async with client_for(self.url, self.api_key) as client:
                return await drive(client, bodies, clients)

        samples = asyncio.run(run())
        if errors := [sample.error for sample in samples if sample.error]:
            raise RuntimeError(errors[0])
        return samples

    def metric(self, series: str, **labels: str) -> float:
        from prometheus_client.parser import text_string_to_metric_families

        samples = (
            s for family in text_string_to_metric_families(self.get("/metrics").text) for s in family.samples
        )
        return sum(
            s.value for s in samples if s.name == f"tandem_{series}" and labels.items() <= s.labels.items()
        )


def free_port() -> int:
    """Above Ray's worker ports and below the kernel's, so that neither takes it while Ray starts."""
    for port in random.SystemRandom().sample(range(20_000, 32_768), 100):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise RuntimeError("No port is free.")


@contextlib.contextmanager
def started(
    command: Sequence[object], port: int, cores: Sequence[int], api_key: str | None = None
) -> Iterator[Server]:
    """The server, and all that it starts, runs on these cores."""
    with tempfile.NamedTemporaryFile("w+") as log:
        process = subprocess.Popen(pinned(command, cores), stdout=log, stderr=log, start_new_session=True)
        try:
            server = Server(f"http://127.0.0.1:{port}", process.pid, api_key)
            deadline = time.monotonic() + 600
            while not server.ready():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"The server did not start:\n{Path(log.name).read_text()[-3000:]}")
                time.sleep(0.25)
            yield server
        finally:
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                process.terminate()
                process.wait(15)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def hushed_except(servers: Iterable[Server]) -> Iterator[None]:
    """Pauses all else that the benchmark has started, for all but a moment each second.

    An idle Ray cluster takes some CPU, which would count against its rival. Stopped for good, it
    would take its own processes for dead.
    """
    roots = [psutil.Process(server.pid) for server in servers]
    spared = {process.pid for root in roots for process in (root, *root.children(recursive=True))}
    others = [process for process in psutil.Process().children(recursive=True) if process.pid not in spared]
    over = threading.Event()

    def send(number: int) -> None:
        for process in others:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def hush() -> None:
        while not over.wait(_AWAKE_S):
            send(signal.SIGSTOP)
            over.wait(_PAUSED_S)
            send(signal.SIGCONT)

    thread = threading.Thread(target=hush)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        time.sleep(_AWAKE_S)


def tandem(
    *settings: str,
    address: str | None = None,
    cores: Sequence[int] = CORES,
    checkout: Path | None = None,
    keys: Sequence[str] = (),
) -> contextlib.AbstractContextManager[Server]:
    """Each of `keys` is an API key, and also its own name."""
    settings = (
        "sampling_defaults=openai",
        *settings,
    )  # so that a peer gets the same work from the same request
    settings += tuple(f"api_keys.{key}={key}" for key in keys)
    port, flags = free_port(), ["--address", address] if address else []
    command = [BIN / "serve", "run", *flags, "cluster.app", f"port={port}", "aliases=model", *settings]
    elsewhere = ["env", "--chdir", checkout, f"PYTHONPATH={checkout.absolute()}"] if checkout else []
    return started([*elsewhere, *command], port, cores, next(iter(keys), None))


def isolate(*arguments: object) -> None:
    """Starts this benchmark again in a network of its own, with these arguments or the same ones."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        again = [
            sys.executable,
            "-m",
            sys.modules["__main__"].__spec__.name,
            *map(str, arguments or sys.argv[1:]),
        ]
        os.execvp("unshare", ["unshare", "--net", *["--map-root-user"] * bool(os.geteuid()), *again])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that its servers are stopped too
