"""Ctrl-C in a terminal, and SIGTERM from Kubernetes or systemd, stop the cluster alike."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock


def on_stop(handler: Callable[..., Any] = signal.default_int_handler) -> None:
    """The default handler raises KeyboardInterrupt."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


@contextmanager
def keeping_sigterm() -> Iterator[None]:
    """Holds around `ray.init`, which would take SIGTERM for itself and answer it with a crash dump."""
    from ray._private import ray_constants, utils

    with (
        mock.patch.object(utils, "set_sigterm_handler"),
        mock.patch.object(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True),
    ):
        yield
