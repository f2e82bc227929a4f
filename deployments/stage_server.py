"""Serves a stage on a port that its controller connects to."""

import contextlib
import hmac
import logging
import socket
import ssl
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from deployments.link import HEARTBEAT_S, SECRET_BYTES, SILENCE_S, listen, settle
from deployments.stage_loop import StageLoop
from deployments.tls import Channel
from inference.stage import Stage

logger = logging.getLogger(__name__)

# This is longer than a draining controller waits, so that the controller leaves before its stage does.
_DRAIN_QUIET_S = 3


class StageServer:
    """Accepts controllers for one stage. The newest to connect takes the stage over, and finds it empty."""

    def __init__(self, load: Callable[[], Stage[Any]], host: str, node: str, width: int = 1) -> None:
        """Loads the stage and starts to listen. `width` is the size of its model's vocabulary."""
        self._loop = StageLoop(load, node, width, on_engine_lost=self._stop_listening)
        self.stage = self._loop.stage
        self.run_on_stage_thread = self._loop.run_on_stage_thread
        self._socket, address, self._tls = listen(host)
        self.address = replace(address, about=self._loop.info)
        self._channel: Channel | None = None
        self._closed = False
        threading.Thread(target=self._accept_connections, daemon=True).start()

    def _accept_connections(self) -> None:
        while True:
            try:
                connection, _ = self._socket.accept()
            except OSError as error:
                if self._closed:
                    return
                # A peer may have given up while in the queue, or file descriptors may have run out briefly.
                logger.warning("Could not accept a connection: %s", error)
                time.sleep(HEARTBEAT_S)
            else:
                threading.Thread(target=self._serve_connection, args=[connection], daemon=True).start()

    def _serve_connection(self, connection: socket.socket) -> None:
        """Checks the peer's secret, and then serves that peer in place of any earlier controller."""
        with connection, contextlib.suppress(OSError):
            connection.settimeout(SILENCE_S)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            try:
                channel = Channel(connection, self._tls)
            except ssl.SSLError as error:
                logger.warning("TLS refuses a link: %s", error)
                return
            if not hmac.compare_digest(channel.read(SECRET_BYTES), self.address.secret):
                return
            connection.settimeout(None)
            self._drop_controller()
            self._channel = channel
            self._loop.serve(channel)

    def _drop_controller(self) -> None:
        if self._channel:
            self._channel.hang_up()

    def check_health(self) -> None:
        self._loop.check_health()

    async def drain(self) -> None:
        """Waits until the controller has left, or the stage has held no sequence for a few seconds."""
        await settle(lambda: self._loop.is_serving, lambda: self.stage.rows, quiet_s=_DRAIN_QUIET_S)

    def _stop_listening(self) -> None:
        self._closed = True
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # This wakes the thread that waits in `accept`.
        self._socket.close()
        self._drop_controller()

    def close(self) -> None:
        self._stop_listening()
        self._loop.close()
