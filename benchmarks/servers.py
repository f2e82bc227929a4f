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
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families

from cluster.load_generator import Sample, client_for, drive

BIN = Path(sys.executable).parent
CORES = sorted(os.sched_getaffinity(0))[-2:]  # A benchmark uses two cores, however many there are.
START_LIMIT_S = 600  # A first start compiles the kernels, which takes minutes.
_STAGES = ("draft", "verify")
# A paused server wakes briefly about once a second, because Ray takes a silent process for dead.
_PAUSED_S, _AWAKE_S = 1.2, 0.1
# Making a client takes tens of milliseconds of CPU, which polling would take from a server that is starting.
_CLIENT = httpx.Client(trust_env=False, limits=httpx.Limits(max_keepalive_connections=0))


def pinned(command: Sequence[object], cores: Sequence[int]) -> list[str]:
    """Returns a command that runs the given one, and all that it starts, on these cores."""
    return ["taskset", "-c", ",".join(map(str, cores)), *map(str, command)]


def process_tree(pid: int) -> list[psutil.Process]:
    """Returns the process and all its descendants."""
    root = psutil.Process(pid)
    return [root, *root.children(recursive=True)]


@dataclass
class Server:
    """A running server with OpenAI's API: Tandem or llama.cpp."""

    url: str
    pid: int
    api_key: str | None = None
    start_s: float = 0.0  # the time from its launch until it was ready

    @property
    def _headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.api_key}"} if self.api_key else {}

    def get(self, path: str) -> httpx.Response:
        return _CLIENT.get(self.url + path, headers=self._headers, timeout=5)

    def post(self, path: str, body: dict[str, Any]) -> Any:
        response = _CLIENT.post(self.url + path, json=body, headers=self._headers, timeout=900)
        return response.raise_for_status().json()

    def stages(self) -> dict[str, list[dict[str, Any]]]:
        """Returns the entries of each stage in Tandem's `/status`. Another server has none."""
        return self.get("/status").json().get("stages", {})

    def held_sequences(self) -> int:
        """Returns how many sequences Tandem's drafters and verifiers hold."""
        stages = self.stages()
        return sum(replica["sequences"] for stage in _STAGES for replica in stages[stage])

    def ready(self) -> bool:
        """Returns whether the server is healthy and, if it is Tandem, has all its stages up."""
        try:
            if self.get("/health").status_code != 200:
                return False
            stages = self.stages()
            return all(replica["up"] for stage in _STAGES for replica in stages.get(stage, ()))
        except httpx.HTTPError:
            return False

    def samples(self, bodies: Sequence[dict[str, Any]], clients: int = 1) -> list[Sample]:
        """Streams the requests, `clients` at a time. Raises RuntimeError if any of them fails."""

        async def send() -> list[Sample]:
            async with client_for(self.url, self.api_key) as client:
                return await drive(client, bodies, clients)

        samples = asyncio.run(send())
        if errors := [sample.error for sample in samples if sample.error]:
            raise RuntimeError(errors[0])
        return samples

    def metric(self, series: str, **labels: str) -> float:
        """Sums the values of one of Tandem's metrics that have these labels."""
        return sum(
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics").text)
            for sample in family.samples
            if sample.name == f"tandem_{series}" and labels.items() <= sample.labels.items()
        )


def free_port() -> int:
    """Returns a port above those of Ray's workers and below the kernel's, so that neither will take it."""
    for port in random.SystemRandom().sample(range(20_000, 32_768), 100):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise RuntimeError("No port is free.")


@dataclass
class Program:
    """A process that the benchmark has started, with the file that takes its output."""

    process: subprocess.Popen[bytes]
    log: Path

    @property
    def pid(self) -> int:
        return self.process.pid

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def wait_until(self, condition: Callable[[], object], failure: str) -> None:
        """Polls the condition. Raises RuntimeError if the process ends first, or takes too long."""
        deadline = time.monotonic() + START_LIMIT_S
        while not condition():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{failure}:\n{self.output()[-3000:]}")
            time.sleep(0.25)


