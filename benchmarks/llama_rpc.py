"""Starts llama.cpp with half of a model's layers on the second machine, in each of several settings."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import gguf

from benchmarks.contest import Run
from benchmarks.llama_cpp import PLAIN, RPC_PROGRAM, draft_settings, llama_server
from benchmarks.loads import Load
from benchmarks.second_machine import SECOND_ADDRESS, SERVER_CORES, SecondMachine
from benchmarks.servers import Program, Server, free_port, launched, others_paused
from benchmarks.workload import warm_up

# llama.cpp overlaps the chunks of a prompt only if every layer is on an RPC server. In this setting, each
# machine therefore runs one. An RPC server does not repack its weights, so the other settings may be faster.
PIPELINED = "pipelined"
_PIPELINED_CHUNK = 128
_CONTEXT = 3072  # Several servers are up at once, and each allocates all of its KV.


class RpcServer(NamedTuple):
    server: Server
    workers: list[Program]  # its RPC servers
    machine: SecondMachine

    def run(self, load: Load) -> Run:
        with others_paused([self.server, *self.workers, self.machine.wire]):
            return load(self.server)


def rpc_settings() -> list[str]:
    return [PIPELINED, *draft_settings(Path())]


def _layer_count(model: Path) -> int:
    fields = gguf.GGUFReader(model).fields
    return next(field.contents() for name, field in fields.items() if name.endswith(".block_count"))


def _flags(setting: str, layers: int, draft: Path) -> Sequence[object]:
    if setting == PIPELINED:
        # The output layer counts as one more layer. It goes to the last RPC server, which is the local one.
        shares = f"{layers // 2},{layers - layers // 2 + 1}"
        return ["--n-gpu-layers", "all", "--tensor-split", shares, "--ubatch-size", _PIPELINED_CHUNK]
    # The output layer stays with the server, so that no logits cross the link. So does the draft model.
    flags = [
        "--n-gpu-layers",
        layers // 2 + 1,
        "--override-tensor",
        r"^(output|output_norm|token_embd)\.=CPU",
    ]
    if setting != PLAIN:
        flags += [*draft_settings(draft)[setting], "--spec-draft-device", "none"]
    return flags


@contextlib.contextmanager
def rpc_server(setting: str, model: Path, draft: Path, machine: SecondMachine) -> Iterator[RpcServer]:
    """Starts and warms up a llama-server on the server's core, with RPC servers of its own."""
    with contextlib.ExitStack() as stack:
        workers, endpoints = [], []
        for host in [SECOND_ADDRESS, "127.0.0.1"] if setting == PIPELINED else [SECOND_ADDRESS]:
            port = free_port()
            command = ["stdbuf", "-oL", RPC_PROGRAM, "--host", host, "--port", port, "--threads", 1]
            launch = machine.launch(command) if host == SECOND_ADDRESS else launched(command, SERVER_CORES)
            worker = stack.enter_context(launch)
            worker.wait_until(
                lambda worker=worker: "Devices:" in worker.output(), "The RPC server did not start"
            )
            workers.append(worker)
            endpoints.append(f"{host}:{port}")
        flags = ["--rpc", ",".join(endpoints), "--fit", "off", *_flags(setting, _layer_count(model), draft)]
        server = stack.enter_context(llama_server(model, *flags, cores=SERVER_CORES, context=_CONTEXT))
        server.samples(warm_up(8))
        yield RpcServer(server, workers, machine)
