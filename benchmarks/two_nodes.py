"""A Ray cluster of two nodes with a core each, in two network namespaces, on a link that can be delayed.

The caller must be root in a network namespace of its own. It needs iproute2, vde-switch and vde-wirefilter.
"""

import contextlib
import os
import secrets
import shlex
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

from benchmarks.servers import BIN, CORES, Server, pinned, tandem
from cluster.local_ray import QUIET

PROGRAMS = ("ip", "nsenter", "vde_switch", "wirefilter")
EDGE_CORES, MAIN_CORES = CORES[:1], CORES[1:]  # the second has the head, gateway and controller, too
_MAIN, _EDGE = "10.99.0.1", "10.99.0.2"


def _spawn(stack: contextlib.ExitStack, command: str, cores: list[int]) -> int:
    process = subprocess.Popen(
        pinned(shlex.split(command), cores),
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    stack.callback(process.wait, 60)
    stack.callback(os.killpg, process.pid, signal.SIGTERM)
    time.sleep(1)
    return process.pid


def _start_nodes(stack: contextlib.ExitStack, folder: str) -> None:
    shell = partial(subprocess.run, shell=True, check=True)
    edge = _spawn(stack, "unshare --net sleep infinity", EDGE_CORES)
    inside = f"nsenter --net=/proc/{edge}/ns/net"
    shell("ip tuntap add main mode tap && ip tuntap add edge mode tap")
    stack.callback(shell, "ip link delete main")
    _spawn(stack, f"vde_switch --hub --tap main --sock {folder}/hub", EDGE_CORES)
    _spawn(stack, f"wirefilter -v {folder}/hub:tap://edge -M {folder}/control", EDGE_CORES)
    shell(f"ip link set edge netns {edge} && ip addr add {_MAIN}/24 dev main && ip link set main up")
    shell(f"{inside} sh -ec 'ip link set lo up; ip addr add {_EDGE}/24 dev edge; ip link set edge up'")

    start = f"{BIN}/ray start --block --num-cpus 1 --object-store-memory {2**27}"
    head = f"--head --include-dashboard false --temp-dir {folder}/ray --node-ip-address {_MAIN}"
    _spawn(stack, f"""{start} {head} --resources '{{"MBS": 1}}'""", MAIN_CORES)
    time.sleep(5)
    joining = f"--address {_MAIN}:6379 --node-ip-address {_EDGE}"
    _spawn(stack, f"""{inside} {start} {joining} --resources '{{"SBS": 1}}'""", EDGE_CORES)


def _set_round_trip(folder: str, milliseconds: float) -> None:
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(f"{folder}/control")
        control.sendall(f"delay {milliseconds / 2}\n".encode())
        time.sleep(0.3)


@contextlib.contextmanager
def two_nodes(*settings: str) -> Iterator[tuple[Server, Callable[[float], None]]]:
    """Tandem on them, and a function that sets the link's round trip, in milliseconds."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        (Path(folder) / "ray_bootstrap_config.yaml").write_text("{}")  # stops Ray's metadata calls
        environment = {
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
            "HOME": folder,
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
        }
        stack.enter_context(mock.patch.dict(os.environ, QUIET | environment))
        _start_nodes(stack, folder)
        server = tandem(*settings, "placement_s=60", address=f"{_MAIN}:6379", cores=MAIN_CORES)
        yield stack.enter_context(server), partial(_set_round_trip, folder)