@contextlib.contextmanager
def launched(command: Sequence[object], cores: Sequence[int]) -> Iterator[Program]:
    """Runs a program on these cores. It is stopped when the block ends, with all that it has started."""
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(pinned(command, cores), stdout=log, stderr=log, start_new_session=True)
        try:
            yield Program(process, Path(log.name))
        finally:
            family = []
            with contextlib.suppress(psutil.NoSuchProcess, subprocess.TimeoutExpired):
                if process.poll() is None:
                    family = process_tree(process.pid)  # Ray's workers have process groups of their own.
                    process.terminate()
                    process.wait(15)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            _signal_all(family, signal.SIGKILL)


@contextlib.contextmanager
def started(
    command: Sequence[object], port: int, cores: Sequence[int], api_key: str | None = None
) -> Iterator[Server]:
    """Runs a server on these cores, and waits until it is ready. It is stopped when the block ends."""
    launched_at = time.monotonic()
    with launched(command, cores) as program:
        server = Server(f"http://127.0.0.1:{port}", program.pid, api_key)
        program.wait_until(server.ready, "The server did not start")
        server.start_s = time.monotonic() - launched_at
        yield server


def _signal_all(processes: Iterable[psutil.Process], signal_number: int) -> None:
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(signal_number)


@contextlib.contextmanager
def moved(server: Server, cores: Sequence[int]) -> Iterator[None]:
    """Keeps all of a server's threads on these cores until the block ends."""

    def move(target: Iterable[int]) -> None:
        for process in process_tree(server.pid):
            with contextlib.suppress(psutil.NoSuchProcess):
                for thread in process.threads():
                    with contextlib.suppress(ProcessLookupError):
                        os.sched_setaffinity(thread.id, target)

    home = os.sched_getaffinity(server.pid)
    move(cores)
    try:
        yield
    finally:
        move(home)


@contextlib.contextmanager
def _throttled(processes: Sequence[psutil.Process], awake_s: float, paused_s: float) -> Iterator[None]:
    """Lets the processes run for `awake_s` and stops them for `paused_s`, in turn, until the block ends."""
    ended = threading.Event()

    def throttle() -> None:
        while not ended.wait(awake_s):
            _signal_all(processes, signal.SIGSTOP)
            ended.wait(paused_s)
            _signal_all(processes, signal.SIGCONT)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@contextlib.contextmanager
def others_paused(running: Iterable[Server | Program | subprocess.Popen[Any]]) -> Iterator[None]:
    """Pauses every process that the benchmark has started, except these and their descendants.

    An idle Ray cluster takes some CPU, which would count against the server that is being timed.
    """
    spared = {process.pid for root in running for process in process_tree(root.pid)}
    others = [process for process in psutil.Process().children(recursive=True) if process.pid not in spared]
    with _throttled(others, _AWAKE_S, _PAUSED_S):
        yield
    time.sleep(_AWAKE_S)  # The paused processes catch up on their timers before the next turn is timed.


def tandem(
    *settings: str,
    cores: Sequence[int] = CORES,
    checkout: Path | None = None,
    keys: Sequence[str] = (),
    ray_address: str | None = None,
    port: int | None = None,
) -> contextlib.AbstractContextManager[Server]:
    """Starts Tandem from this checkout or from another. Each of `keys` is both an API key and its name."""
    port = port or free_port()
    flags = ["--address", ray_address] if ray_address else []
    command: list[object] = [BIN / "serve", "run", *flags, "cluster.app", f"port={port}", "aliases=model"]
    # The model's own sampling defaults are turned off, so that a request means the same to every server.
    command += ["sampling_defaults=openai", *settings, *(f"api_keys.{key}={key}" for key in keys)]
    if checkout:
        command = ["env", "--chdir", checkout, f"PYTHONPATH={checkout.absolute()}", *command]
    return started(command, port, cores, keys[0] if keys else None)


def isolate() -> None:
    """Starts this benchmark again in a network namespace that has only loopback, unless it is in one."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        unshare = ["unshare", "--net"] if os.geteuid() == 0 else ["unshare", "--net", "--map-root-user"]
        module = sys.modules["__main__"].__spec__.name
        os.environ["HF_HUB_OFFLINE"] = "1"
        os.execvp("unshare", [*unshare, sys.executable, "-m", module, *sys.argv[1:]])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # SIGTERM then stops the servers too.
