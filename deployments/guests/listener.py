"""Listens on the one port that guests connect to, checks their invites, and serves the draft's files."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec
from msgspec import structs

from deployments.guests.credentials import Credentials
from deployments.guests.invite import place
from deployments.guests.link import GuestLink
from deployments.guests.relay import relay
from deployments.guests.validation import ProtocolViolation, printable
from deployments.link import HEARTBEAT_S, SILENCE_S, Locate
from inference.models.sources.cache_index import Use, hold
from protocol.guests import VERSION, Fetch, Hello, OfferLayers, Ready, Refusal, Welcome
from protocol.messages import MAX_DRAFTERS

logger = logging.getLogger(__name__)

_HELLO_DECODER = msgspec.msgpack.Decoder(Hello)
_REQUEST_DECODER = msgspec.msgpack.Decoder[Fetch | Ready | OfferLayers](Fetch | Ready | OfferLayers)

# The listener runs on the controller's thread, so new connections and uploads each get only a small part of
# that thread's time.
_ACCEPT_INTERVAL_S = 0.02
_UPLOAD_TIME_SHARE = 0.1

_MAX_UNAUTHENTICATED = 64  # Beyond this many connections that have shown no secret, the oldest is dropped.
_UPLOAD_CHUNK_BYTES = 2**18
_UPLOAD_STALL_S = 60.0  # A guest that reads nothing of a file for this long is dropped.


@dataclass(frozen=True)
class GuestConfig:
    """What a controller needs in order to accept guests."""

    host: str | None  # The address to listen on. None means every interface.
    port: int
    credentials: Credentials
    welcome: Welcome
    paths: dict[str, Path]  # The path of each file in `welcome`, by its digest.
    width: int  # The size of the verifier's vocabulary.
    trusted: bool = False  # Whether a guest with the trusted invite may run layers.


@dataclass(frozen=True)
class Guest:
    """A guest that has been admitted, and is ready to draft."""

    link: GuestLink
    host: str  # The name that the guest gave for itself, which nothing has checked.
    address: str  # The IP address that it connected from.
    ready: Ready


def _listening_socket(host: str | None, port: int) -> socket.socket:
    if host is None and socket.has_dualstack_ipv6():
        return socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
    family = socket.AF_INET6 if host and ":" in host else socket.AF_INET
    return socket.create_server((host or "", port), family=family)


def _version_mismatch(guest_version: int) -> str | None:
    """Returns what to tell a guest that speaks another version of the protocol, or None if it speaks ours."""
    if guest_version == VERSION:
        return None
    older_side = "this machine" if guest_version < VERSION else "the server"
    return (
        f"The server speaks version {VERSION} to guests, and this machine {guest_version}. "
        f"Upgrade Tandem on {older_side}."
    )


class GuestListener:
    """Accepts connections, and runs a task for each that takes it through the greeting."""

    def __init__(
        self,
        config: GuestConfig,
        run_session: Callable[[Guest], Awaitable[None]],
        locate_verifier: Locate | None,
    ) -> None:
        """`run_session` is called with each guest that is ready, and runs for as long as that one drafts.

        `locate_verifier` finds the port at which the verifier takes trusted guests.
        """
        for path in config.paths.values():  # Some are in folders of the cache that nothing else here reads.
            hold(path.parent, Use(config.welcome.model, "converted"))
        self._locate_verifier = locate_verifier
        self._relayed: set[asyncio.Task[None]] = set()  # These are the second links of trusted guests.
        self._config = config
        self._run_session = run_session
        self._tls = config.credentials.tls_context()
        self._unauthenticated: dict[asyncio.Task[None], None] = {}  # This is a set, ordered oldest first.
        self._admitted: dict[asyncio.Task[None], bytes] = {}  # Each value is the secret that its guest gave.
        self._upload_lock = asyncio.Lock()

    async def serve(self) -> None:
        """Accepts guests until cancelled, and then drops them all."""
        revocation_watcher = asyncio.create_task(self._drop_revoked_guests())
        try:
            with await self._listen_when_port_is_free() as server:
                server.setblocking(False)
                while True:
                    await self._accept(server)
                    await asyncio.sleep(_ACCEPT_INTERVAL_S)
        finally:
            for task in (revocation_watcher, *self._unauthenticated, *self._admitted):
                task.cancel()

    async def _listen_when_port_is_free(self) -> socket.socket:
        """Tries until it can listen. During a redeployment, the old controller may still have the port."""
        host, port = self._config.host, self._config.port
        has_warned = False
        while True:
            try:
                return _listening_socket(host, port)
            except OSError as error:
                if not has_warned:
                    logger.warning("Can't listen for guests on %s yet: %s", place(host or "*", port), error)
                has_warned = True
                await asyncio.sleep(HEARTBEAT_S)

    async def _accept(self, server: socket.socket) -> None:
        """Waits for one connection, and starts its task."""
        with contextlib.suppress(OSError):  # For example, the peer may have given up while in the queue.
            connection, peer = await asyncio.get_running_loop().sock_accept(server)
            address = peer[0].removeprefix("::ffff:")  # A dual-stack socket shows IPv4 peers that way.
            task = asyncio.create_task(self._serve_connection(connection, address))
            self._unauthenticated[task] = None
        if len(self._unauthenticated) > _MAX_UNAUTHENTICATED:
            oldest = next(iter(self._unauthenticated))
            oldest.cancel()

    async def _drop_revoked_guests(self) -> None:
        """Keeps checking the admitted guests' secrets, since another process may revoke the invite."""
        while True:
            await asyncio.sleep(HEARTBEAT_S)
            secrets_in_use = set(self._admitted.values())
            revoked = {secret for secret in secrets_in_use if self._config.credentials.refusal_reason(secret)}
            for task, secret in self._admitted.items():
                if secret in revoked:
                    task.cancel()

    async def _start_tls(self, connection: socket.socket) -> GuestLink:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        loop = asyncio.get_running_loop()
        reader = asyncio.StreamReader()
        protocol = asyncio.StreamReaderProtocol(reader)
        transport, _ = await loop.connect_accepted_socket(
            lambda: protocol, connection, ssl=self._tls, ssl_handshake_timeout=SILENCE_S
        )
        return GuestLink(reader, asyncio.StreamWriter(transport, protocol, reader, loop))

    async def _serve_connection(self, connection: socket.socket, address: str) -> None:
        """Takes one connection through TLS, the greeting and any downloads, and then runs its session."""
        task = asyncio.current_task()
        assert task
        link = None
        try:
            link = await self._start_tls(connection)
            hello = await link.receive(_HELLO_DECODER)
            if refusal := self._refusal(hello):
                link.send(refusal)
                # Closing now could discard the refusal, so this waits for the guest to read it and hang up.
                await link.receive(_HELLO_DECODER)
                return
            del self._unauthenticated[task]
            self._admitted[task] = hello.secret
            is_trusted = self._is_trusted(hello)
            link.send(structs.replace(self._config.welcome, trusted=is_trusted))
            request = await self._serve_fetches(link)
            if isinstance(request, Ready) and self._config.paths:
                await self._run_session(Guest(link, printable(hello.host), address, request))
            elif isinstance(request, OfferLayers) and is_trusted and self._locate_verifier:
                self._relayed.add(task)
                await relay(link.reader, partial(self._write_paced, link), address, self._locate_verifier)
            else:
                raise ProtocolViolation("it offered work that it was not invited to")
        except ProtocolViolation as violation:
            if task in self._admitted:
                logger.warning("Dropped the guest at %s: %s.", address, violation)
        except (OSError, EOFError):  # The peer has left, or has been silent for too long.
            pass
        finally:
            self._unauthenticated.pop(task, None)
            self._admitted.pop(task, None)
            self._relayed.discard(task)
            if link:
                link.close()

    def _is_trusted(self, hello: Hello) -> bool:
        return self._config.trusted and self._config.credentials.is_trusted(hello.secret)

    def _refusal(self, hello: Hello) -> Refusal | None:
        """Returns the refusal to send to this guest, or None if it may join."""
        reason = self._config.credentials.refusal_reason(hello.secret) or _version_mismatch(hello.version)
        if reason:
            return Refusal(reason)
        if not (self._config.paths or self._is_trusted(hello)):
            return Refusal("The server has no draft model, and this invite is only for drafting.")
        if max(len(self._admitted) - len(self._relayed), len(self._relayed)) >= MAX_DRAFTERS:
            return Refusal(f"The server has {MAX_DRAFTERS} guests, and takes no more.", final=False)
        return None

    async def _serve_fetches(self, link: GuestLink) -> Ready | OfferLayers:
        """Sends each file that the guest asks for. Returns the guest's first other message."""
        while True:
            message: Fetch | Ready | OfferLayers = await link.receive(_REQUEST_DECODER)
            if not isinstance(message, Fetch):
                return message
            await self._upload(link, message)

    async def _upload(self, link: GuestLink, fetch: Fetch) -> None:
        if fetch.digest not in self._config.paths:
            raise ProtocolViolation("it asked for a file that was not offered")
        with self._config.paths[fetch.digest].open("rb") as stream:
            stream.seek(fetch.offset)
            while chunk := await asyncio.to_thread(stream.read, _UPLOAD_CHUNK_BYTES):
                await self._write_paced(link, chunk)

    async def _write_paced(self, link: GuestLink, data: bytes) -> None:
        """Writes to a guest. After a large write, all others pause to keep within their share of the time."""
        if len(data) < _UPLOAD_CHUNK_BYTES // 4:  # A call for a guest's layers need not wait for an upload.
            link.writer.write(data)
        else:
            async with self._upload_lock:
                started_at = time.thread_time()
                link.writer.write(data)  # This encrypts the data, on the controller's thread.
                await asyncio.sleep((time.thread_time() - started_at) / _UPLOAD_TIME_SHARE)
        await asyncio.wait_for(link.writer.drain(), _UPLOAD_STALL_S)
