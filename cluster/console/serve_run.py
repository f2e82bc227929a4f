"""What `serve run` needs when a person runs it: Ray, the HTTP port, a drain and an exit status."""

import contextlib
import os
import socket
import threading
from collections.abc import Iterator
from typing import Any

import click
import ray
from ray import serve
from ray.dashboard.modules.dashboard_sdk import parse_runtime_env_args

from cluster.console.draining import drain
from cluster.console.ray_probe import reachable
from cluster.console.signals import keeping_sigterm, on_stop
from cluster.console.summary import await_health, guest_port, listening_on, summary
from cluster.local_ray import start_local
from cluster.settings.schema import Settings, SettingsError
from deployments.guests.invite import place
from deployments.serve_internals import running_http_options
from inference.pair import Pair


def _check_port(host: str, port: int, section: str = "") -> None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise SettingsError(
            f"Can't listen on {host}:{port}: {error.strerror}. Set `{section}host` or `{section}port`."
        ) from error


def _flags() -> dict[str, Any]:
    """The options that `serve run` was given."""
    context = click.get_current_context(silent=True)
    return context.params if context else {}


@contextlib.contextmanager
def _honest_exit_status() -> Iterator[None]:
    """When a replica can't start, `serve run` prints why and then exits with 0."""
    try:
        yield
    except SystemExit as end:
        if not end.code and isinstance(end.__context__, Exception):
            raise SystemExit("Tandem stopped on the error above.") from None
        raise


def _drain_on_signals(ready: threading.Event, drain_s: float) -> None:
    name = _flags().get("name")

    def stop(*_: object) -> None:
        on_stop()
        if ready.is_set() and name:
            print("Letting open streams finish. Ctrl-C again ends them.", flush=True)
            drain(name, drain_s)
        raise KeyboardInterrupt

    if threading.current_thread() is threading.main_thread():
        on_stop(stop)


def _adopt_running_proxy(settings: Settings) -> None:
    """A Serve that is already running keeps its address, so the settings are changed to say where that is."""
    if not (http := running_http_options()):
        return
    real = http.host or "0.0.0.0", http.port
    settings.access.check_listening_on(real[0])
    if (settings.host or real[0], settings.port or real[1]) != real:
        raise SettingsError(
            f"Serve already listens on {place(*real)} in this cluster. Leave out `host` and `port`, "
            "or stop it with `serve shutdown`."
        )
    settings.host, settings.port = real


def start_ray(settings: Settings, address: str | None, **options: Any) -> None:
    if address:
        with keeping_sigterm():
            ray.init(address=reachable(address), namespace="serve", **options)
        return _adopt_running_proxy(settings)
    _check_port(*listening_on(settings))
    if settings.guests.invite:
        _check_port(settings.guests.host or "0.0.0.0", guest_port(settings), "guests.")
    if settings.drafters > 1:
        raise SettingsError(
            "drafters counts SBS nodes, so it needs a Ray cluster (--address). Or use --invite."
        )
    with keeping_sigterm():
        return start_local(settings.lanes, namespace="serve", **options)


def connect(settings: Settings) -> None:
    """`serve run` would call ray.init only after the builder, which needs to see the nodes."""
    if context := click.get_current_context(silent=True):
        context.with_resource(_honest_exit_status())
    if threading.current_thread() is threading.main_thread():
        on_stop()
    flags = _flags()
    runtime_env = parse_runtime_env_args(*map(flags.get, ("runtime_env", "runtime_env_json", "working_dir")))
    address = flags.get("address") or os.environ.get("RAY_ADDRESS")
    start_ray(
        settings, address, runtime_env=runtime_env, _metrics_export_port=flags.get("metrics_export_port")
    )


def start_http(settings: Settings, **options: Any) -> None:
    host, port = listening_on(settings)
    # On the head only: a stream through a proxy on the edge node would end with that node.
    serve.start(http_options={"host": host, "port": port}, proxy_location="HeadOnly", **options)


def open_http(settings: Settings, pair: Pair | None = None) -> None:
    start_http(settings)
    _drain_on_signals(ready := threading.Event(), settings.drain_s)

    def announce() -> None:
        await_health(settings)
        ready.set()
        print(summary(settings, pair), flush=True)

    threading.Thread(target=announce, daemon=True).start()
