"""The data path between deployments: length-prefixed msgpack on a TCP connection.

Serve places, restarts and finds the replicas. Tokens bypass it, because a handle call costs
milliseconds and a round can take ten. A client proves itself with a secret that it got over Ray. A link has
TLS unless it is on loopback.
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
HEARTBEAT_S, SILENCE_S = 0.5, 5.0  # a peer that misses its heartbeats for this long is given up
SECRET_BYTES, HEADER_BYTES = 32, 4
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
    host: str
    port: int
    secret: bytes
    about: Any = None
    fingerprint: bytes | None = None  # of the listener's certificate, if it has TLS


class UnavailableError(Exception):
    """A replica is there, and says why it can't work."""


Locate = Callable[[], Awaitable[Address]]


class Listener(NamedTuple):
    socket: socket.socket
    address: Address
    tls: ssl.SSLContext | None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def listen(host: str) -> Listener:
    server = socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    address = Address(host, server.getsockname()[1], secrets.token_bytes(SECRET_BYTES))
    if is_loopback(host):
        return Listener(server, address, None)
    identity = new_identity()
    return Listener(server, replace(address, fingerprint=identity.fingerprint), server_context(identity.pem))


def frame(message: msgspec.Struct) -> bytes:
    body = msgspec.msgpack.encode(message)
    return len(body).to_bytes(HEADER_BYTES, "big") + body


class Link(asyncio.Protocol):
    """One end of a connection.

    Given a secret, it reads nothing until the peer has sent that. Given a fingerprint, it hangs up on any
    other certificate.
    """

    def __init__(
        self,
        on_message: Callable[["Link", Any, int], None],
        on_close: Callable[["Link"], None] = lambda _: None,
        secret: bytes = b"",
        fingerprint: bytes | None = None,
    ) -> None:
        self._fingerprint, self.has_wrong_peer = fingerprint, False
        self._on_message, self._on_close, self._secret = on_message, on_close, secret
        self._buffer = bytearray()
        self.heard_at = time.monotonic()
        self.closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._fingerprint and not has_fingerprint(
            transport.get_extra_info("ssl_object"), self._fingerprint
        ):
            self.has_wrong_peer = True
            self.close()
        if self._secret:
            asyncio.get_running_loop().call_later(SILENCE_S, lambda: self.close() if self._secret else None)

    def data_received(self, data: bytes) -> None:
        if self.has_wrong_peer:
            return None
        buffer, self.heard_at = self._buffer, time.monotonic()
        buffer += data
        if self._secret:
            if len(buffer) < SECRET_BYTES:
                return
            if not hmac.compare_digest(bytes(buffer[:SECRET_BYTES]), self._secret):
                return self.close()
            del buffer[:SECRET_BYTES]
            self._secret = b""
        while end := self.next_size():
            message = decode(buffer[HEADER_BYTES:end])
            del buffer[:end]
            self._on_message(self, message, end)

    def next_size(self) -> int:
        """Of the message after the one being handled, if that has come whole."""
        end = HEADER_BYTES + int.from_bytes(self._buffer[:HEADER_BYTES], "big")
        return end if len(self._buffer) >= end else 0

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()
        self._on_close(self)

    def send(self, message: msgspec.Struct, *more: msgspec.Struct) -> int:
        if self.transport.is_closing():
            return 0
        self.transport.write(data := b"".join(map(frame, (message, *more))))
        return len(data)

    def close(self) -> None:
        self.transport.abort()


async def settle(connected: Callable[[], object], busy: Callable[[], object], quiet_s: float) -> None:
    """Waits until the client has gone, or has sent no work for a while. A draining client may
    still hand on a request that it took just before."""
    busy_at = time.monotonic()
    while connected() and time.monotonic() < busy_at + quiet_s:
        await asyncio.sleep(0.05)
        busy_at = time.monotonic() if busy() else busy_at


async def _dial(address: Address, on_message: Callable[[Link, Any, int], None]) -> Link:
    _, link = await asyncio.get_running_loop().create_connection(
        lambda: Link(on_message, fingerprint=address.fingerprint),
        address.host,
        address.port,
        ssl=client_context() if address.fingerprint else None,
    )
    if link.has_wrong_peer:
        raise ssl.SSLError(
            f"{address.host}:{address.port} has another certificate than its replica announced."
        )
    return link


async def follow(
    locate: Locate,
    on_open: Callable[[Link, Any], None],
    on_message: Callable[[Link, Any, int], None],
    on_close: Callable[[], None],
    on_unavailable: Callable[[str], None] = lambda _: None,
) -> None:
    """Stays linked to a deployment, wherever its replica moves, until cancelled."""
    while True:
        try:
            async with asyncio.timeout(SILENCE_S):
                address = await locate()
                link = await _dial(address, on_message)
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
            while not link.closed.is_set() and time.monotonic() < link.heard_at + SILENCE_S:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(link.closed.wait(), link.heard_at + SILENCE_S - time.monotonic())
        except Exception:
            logger.exception("Dropping a link that could not be opened.")
        finally:
            link.close()
        try:
            on_close()
        except Exception:
            logger.exception("Handling a closed link failed.")
        await asyncio.sleep(HEARTBEAT_S / 5)
