"""TLS for every link that leaves its machine, whether to a Ray node or to a guest.

The listener makes a self-signed certificate. The side that connects knows that certificate's fingerprint,
from Ray or from an invite, and sends its secret only once the fingerprint has matched. So no certificate
authority is needed.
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
_RECEIVE_BYTES = 2**16  # This is the most that one read takes from the socket.
# A write is sent in slices of this size, because a socket's timeout limits the whole of each `sendall`.
_SEND_BYTES = 2**17


class Identity(NamedTuple):
    """What a listener proves itself with."""

    pem: bytes  # A private key and its certificate.
    fingerprint: bytes  # The certificate's SHA-256.


def new_identity() -> Identity:
    """Makes a private key, and a self-signed certificate that never expires."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=tandem")
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime.datetime(2000, 1, 1),
        not_valid_after=datetime.datetime(9999, 12, 31),
    ).sign(key, hashes.SHA256())
    key_pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    certificate_pem = certificate.public_bytes(Encoding.PEM)
    return Identity(key_pem + certificate_pem, certificate.fingerprint(hashes.SHA256()))


def server_context(pem: bytes) -> ssl.SSLContext:
    """Returns a listener's context. `pem` holds its private key and its certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.num_tickets = 0  # Sessions are never resumed.
    with tempfile.NamedTemporaryFile(buffering=0) as file:  # `ssl` reads a key only from a file.
        file.write(pem)
        context.load_cert_chain(file.name)
    return context


def client_context() -> ssl.SSLContext:
    """Returns a context that accepts any certificate. Check `has_fingerprint` before sending anything."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


def has_fingerprint(session: ssl.SSLObject | None, fingerprint: bytes) -> bool:
    """Returns whether the peer's certificate has this SHA-256."""
    certificate = session.getpeercert(binary_form=True) if session else None
    return hmac.compare_digest(hashlib.sha256(certificate or b"").digest(), fingerprint)


class Channel:
    """A stage's end of a link, with blocking reads and writes. One thread may read while others write.

    An SSL socket is not safe to share like that. So TLS works on memory buffers here, under a lock that
    no thread holds while it waits for the peer. Two ends that both write a lot can therefore go on reading.
    """

    def __init__(self, connection: socket.socket, context: ssl.SSLContext | None) -> None:
        """Completes the TLS handshake, if there is a `context`. Without one, the link is plain TCP."""
        self._connection = connection
        self._tls_lock = threading.Lock()
        self._send_lock = threading.Lock()  # It keeps the writes whole and in order, and is taken first.
        self._unread = bytearray()  # These bytes have been received and decrypted.
        self._tls_incoming = ssl.MemoryBIO()
        self._tls_outgoing = ssl.MemoryBIO()
        self._poll = select.poll()
        self._poll.register(connection, select.POLLIN)
        self.session: ssl.SSLObject | None = None
        if context:
            is_server = context.protocol == ssl.PROTOCOL_TLS_SERVER
            self.session = context.wrap_bio(self._tls_incoming, self._tls_outgoing, server_side=is_server)
            self._run_tls(self.session.do_handshake)

    @property
    def peer(self) -> str:
        """The peer's IP address."""
        return str(self._connection.getpeername()[0])

    def hang_up(self) -> None:
        """Ends the link. Any thread may call this, and one that is reading or writing finds it closed."""
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        self._connection.close()

    def _run_tls(self, operation: Callable[[], Result]) -> Result:
        """Tries a TLS operation until it succeeds, and receives more bytes whenever it needs them."""
        while True:
            try:
                with self._tls_lock:
                    try:
                        return operation()
                    finally:
                        has_output = self._tls_outgoing.pending
            except ssl.SSLWantReadError:
                pass
            finally:
                if has_output:
                    with self._send_lock:
                        self._connection.sendall(self._encrypted(b""))
            received = self._connection.recv(_RECEIVE_BYTES)
            if not received:
                raise ConnectionResetError("The peer has closed the link.")
            with self._tls_lock:
                self._tls_incoming.write(received)

    def _encrypted(self, data: bytes | memoryview) -> bytes | memoryview:
        """Returns the bytes to send for `data`, after any that TLS itself has produced."""
        if not self.session:
            return data
        with self._tls_lock:
            if data:
                self.session.write(data)
            return self._tls_outgoing.read()

    def _receive(self) -> bytes:
        if session := self.session:
            return self._run_tls(lambda: session.read(_RECEIVE_BYTES))
        return self._connection.recv(_RECEIVE_BYTES)

    def has_input(self) -> bool:
        """Returns at once whether the peer has begun to send something, or has closed the link."""
        return bool(self._unread or self._tls_incoming.pending or self._poll.poll(0))

    def read(self, size: int) -> bytes:
        """Waits for exactly `size` bytes.

        If the link ends first, the result is empty, or under TLS a ConnectionResetError may be raised.
        """
        while len(self._unread) < size:
            received = self._receive()
            if not received:
                return b""
            self._unread += received
        data = bytes(self._unread[:size])
        del self._unread[:size]
        return data

    def write(self, data: bytes) -> None:
        view = memoryview(data)
        with self._send_lock:
            for start in range(0, len(view), _SEND_BYTES):
                self._connection.sendall(self._encrypted(view[start : start + _SEND_BYTES]))
