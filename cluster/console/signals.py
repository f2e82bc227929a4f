"""Ctrl-C in a terminal, and SIGTERM from Kubernetes or systemd, stop the cluster alike."""

import signal
from collections.abc import Callable
from typing import Any


def on_stop(handler: Callable[..., Any] = signal.default_int_handler) -> None:
    """The default handler raises KeyboardInterrupt."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)
