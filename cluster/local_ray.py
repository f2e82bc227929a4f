"""Starts a private Ray cluster on this machine: on loopback, in its own folder, with no outside calls."""

import atexit
import contextlib
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any
from unittest import mock

import ray
from ray._private import node, ray_constants, utils
from ray._private.authentication_test_utils import reset_auth_token_state

from cluster import cleanup
from inference.engines.memory import usable_cores

# On one machine, Ray's own processes share the stages' cores, so they do less work and get no priority.
QUIET = {
    "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "0.5",
    "RAY_SERVE_METRICS_EXPORT_INTERVAL_MS": "10000",
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_worker_niceness": "0",
}
# Ray is started with this as the current folder. Ray puts that folder on its workers' import path, where a
# user's inference.py would hide Tandem's package.
PACKAGE_ROOT = Path(__file__).parents[1]
_PROXY_MIDDLEWARE = {"RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH": "deployments.proxy_middleware.middlewares"}


@contextlib.contextmanager
def private_ray() -> Iterator[str]:
    """Makes private any Ray node that is started inside the block. Yields the folder for the node's files."""
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    # Ray read the second variable when `serve` imported it. With this flag on, Ray takes the LAN address.
    ray_constants.ENABLE_RAY_CLUSTER = False
    # Any user of this machine can reach loopback, so there is a token whatever the environment says.
    os.environ["RAY_AUTH_MODE"] = "token"
    if not (os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH")):
        os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)  # Otherwise Ray writes ~/.ray/auth_token.
    reset_auth_token_state()  # Ray read the mode when it was imported.
    # Socket paths are limited to about 100 bytes, and Ray adds 70 to this folder's path.
    root = tempfile.gettempdir()
    folder = tempfile.mkdtemp(prefix="tandem-", dir=root if len(root) < 16 else "/tmp")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # Ray starts its dashboard process even when told not to, and that process queries cloud metadata
    # addresses even with usage statistics off. Serve does not need the dashboard.
    with mock.patch.object(node.Node, "start_api_server"):
        yield folder


def _clean_up_at_exit(folder: str) -> None:
    """Starts a process that runs cleanup.py when its pipe closes, which happens however this process ends."""
    script = [sys.executable, "-P", cleanup.__file__, folder]
    command = ["sh", "-c", 'read -r _; exec "$@"', "tandem-cleanup", *script]
    watcher = subprocess.Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True)
    atexit.register(watcher.communicate)


def start_local(lanes: int, parts: int = 1, **options: Any) -> None:
    """Starts one node for every lane's drafter and its verifier's parts. `options` go to `ray.init`."""
    for name, value in (QUIET | _PROXY_MIDDLEWARE).items():
        os.environ.setdefault(name, value)
    # Ray heeds a container's CPU limit, but not the cores that this process is confined to.
    options.setdefault("num_cpus", min(utils.get_num_cpus(override_docker_cpu_warning=True), usable_cores()))
    # One machine has nothing to scale, so it needs no autoscaler.
    with private_ray() as folder, mock.patch.object(node.Node, "start_monitor"):
        _clean_up_at_exit(folder)
        atexit.register(ray.shutdown)  # Exit handlers run in reverse, so Ray stops first.
        # Without SPT_NOENV, Ray's agents would write their process titles over their environments.
        os.environ.update({cleanup.OWNER_VARIABLE: folder, "SPT_NOENV": "1"})
        ray.init(
            address="local",
            resources={"SBS": lanes, "MBS": lanes * parts},
            include_dashboard=False,
            object_store_memory=2**28,
            _temp_dir=folder,
            **options,
        )
