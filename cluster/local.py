"""Ray on this machine alone: on loopback, in its own folder, and calling nobody."""

import atexit
import contextlib
import os
import secrets
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from subprocess import DEVNULL, PIPE
from typing import Any
from unittest import mock

import psutil
import ray
from ray._private import node, ray_constants, utils

from inference.engines.memory import usable_cores

# Here Ray's own processes share the stages' cores, so they do less and get no priority over them.
QUIET = {
    "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "0.5",
    "RAY_SERVE_METRICS_EXPORT_INTERVAL_MS": "10000",
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_worker_niceness": "0",
}
_LOBBY = {"RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH": "deployments.lobby.middlewares"}


@contextlib.contextmanager
def private_ray() -> Iterator[str]:
    """Holds while Ray nodes are started. Gives the folder that they should keep their files in."""
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    # Ray read that variable when `serve` imported it. Left on, it takes the LAN address.
    ray_constants.ENABLE_RAY_CLUSTER = False
    if "RAY_AUTH_TOKEN_PATH" not in os.environ:  # or Ray would write ~/.ray/auth_token
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    # Socket paths are limited to about 100 bytes, and Ray adds 70 to this one.
    root = tempfile.gettempdir()
    folder = tempfile.mkdtemp(prefix="tandem-", dir=root if len(root) < 16 else "/tmp")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # Ray starts its dashboard process even when told not to, and that process asks cloud metadata
    # addresses who hosts it, with usage statistics off too. Serve does not need it.
    with mock.patch.object(node.Node, "start_api_server"):
        yield folder


def empty_folder() -> str:
    """To start Ray from: it puts the current folder on its workers' path, where a user's inference.py would
    hide ours."""
    folder = tempfile.mkdtemp(prefix="tandem-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _clean_up_if_killed(folder: str) -> None:
    """Ray's own processes end with this one, but their children, its agents, then hang on. A shell waits for
    a pipe that closes however this process ends, and is told beforehand if that is in good order."""
    agents = [str(each.pid) for child in psutil.Process().children() for each in child.children()]
    script = 'read -r _ || { kill -KILL "$@"; sleep 2; rm -rf "$0"; }'
    command = ["sh", "-c", script, folder, *agents]
    watcher = subprocess.Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True)
    atexit.register(watcher.communicate, b"\n")


def start_local(lanes: int, **options: Any) -> None:
    for name, value in (QUIET | _LOBBY).items():
        os.environ.setdefault(name, value)
    # Ray heeds a container's CPU limit, but not the cores that this process is confined to.
    options.setdefault("num_cpus", min(utils.get_num_cpus(override_docker_cpu_warning=True), usable_cores()))
    # One machine has nothing to scale, so it needs no autoscaler.
    with private_ray() as folder, mock.patch.object(node.Node, "start_monitor"):
        ray.init(
            address="local",
            resources={"SBS": lanes, "MBS": lanes},
            include_dashboard=False,
            object_store_memory=2**28,
            _temp_dir=folder,
            **options,
        )
    atexit.register(ray.shutdown)  # runs before the folder is removed
    _clean_up_if_killed(folder)
