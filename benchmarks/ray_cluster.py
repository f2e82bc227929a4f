"""Starts a Ray cluster with one node on each of the two emulated machines."""

import contextlib
import json
import os
import secrets
import tempfile
from collections.abc import Iterator
from unittest import mock

from benchmarks.second_machine import SECOND_ADDRESS, SERVER_ADDRESS, SERVER_CORES, SecondMachine
from benchmarks.servers import BIN, Program, free_port, launched
from cluster.local_ray import QUIET

_STARTED = "Ray runtime started"
_OBJECT_STORE_BYTES = 2**28


def _node_command(address: str, resources: dict[str, int], *flags: str) -> list[object]:
    return [
        BIN / "ray", "start", "--block", f"--node-ip-address={address}", "--num-cpus=1",
        f"--resources={json.dumps(resources)}", f"--object-store-memory={_OBJECT_STORE_BYTES}", *flags,
    ]  # fmt: skip


@contextlib.contextmanager
def two_nodes(machine: SecondMachine) -> Iterator[tuple[str, list[Program]]]:
    """Yields the cluster's address and its nodes. Both are tagged MBS, and the head is also tagged SBS.

    Ray has the settings that docs/cluster.md gives for machines with few cores. Neither namespace has a route
    out, so none of Ray's outside calls can leave.
    """
    port = free_port()
    address = f"{SERVER_ADDRESS}:{port}"
    variables = QUIET | {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "PYTHONUNBUFFERED": "1",
    }
    with contextlib.ExitStack() as stack:
        # The folder's path must be short, because Ray keeps its sockets there.
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True))
        stack.enter_context(mock.patch.dict(os.environ, variables, RAY_TMPDIR=folder))
        flags = ["--head", f"--port={port}", "--include-dashboard=false"]
        command = _node_command(SERVER_ADDRESS, {"MBS": 1, "SBS": 1}, *flags)
        head = stack.enter_context(launched(command, SERVER_CORES))
        head.wait_until(lambda: _STARTED in head.output(), "Ray's head did not start")
        command = _node_command(SECOND_ADDRESS, {"MBS": 1}, f"--address={address}")
        second = stack.enter_context(machine.launch(command))
        second.wait_until(lambda: _STARTED in second.output(), "Ray's second node did not start")
        yield address, [head, second]
