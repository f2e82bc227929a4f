"""Both ends of a link with blocking reads and writes. link.py has the same for an event loop."""

import contextlib
import hmac
import logging
import socket
import ssl
import threading
import time
from collections.abc import Callable

from deployments.link import HEARTBEAT_S, SECRET_BYTES, SILENCE_S, Address, listen
from deployments.tls import Channel, client_context, has_fingerprint

logger = logging.getLogger(__name__)


class Port:
    """Listens on a free port, and serves each peer that knows its secret on a thread of its own."""

    def __init__(
        self, host: str, serve: Callable[[Channel], None], timeout_s: float | None = SILENCE_S
    ) -> None:
        """A link ends when `serve` returns, or when a read or a write has waited for `timeout_s`."""
        self._socket, self.address, self._tls = listen(host)
        self._serve = serve
        self._timeout_s = timeout_s
        self._is_closed = False
        threading.Thread(target=self._accept_connections, daemon=True).start()

    def _accept_connections(self) -> None:
        while True:
            try:
                connection, _ = self._socket.accept()
            except OSError as error:
                if self._is_closed:
                    return
                # A peer may have given up while in the queue, or file descriptors may have run out briefly.
                logger.warning("Could not accept a connection: %s", error)
                time.sleep(HEARTBEAT_S)
            else:
                threading.Thread(target=self._serve_connection, args=[connection], daemon=True).start()

    def _serve_connection(self, connection: socket.socket) -> None:
        with connection, contextlib.suppress(OSError):
            connection.settimeout(SILENCE_S)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            try:
                channel = Channel(connection, self._tls)
            except ssl.SSLError as error:
                logger.warning("TLS refuses a link: %s", error)
                return
            if hmac.compare_digest(channel.read(SECRET_BYTES), self.address.secret):
                connection.settimeout(self._timeout_s)
                self._serve(channel)

    def close(self) -> None:
        """Stops listening. The open links go on."""
        self._is_closed = True
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # This wakes the thread that waits in `accept`.
        self._socket.close()


class CertificateMismatch(ssl.SSLError):
    """The machine at an address is not the one that was expected there."""


def open_channel(host: str, port: int, fingerprint: bytes | None) -> Channel:
    """Opens a connection, which uses TLS if there is a `fingerprint` for the peer's certificate."""
    connection = socket.create_connection((host, port), SILENCE_S)
    try:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        channel = Channel(connection, client_context() if fingerprint else None)
        if fingerprint and not has_fingerprint(channel.session, fingerprint):
            raise CertificateMismatch(f"{host}:{port} has another certificate than was announced.")
    except BaseException:
        connection.close()
        raise
    return channel


def dial(address: Address) -> Channel:
    """Opens a link to a Port."""
    channel = open_channel(address.host, address.port, address.fingerprint)
    channel.write(address.secret)
    return channel
