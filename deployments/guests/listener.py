"""The one port that guests dial. It checks their invites, and hands out the draft model's files."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path

import msgspec

from deployments.guests.credentials import Credentials
from deployments.guests.invite import place
from deployments.guests.link import GuestLink
from deployments.guests.validation import ProtocolViolation, printable
from deployments.link import HEARTBEAT_S, SILENCE_S
from protocol.guests import VERSION, Fetch, Hello, Ready, Refusal, Welcome
from protocol.messages import MAX_DRAFTERS

logger = logging.getLogger(__name__)
_HELLO = msgspec.msgpack.Decoder(Hello)
_WISH = msgspec.msgpack.Decoder[Fetch | Ready](Fetch | Ready)
# The door shares the controller's thread, so strangers and downloads each get a small part of its time.
_ACCEPT_GAP_S, _MOST_STRANGERS = 0.02, 64
_CHUNK_BYTES, _UPLOAD_SHARE, _STALLED_S = 2**18, 0.1, 60.0


@dataclass(frozen=True)
class GuestConfig:
    host: str | None  # to listen on; None for every interface
    port: int
    keyring: Credentials
    welcome: Welcome
    paths: dict[str, Path]  # of its files, by digest
    width: int  # the ids that the verifier knows


@dataclass(frozen=True)
class Guest:
    link: GuestLink
    host: str  # its own word
    address: str
    ready: Ready


def listen_for_guests(host: str | None, port: int) -> socket.socket:
    if host is None and socket.has_dualstack_ipv6():
        return socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
    return socket.create_server(
        (host or "", port), family=socket.AF_INET6 if ":" in (host or "") else socket.AF_INET
    )


def _version_objection(theirs: int) -> str | None:
    if theirs == VERSION:
        return None
    side = "this machine" if theirs < VERSION else "the server"
    return (
        f"The server speaks version {VERSION} to guests, and this machine {theirs}. Upgrade Tandem on {side}."
    )


class GuestListener:
    def __init__(self, terms: GuestConfig, host_guest: Callable[[Guest], Awaitable[None]]) -> None:
        """`host_guest` has a guest for as long as it drafts."""
        self._terms, self._host_guest, self._tls = terms, host_guest, terms.keyring.tls_context()
        self._strangers: dict[asyncio.Task[None], None] = {}  # oldest first
        self._admitted: dict[asyncio.Task[None], bytes] = {}  # each with its secret
        self._uploading = asyncio.Lock()

    async def _listener(self) -> socket.socket:
        """In a redeployment, the controller before this one may still have the port."""
        terms, has_warned = self._terms, False
        while True:
            try:
                return listen_for_guests(terms.host, terms.port)
            except OSError as error:
                if not has_warned:
                    logger.warning(
                        "Can't listen for guests on %s yet: %s", place(terms.host or "*", terms.port), error
                    )
                has_warned = True
                await asyncio.sleep(HEARTBEAT_S)

    async def serve(self) -> None:
        """Until cancelled."""
        loop, watch = asyncio.get_running_loop(), asyncio.create_task(self._watch_for_revocation())
        try:
            with await self._listener() as listener:
                listener.setblocking(False)
                while True:
                    with contextlib.suppress(OSError):  # such as a peer that gave up in the queue
                        connection, (address, *_) = await loop.sock_accept(listener)
                        visit = self._visit(connection, address.removeprefix("::ffff:"))
                        self._strangers[asyncio.create_task(visit)] = None
                    if len(self._strangers) > _MOST_STRANGERS:
                        next(iter(self._strangers)).cancel()
                    await asyncio.sleep(_ACCEPT_GAP_S)
        finally:
            for task in (watch, *self._strangers, *self._admitted):
                task.cancel()

    async def _watch_for_revocation(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_S)
            revoked = {
                secret for secret in set(self._admitted.values()) if self._terms.keyring.objection(secret)
            }
            for task, secret in self._admitted.items():
                if secret in revoked:
                    task.cancel()

    async def _secured(self, connection: socket.socket) -> GuestLink:
        loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        protocol = asyncio.StreamReaderProtocol(reader)
        transport, _ = await loop.connect_accepted_socket(
            lambda: protocol, connection, ssl=self._tls, ssl_handshake_timeout=SILENCE_S
        )
        return GuestLink(reader, asyncio.StreamWriter(transport, protocol, reader, loop))

    async def _visit(self, connection: socket.socket, address: str) -> None:
        task, link = asyncio.current_task(), None
        assert task
        try:
            link = await self._secured(connection)
            hello = await link.receive(_HELLO)
            if refusal := self._refusal(hello):
                link.send(refusal)
                await link.receive(_HELLO)  # it hangs up once it has read that
                return
            del self._strangers[task]
            self._admitted[task] = hello.secret
            link.send(self._terms.welcome)
            while isinstance(wish := await link.receive(_WISH), Fetch):
                await self._upload(link, wish)
            await self._host_guest(Guest(link, printable(hello.host), address, wish))
        except ProtocolViolation as misconduct:
            if task in self._admitted:
                logger.warning("Dropped the guest at %s: %s.", address, misconduct)
        except (OSError, EOFError):  # it has left, or is silent
            pass
        finally:
            self._strangers.pop(task, None)
            self._admitted.pop(task, None)
            if link:
                link.close()

    def _refusal(self, hello: Hello) -> Refusal | None:
        if reason := self._terms.keyring.objection(hello.secret) or _version_objection(hello.version):
            return Refusal(reason)
        if len(self._admitted) >= MAX_DRAFTERS:
            return Refusal(f"The server has {MAX_DRAFTERS} guests, and takes no more.", final=False)
        return None

    async def _upload(self, link: GuestLink, wish: Fetch) -> None:
        if wish.digest not in self._terms.paths:
            raise ProtocolViolation("it asked for a file that was not offered")
        with self._terms.paths[wish.digest].open("rb") as stream:
            stream.seek(wish.offset)
            while chunk := await asyncio.to_thread(stream.read, _CHUNK_BYTES):
                async with self._uploading:
                    began = time.thread_time()
                    link.writer.write(chunk)
                    await asyncio.sleep((time.thread_time() - began) / _UPLOAD_SHARE)
                await asyncio.wait_for(link.writer.drain(), _STALLED_S)
