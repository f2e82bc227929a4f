"""Starts Ray and the HTTP proxy from a terminal. It also gives `serve run` a drain and a true exit status."""

import contextlib
import os
import socket
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

import click
import ray
from ray import serve
from ray.dashboard.modules.dashboard_sdk import parse_runtime_env_args

from cluster.console.draining import drain
from cluster.console.ray_probe import reachable
from cluster.console.signals import keeping_sigterm, on_stop
from cluster.console.summary import await_health, summary
from cluster.local_ray import start_local
from cluster.settings.schema import Settings, SettingsError
from deployments.guests.invite import place
from deployments.serve_internals import running_http_options
from inference.pair import Pair


def _check_port(host: str, port: int, key_prefix: str = "") -> None:
    """Raises SettingsError if the port can't be opened. The message names the settings under `key_prefix`."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        raise SettingsError(
            f"Can't listen on {host}:{port}: {error.strerror}. Set `{key_prefix}host` or `{key_prefix}port`."
        ) from error


def _serve_run_flags() -> dict[str, Any]:
    """Returns the options that `serve run` was given."""
    context = click.get_current_context(silent=True)
    return context.params if context else {}


def ray_address() -> str | None:
    """Returns the address of the cluster that `serve run` is to join, if there is one."""
    return _serve_run_flags().get("address") or os.environ.get("RAY_ADDRESS")


@contextlib.contextmanager
def _nonzero_exit_on_error() -> Iterator[None]:
    """Corrects the exit status of `serve run`, which exits with 0 when a replica can't start."""
    try:
        yield
    except SystemExit as end:
        if not end.code and isinstance(end.__context__, Exception):
            raise SystemExit("Tandem stopped on the error above.") from None
        raise


def _drain_on_signals(ready: threading.Event, drain_s: float) -> None:
    """Makes the first signal to stop drain the application, if it is ready by then."""
    application = _serve_run_flags().get("name")

    def stop(*_: object) -> None:
        on_stop()  # A second signal interrupts the drain.
        if ready.is_set() and application:
            print("Letting open streams finish. Ctrl-C again ends them.", flush=True)
            drain(application, drain_s)
        raise KeyboardInterrupt

    if threading.current_thread() is threading.main_thread():
        on_stop(stop)


def _with_running_proxy(settings: Settings) -> Settings:
    """Returns the settings with the address of any Serve proxy that already runs, as it can't be moved."""
    proxy = running_http_options()
    if not proxy:
        return settings
    host = proxy.host or "0.0.0.0"
    settings.access.check_listening_on(host)
    if (settings.host or host) != host or (settings.port or proxy.port) != proxy.port:
        raise SettingsError(
            f"Serve already listens on {place(host, proxy.port)} in this cluster. "
            "Leave out `host` and `port`, or stop it with `serve shutdown`."
        )
    return settings.model_copy(update={"host": host, "port": proxy.port})


def start_ray(settings: Settings, address: str | None, **options: Any) -> Settings:
    """Joins the Ray cluster at `address`, or starts a private one. `options` go to `ray.init`.

    Returns the settings with the host and port that the API will really have.
    """
    if address:
        with keeping_sigterm():
            ray.init(address=reachable(address), namespace="serve", **options)
        return _with_running_proxy(settings)

    _check_port(*settings.http_address)
    if settings.guests.invite:
        _check_port(settings.guests.host or "0.0.0.0", settings.guest_port, "guests.")
    if settings.drafters > 1:
        raise SettingsError(
            "drafters counts SBS nodes, so it needs a Ray cluster (--address). Or use --invite."
        )
    with keeping_sigterm():
        start_local(settings.lanes, settings.verify.pipeline_parallel, namespace="serve", **options)
    return settings


def connect(settings: Settings) -> Settings:
    """Calls `start_ray` with the flags of `serve run`, and returns its result.

    `serve run` itself would start Ray only after it has built the application, but placing the stages needs
    the list of nodes.
    """
    if context := click.get_current_context(silent=True):
        context.with_resource(_nonzero_exit_on_error())
    if threading.current_thread() is threading.main_thread():
        on_stop()
    flags = _serve_run_flags()
    runtime_env = parse_runtime_env_args(
        flags.get("runtime_env"), flags.get("runtime_env_json"), flags.get("working_dir")
    )
    return start_ray(
        settings,
        ray_address(),
        runtime_env=runtime_env,
        _metrics_export_port=flags.get("metrics_export_port"),
    )


def start_http(settings: Settings, **options: Any) -> None:
    host, port = settings.http_address
    # Only the head node gets a proxy. A stream through a proxy on the edge node would end with that node.
    serve.start(http_options={"host": host, "port": port}, proxy_location="HeadOnly", **options)


def open_http(settings: Settings, pair: Pair) -> None:
    """Starts the proxy for `serve run`, and prints the summary from a thread once the cluster answers."""
    start_http(settings)
    ready = threading.Event()
    _drain_on_signals(ready, settings.drain_s)

    def announce() -> None:
        await_health(settings, partial(print, flush=True))
        ready.set()
        print(summary(settings, pair), flush=True)

    threading.Thread(target=announce, daemon=True).start()
