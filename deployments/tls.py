"""TLS for the links, with Ray's own certificates, whenever Ray's is on."""

import contextlib
import os
import select
import socket
import ssl
import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")
_RECEIVED_BYTES = 2**16  # at a time


def tls_context(server_side: bool) -> ssl.SSLContext | None:
    """As in Ray, each end needs a certificate from the authority, and a server's must name its address."""
    if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server_side else ssl.PROTOCOL_TLS_CLIENT)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(os.environ["RAY_TLS_CA_CERT"])
    context.load_cert_chain(os.environ["RAY_TLS_SERVER_CERT"], os.environ["RAY_TLS_SERVER_KEY"])
    return context


class Channel:
    """A stage's end of a link. One thread reads while any write.

    An SSL socket is not safe for that. So TLS works on buffers, under a lock that nobody holds while waiting
    for the peer to speak.
    """

    def __init__(self, connection: socket.socket, context: ssl.SSLContext | None) -> None:
        self._connection, self._lock, self._unread = connection, threading.Lock(), bytearray()
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = None
        if context:
            self._tls = context.wrap_bio(
                self._incoming, self._outgoing, context.protocol == ssl.PROTOCOL_TLS_SERVER
            )
        self._poll = select.poll()
        self._poll.register(connection, select.POLLIN)
        if self._tls:
            self._until_done(self._tls.do_handshake)

    @property
    def peer(self) -> str:
        return str(self._connection.getpeername()[0])

    @property
    def peer_certificate(self) -> bytes:
        return (self._tls and self._tls.getpeercert(binary_form=True)) or b""

    def hang_up(self) -> None:
        """From any thread. Whoever is reading or writing then finds the link closed."""
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        self._connection.close()

    def _flush(self) -> None:
        if self._outgoing.pending:
            self._connection.sendall(self._outgoing.read())

    def _until_done(self, step: Callable[[], Result]) -> Result:
        while True:
            with self._lock:
                try:
                    return step()
                except ssl.SSLWantReadError:
                    pass
                finally:
                    self._flush()
            if not (received := self._connection.recv(_RECEIVED_BYTES)):
                raise ConnectionResetError("The peer has closed the link.")
            with self._lock:
                self._incoming.write(received)

    def _receive(self) -> bytes:
        if tls := self._tls:
            return self._until_done(lambda: tls.read(_RECEIVED_BYTES))
        return self._connection.recv(_RECEIVED_BYTES)

    def has_news(self) -> bool:
        """Whether the peer has begun to send something, or has closed the link."""
        return bool(self._unread or self._incoming.pending or self._poll.poll(0))

    def read(self, size: int) -> bytes:
        """Empty if the link ends first."""
        while len(self._unread) < size:
            if not (received := self._receive()):
                return b""
            self._unread += received
        data = bytes(self._unread[:size])
        del self._unread[:size]
        return data

    def write(self, data: bytes) -> None:
        with self._lock:
            if self._tls:
                self._tls.write(data)
                self._flush()
            else:
                self._connection.sendall(data)
