"""TLS for every link that leaves its machine, whether to a Ray node or to a guest.

The listener makes a self-signed certificate. Whoever dials knows its fingerprint, from Ray or from an invite,
and proves itself with a secret once the fingerprint has matched. So no certificate authority is needed.
"""

import contextlib
import datetime
import hashlib
import hmac
import select
import socket
import ssl
import tempfile
import threading
from collections.abc import Callable
from typing import NamedTuple, TypeVar

Result = TypeVar("Result")
_RECEIVED_BYTES = 2**16  # at a time


class Identity(NamedTuple):
    pem: bytes  # a private key and its certificate
    fingerprint: bytes  # the certificate's SHA-256


def new_identity() -> Identity:
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=tandem")
    for_ever = datetime.datetime(2000, 1, 1), datetime.datetime(9999, 12, 31)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *for_ever)
    certificate = builder.sign(key, hashes.SHA256())
    pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return Identity(pem + certificate.public_bytes(Encoding.PEM), certificate.fingerprint(hashes.SHA256()))


def server_context(pem: bytes) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version, context.num_tickets = ssl.TLSVersion.TLSv1_3, 0
    with tempfile.NamedTemporaryFile(buffering=0) as file:  # `ssl` reads a key only from a file
        file.write(pem)
        context.load_cert_chain(file.name)
    return context


def client_context() -> ssl.SSLContext:
    """It takes any certificate, so the caller must check `has_fingerprint` before it sends anything."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def has_fingerprint(session: ssl.SSLObject | None, fingerprint: bytes) -> bool:
    certificate = (session and session.getpeercert(binary_form=True)) or b""
    return hmac.compare_digest(hashlib.sha256(certificate).digest(), fingerprint)


class Channel:
    """A stage's end of a link. One thread reads while any write.

    An SSL socket is not safe for that. So TLS works on buffers, under a lock that nobody holds while waiting
    for the peer to speak.
    """

    def __init__(self, connection: socket.socket, context: ssl.SSLContext | None) -> None:
        self._connection, self._lock, self._unread = connection, threading.Lock(), bytearray()
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.session = None
        if context:
            self.session = context.wrap_bio(
                self._incoming, self._outgoing, context.protocol == ssl.PROTOCOL_TLS_SERVER
            )
        self._poll = select.poll()
        self._poll.register(connection, select.POLLIN)
        if self.session:
            self._until_done(self.session.do_handshake)

    @property
    def peer(self) -> str:
        return str(self._connection.getpeername()[0])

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
        if tls := self.session:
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
            if self.session:
                self.session.write(data)
                self._flush()
            else:
                self._connection.sendall(data)
