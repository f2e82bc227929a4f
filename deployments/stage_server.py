"""A stage that its controller dials."""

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


class StageServer:
    """The newest controller to connect owns the stage, and finds it empty."""

    def __init__(self, load: Callable[[], Stage[Any]], host: str, node: str, width: int = 1) -> None:
        """`width` is how many ids its model knows."""
        self._loop = StageLoop(load, node, width, on_engine_lost=self._stop_listening)
        self.stage, self.on_its_thread = self._loop.stage, self._loop.on_its_thread
        self._listener, address, self._tls = listen(host)
        self.address = replace(address, about=self._loop.facts)
        self._channel: Channel | None = None
        self._closed = False
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while True:
            try:
                connection, _ = self._listener.accept()
            except OSError as error:
                if self._closed:
                    return
                # Such as a peer that gave up in the queue, or a moment with no file descriptors left.
                logger.warning("Could not accept a connection: %s", error)
                time.sleep(HEARTBEAT_S)
            else:
                threading.Thread(target=self._greet, args=[connection], daemon=True).start()

    def _greet(self, connection: socket.socket) -> None:
        with connection, contextlib.suppress(OSError):
            connection.settimeout(SILENCE_S)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            try:
                channel = Channel(connection, self._tls)
            except ssl.SSLError as error:
                return logger.warning("TLS refuses a link: %s", error)
            if not hmac.compare_digest(channel.read(SECRET_BYTES), self.address.secret):
                return None
            connection.settimeout(None)
            self._hang_up()
            self._channel = channel
            self._loop.serve(channel)
        return None

    def _hang_up(self) -> None:
        if self._channel:
            self._channel.hang_up()

    def check_health(self) -> None:
        self._loop.check_health()

    async def drain(self) -> None:
        # Longer than the controller waits, so that it leaves first.
        await settle(lambda: self._loop.is_serving, lambda: self.stage.rows, quiet_s=3)

    def _stop_listening(self) -> None:
        self._closed = True
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._hang_up()

    def close(self) -> None:
        self._stop_listening()
        self._loop.close()
