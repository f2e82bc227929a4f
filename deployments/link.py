"""The links between deployments. Each is a TCP connection that carries msgpack frames (see framing.py).

Serve places, restarts and finds the replicas. Tokens bypass it, because a call through a Serve handle costs
milliseconds, and a whole round can take only ten. The side that connects proves itself with a secret that it
got over Ray. A link uses TLS unless it is on loopback.
"""

import asyncio
import contextlib
import hmac
import ipaddress
import logging
import secrets
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import msgspec

from deployments.framing import first_frame_size, frame, pop_frame
from deployments.tls import client_context, has_fingerprint, new_identity, server_context
from protocol.guests import DrafterStatus
from protocol.messages import (
    DraftCall,
    Heartbeat,
    Lease,
    Release,
    Request,
    RequestOutputs,
    StageReply,
    VerifyCall,
)

logger = logging.getLogger(__name__)

HEARTBEAT_S = 0.5  # Every server sends a heartbeat this often.
SILENCE_S = 5.0  # A link is given up when its peer has been silent for this long.
SECRET_BYTES = 32
_DRAIN_POLL_S = 0.05

decode = msgspec.msgpack.Decoder(
    DraftCall
    | VerifyCall
    | Lease
    | Release
    | StageReply
    | Heartbeat
    | Request
    | RequestOutputs
    | DrafterStatus
).decode


@dataclass(frozen=True)
class Address:
    """All that is needed to open a link to a replica. The replica hands it out over Ray."""

    host: str
    port: int
    secret: bytes
    about: Any = None  # A stage puts its StageInfo here, and a controller its process id.
    fingerprint: bytes | None = None  # The SHA-256 of the listener's certificate, if it uses TLS.


class UnavailableError(Exception):
    """A replica is running but can't work. The message says why."""


Locate = Callable[[], Awaitable[Address]]  # Finds the current address of a deployment's replica.
MessageHandler = Callable[["Link", Any, int], None]  # Takes the link, a message, and its size in bytes.


