"""The server's end of a link to a guest. It bounds what a guest can make the controller read, keep and wait
for."""

import asyncio
import time
from collections.abc import AsyncIterator

import msgspec

from deployments.guests.validation import (
    SMALL_BYTES,
    Decoded,
    ProtocolViolation,
    parse,
    reply_bytes,
    vetted_pulse,
    vetted_reply,
)
from deployments.link import HEADER_BYTES, SILENCE_S, frame
from protocol.messages import DraftCall, Heartbeat, StageReply

_FROM_A_STAGE = msgspec.msgpack.Decoder[StageReply | Heartbeat](StageReply | Heartbeat)
# Each message that it is sent allows one back, and time allows some heartbeats. After a hiccup, they come
# together.
_PULSES_A_SECOND, _MOST_ALLOWED = 10, 200
_MOST_UNREAD_BYTES = 2**24
_LONGEST_CALL_S = 60.0


class GuestLink:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self.writer = reader, writer
        self._call: DraftCall | None = None
        self._called_at = self._heard_at = time.monotonic()
        self._allowed = float(_MOST_ALLOWED)

    def send(self, *messages: msgspec.Struct) -> int:
        for message in messages:
            if isinstance(message, DraftCall):
                self._call, self._called_at = message, time.monotonic()
        self._allowed += len(messages)
        if self.writer.transport.get_write_buffer_size() > _MOST_UNREAD_BYTES:
            self.close()
        if self.writer.is_closing():
            return 0
        self.writer.write(data := b"".join(map(frame, messages)))
        return len(data)

    def next_size(self) -> int:
        """As a Link's. A guest's messages are taken one at a time."""
        return 0

    def close(self) -> None:
        self.writer.transport.abort()

    async def _body(self) -> bytes:
        async with asyncio.timeout(SILENCE_S):
            size = int.from_bytes(await self._reader.readexactly(HEADER_BYTES), "big")
            if size > SMALL_BYTES and not (self._call and size <= reply_bytes(self._call)):
                raise ProtocolViolation("it sent too large a message")
            body = await self._reader.readexactly(size)
        silent_s, self._heard_at = time.monotonic() - self._heard_at, time.monotonic()
        self._allowed = min(self._allowed + _PULSES_A_SECOND * silent_s, _MOST_ALLOWED) - 1
        if self._allowed < 0:
            raise ProtocolViolation("it sent too many messages")
        return body

    async def receive(self, decoder: "msgspec.msgpack.Decoder[Decoded]") -> Decoded:
        return parse(decoder, await self._body())

    async def messages(self, width: int) -> AsyncIterator[tuple[StageReply | Heartbeat, int]]:
        """Vetted, each with its size. `width` is the number of ids that the verifier knows."""
        while True:
            message = parse(_FROM_A_STAGE, body := await self._body())
            elapsed_s = time.monotonic() - self._called_at
            if self._call and elapsed_s > _LONGEST_CALL_S:
                raise ProtocolViolation(f"it left a call unanswered for {_LONGEST_CALL_S:g} s")
            if isinstance(message, Heartbeat):
                yield vetted_pulse(message), len(body)
            elif call := self._call:
                self._call = None
                yield vetted_reply(call, message, width, elapsed_s), len(body)
            else:
                raise ProtocolViolation("it sent a reply to no call")
