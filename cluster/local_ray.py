"""Ray on this machine alone: on loopback, in its own folder, and calling nobody."""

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

# Here Ray's own processes share the stages' cores, so they do less and get no priority over them.
QUIET = {
    "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "0.5",
    "RAY_SERVE_METRICS_EXPORT_INTERVAL_MS": "10000",
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_worker_niceness": "0",
}
# Ray is started from here. It puts the current folder on its workers' path, where a user's inference.py would
# hide ours.
PACKAGE_ROOT = Path(__file__).parents[1]
_LOBBY = {"RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH": "deployments.proxy_middleware.middlewares"}


@contextlib.contextmanager
def private_ray() -> Iterator[str]:
    """Holds while Ray nodes are started. Gives the folder that they should keep their files in."""
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    # Ray read that variable when `serve` imported it. Left on, it takes the LAN address.
    ray_constants.ENABLE_RAY_CLUSTER = False
    # Any user of this machine can reach loopback, so there is a token whatever the environment says.
    os.environ["RAY_AUTH_MODE"] = "token"
    if not (os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH")):
        os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)  # or Ray would write ~/.ray/auth_token
    reset_auth_token_state()  # Ray read the mode when it was imported
    # Socket paths are limited to about 100 bytes, and Ray adds 70 to this one.
    root = tempfile.gettempdir()
    folder = tempfile.mkdtemp(prefix="tandem-", dir=root if len(root) < 16 else "/tmp")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # Ray starts its dashboard process even when told not to, and that process asks cloud metadata
    # addresses who hosts it, with usage statistics off too. Serve does not need it.
    with mock.patch.object(node.Node, "start_api_server"):
        yield folder


def _clean_up_at_exit(folder: str) -> None:
    """Starts a shell that waits for a pipe, which closes however this process ends, and then cleans up."""
    script = [sys.executable, "-P", cleanup.__file__, folder]
    command = ["sh", "-c", 'read -r _; exec "$@"', "tandem-cleanup", *script]
    watcher = subprocess.Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True)
    atexit.register(watcher.communicate)


def start_local(lanes: int, **options: Any) -> None:
    for name, value in (QUIET | _LOBBY).items():
        os.environ.setdefault(name, value)
    # Ray heeds a container's CPU limit, but not the cores that this process is confined to.
    options.setdefault("num_cpus", min(utils.get_num_cpus(override_docker_cpu_warning=True), usable_cores()))
    # One machine has nothing to scale, so it needs no autoscaler.
    with private_ray() as folder, mock.patch.object(node.Node, "start_monitor"):
        _clean_up_at_exit(folder)
        atexit.register(ray.shutdown)  # Exit handlers run in reverse, so Ray stops first.
        # Without SPT_NOENV, Ray's agents would write their process titles over their environments.
        os.environ.update({cleanup.OWNER: folder, "SPT_NOENV": "1"})
        ray.init(
            address="local",
            resources={"SBS": lanes, "MBS": lanes},
            include_dashboard=False,
            object_store_memory=2**28,
            _temp_dir=folder,
            **options,
        )
