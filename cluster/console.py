"""What `serve run` needs when a person runs it: Ray, the HTTP port, and a line to try."""

import contextlib
import http.client
import json
import os
import shlex
import signal
import socket
import threading
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import click
import ray
from ray import serve
from ray.dashboard.modules.dashboard_sdk import parse_runtime_env_args

from cluster.local import start_local
from cluster.settings import Settings, SettingsError
from inference.models.locate import LOOKUP

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8000


def _check_port(host: str, port: int) -> None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise SettingsError(
            f"Can't listen on {host}:{port}: {error.strerror}. Set `host` or `port`."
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


def _drain_on_signals(ready: threading.Event) -> None:
    """Serve's own shutdown kills its proxy at once, and every stream with it. Deleting the
    application first lets them finish."""
    name, signals = _flags().get("name"), (signal.SIGINT, signal.SIGTERM)

    def stop(*_: object) -> None:
        for number in signals:
            signal.signal(number, signal.default_int_handler)
        if ready.is_set() and name:
            print("Letting open streams finish. Ctrl-C again ends them.", flush=True)
            with contextlib.suppress(TimeoutError):
                serve.delete(name)
        raise KeyboardInterrupt

    if threading.current_thread() is threading.main_thread():
        for number in signals:
            signal.signal(number, stop)


def connect(settings: Settings) -> None:
    """`serve run` would call ray.init only after the builder, which needs to see the nodes."""
    if context := click.get_current_context(silent=True):
        context.with_resource(_honest_exit_status())
    flags = _flags()
    runtime_env = parse_runtime_env_args(*map(flags.get, ("runtime_env", "runtime_env_json", "working_dir")))
    options = {
        "namespace": "serve",
        "runtime_env": runtime_env,
        "_metrics_export_port": flags.get("metrics_export_port"),
    }
    host, port = settings.host or DEFAULT_HOST, settings.port or DEFAULT_PORT
    if address := flags.get("address") or os.environ.get("RAY_ADDRESS"):
        ray.init(address=address, **options)
    else:
        _check_port(host, port)
        start_local(settings.lanes, **options)


def open_http(settings: Settings) -> None:
    host, port = settings.host or DEFAULT_HOST, settings.port or DEFAULT_PORT
    # On the head only: a stream through a proxy on the edge node would end with that node.
    serve.start(http_options={"host": host, "port": port}, proxy_location="HeadOnly")
    host = DEFAULT_HOST if host in ("0.0.0.0", "::") else host
    _drain_on_signals(ready := threading.Event())
    threading.Thread(target=_announce, args=(settings, host, port, ready), daemon=True).start()


def _get(settings: Settings, host: str, port: int, path: str) -> bytes:
    """Empty, unless the answer is 200."""
    connection = http.client.HTTPConnection(host, port, timeout=2)
    key = settings.api_key.get_secret_value() if settings.api_key else ""
    try:
        connection.request("GET", path, headers={"Authorization": f"Bearer {key}".encode()})
        response = connection.getresponse()
        return response.read() if response.status == 200 else b""
    except (OSError, ValueError, http.client.HTTPException):
        return b""
    finally:
        connection.close()


def _stage_lines(status: bytes) -> Iterator[str]:
    """What each stage runs on, and how much it holds."""
    for name, (replica, *_) in json.loads(status)["stages"].items() if status else ():
        if replica.get("engine") not in (None, LOOKUP):
            yield (
                f"  {name}: {replica['engine']}. A context of {replica['context']:,} tokens, "
                f"and KV for {replica['kv_tokens']:,} in all.\n"
            )


def _announce(settings: Settings, host: str, port: int, ready: threading.Event) -> None:
    get = partial(_get, settings, host, port)
    # Until Serve has a route, a request would hang.
    while not (b'"/"' in get("/-/routes") and get("/health")):
        time.sleep(0.2)
    ready.set()
    body = {
        "model": settings.verify.model,
        "messages": [{"role": "user", "content": "Why is the sky blue?"}],
        "max_tokens": 100,
    }
    key = ' -H "Authorization: Bearer $KEY"' if settings.api_key else ""
    url = f"http://{f'[{host}]' if ':' in host else host}:{port}"
    print(
        f"\nTandem is ready: {settings.draft.model} drafts for {settings.verify.model}.\n"
        f"{''.join(_stage_lines(get('/status')))}"
        f"Watch it at {url}/ or try\n\n"
        f"curl {url}/v1/chat/completions{key} -H 'Content-Type: application/json' "
        f"-d {shlex.quote(json.dumps(body))}\n",
        flush=True,
    )
