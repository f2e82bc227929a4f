"""Makes SIGTERM from Kubernetes or systemd stop the cluster just as Ctrl-C in a terminal does."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock


def on_stop(handler: Callable[..., Any] = signal.default_int_handler) -> None:
    """Sets the handler of both SIGINT and SIGTERM. The default one raises KeyboardInterrupt."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


@contextmanager
def keeping_sigterm() -> Iterator[None]:
    """Keeps a `ray.init` inside the block from taking over SIGTERM, which Ray answers with a crash dump."""
    from ray._private import ray_constants, utils

    with (
        mock.patch.object(utils, "set_sigterm_handler"),
        mock.patch.object(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True),
    ):
        yield