class Listener(NamedTuple):
    """A listening socket, with the address to hand out and the TLS context for its connections."""

    socket: socket.socket
    address: Address
    tls: ssl.SSLContext | None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def listen(host: str) -> Listener:
    """Listens on a free port, with a new secret. Unless on loopback, it also makes a new certificate."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    server = socket.create_server((host, 0), family=family)
    address = Address(host, server.getsockname()[1], secrets.token_bytes(SECRET_BYTES))
    if is_loopback(host):
        return Listener(server, address, None)
    identity = new_identity()
    return Listener(server, replace(address, fingerprint=identity.fingerprint), server_context(identity.pem))


class Link(asyncio.Protocol):
    """One end of a link, on an event loop. The gateway and the controller use it.

    The accepting end is given a `secret`, and handles no message until the peer has sent that secret. The
    connecting end is given a `fingerprint` under TLS, and hangs up if the peer has any other certificate.
    """

    def __init__(
        self,
        on_message: MessageHandler,
        on_close: Callable[["Link"], None] = lambda _: None,
        secret: bytes = b"",
        fingerprint: bytes | None = None,
    ) -> None:
        self._on_message = on_message
        self._on_close = on_close
        self._awaited_secret = secret  # This becomes empty once the peer has sent it.
        self._fingerprint = fingerprint
        self._buffer = bytearray()
        self.has_wrong_certificate = False
        self.heard_at = time.monotonic()
        self.closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        session = transport.get_extra_info("ssl_object")
        if self._fingerprint and not has_fingerprint(session, self._fingerprint):
            self.has_wrong_certificate = True
            self.close()
        if self._awaited_secret:
            asyncio.get_running_loop().call_later(SILENCE_S, self._close_unless_authenticated)

    def _close_unless_authenticated(self) -> None:
        if self._awaited_secret:
            self.close()

    def _authenticate(self) -> bool:
        """Takes the secret off the buffer, and returns whether it has come. A wrong one closes the link."""
        if len(self._buffer) < SECRET_BYTES:
            return False
        if not hmac.compare_digest(bytes(self._buffer[:SECRET_BYTES]), self._awaited_secret):
            self.close()
            return False
        del self._buffer[:SECRET_BYTES]
        self._awaited_secret = b""
        return True

    def data_received(self, data: bytes) -> None:
        if self.has_wrong_certificate:
            return
        self.heard_at = time.monotonic()
        self._buffer += data
        if self._awaited_secret and not self._authenticate():
            return
        while size := first_frame_size(self._buffer):
            message = decode(pop_frame(self._buffer, size))
            self._on_message(self, message, size)

    def next_size(self) -> int:
        """Returns the size of the message after the one being handled, or 0 if none has arrived whole."""
        return first_frame_size(self._buffer)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()
        self._on_close(self)

    def send(self, *messages: msgspec.Struct) -> int:
        """Sends the messages in one write. Returns the number of bytes, which is 0 on a closed link."""
        if self.transport.is_closing():
            return 0
        data = b"".join(map(frame, messages))
        self.transport.write(data)
        return len(data)

    def close(self) -> None:
        self.transport.abort()


async def settle(connected: Callable[[], object], busy: Callable[[], object], quiet_s: float) -> None:
    """Waits until a server's client has gone, or until the server has had no work for `quiet_s` seconds.

    One idle moment is not enough, because a draining client may still pass on a request that it just took.
    """
    busy_at = time.monotonic()
    while connected() and time.monotonic() < busy_at + quiet_s:
        await asyncio.sleep(_DRAIN_POLL_S)
        if busy():
            busy_at = time.monotonic()


async def _connect(address: Address, on_message: MessageHandler) -> Link:
    """Connects to a replica and checks its certificate. The secret is not sent yet."""
    _, link = await asyncio.get_running_loop().create_connection(
        lambda: Link(on_message, fingerprint=address.fingerprint),
        address.host,
        address.port,
        ssl=client_context() if address.fingerprint else None,
    )
    if link.has_wrong_certificate:
        raise ssl.SSLError(
            f"{address.host}:{address.port} has another certificate than its replica announced."
        )
    return link


async def _wait_until_closed_or_silent(link: Link) -> None:
    while not link.closed.is_set():
        remaining_s = link.heard_at + SILENCE_S - time.monotonic()
        if remaining_s <= 0:
            return
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(link.closed.wait(), remaining_s)


async def follow(
    locate: Locate,
    on_open: Callable[[Link, Any], None],
    on_message: MessageHandler,
    on_close: Callable[[], None],
    on_unavailable: Callable[[str], None] = lambda _: None,
) -> None:
    """Keeps a link open to a deployment until cancelled, and reconnects wherever its replica moves.

    `on_open` gets each new link and its address's `about`. `on_unavailable` gets a replica's reason for
    being unable to work. An exception from `on_open` or `on_close` is logged, and the link is opened again.
    """
    while True:
        try:
            async with asyncio.timeout(SILENCE_S):
                address = await locate()
                link = await _connect(address, on_message)
        except UnavailableError as error:
            on_unavailable(str(error))
            await asyncio.sleep(HEARTBEAT_S)
            continue
        except ssl.SSLError as error:
            logger.warning("TLS refuses the link: %s", error)
            await asyncio.sleep(SILENCE_S)
            continue
        except Exception as error:
            logger.debug("No link yet: %r", error)
            await asyncio.sleep(HEARTBEAT_S / 2)
            continue

        try:
            link.transport.write(address.secret)
            on_open(link, address.about)
            await _wait_until_closed_or_silent(link)
        except Exception:
            logger.exception("Dropping a link that could not be opened.")
        finally:
            link.close()

        try:
            on_close()
        except Exception:
            logger.exception("Handling a closed link failed.")
        await asyncio.sleep(HEARTBEAT_S / 5)
