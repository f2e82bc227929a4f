"""The server's end of a link to a guest.

A guest is not trusted. So this limits how much it can make the controller read, buffer and wait for.
"""

import asyncio
import time
from collections.abc import AsyncIterator

import msgspec

from deployments.framing import FrameTooLarge, frame, read_frame_async
from deployments.guests.validation import (
    SMALL_MESSAGE_BYTES,
    Decoded,
    ProtocolViolation,
    max_reply_bytes,
    parse,
    validate_heartbeat,
    validate_reply,
)
from deployments.link import SILENCE_S
from protocol.messages import DraftCall, Heartbeat, StageReply

_STAGE_DECODER = msgspec.msgpack.Decoder[StageReply | Heartbeat](StageReply | Heartbeat)

# A token bucket limits the rate of a guest's messages. Each message sent to the guest earns it one credit,
# and time earns it more for its heartbeats. The bucket is deep because messages arrive in a burst after a
# stall in the network.
_CREDITS_PER_S = 10
_MAX_CREDITS = 200

_MAX_UNSENT_BYTES = 2**24  # A guest that leaves this much unread is dropped.
_CALL_TIMEOUT_S = 60.0


class GuestLink:
    """Sends like a `Link`, and validates everything that it receives."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader = reader
        self.writer = writer
        self._pending_call: DraftCall | None = None
        self._called_at = self._heard_at = time.monotonic()
        self._credits = float(_MAX_CREDITS)

    def send(self, *messages: msgspec.Struct) -> int:
        """Sends the messages in one write. Returns the number of bytes, which is 0 on a closed link."""
        for message in messages:
            if isinstance(message, DraftCall):
                self._pending_call = message
                self._called_at = time.monotonic()
        self._credits += len(messages)
        if self.writer.transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self.close()
        if self.writer.is_closing():
            return 0
        data = b"".join(map(frame, messages))
        self.writer.write(data)
        return len(data)

    def next_size(self) -> int:
        """Returns 0, as `Link.next_size` does when no message waits. A guest's are read one at a time."""
        return 0

    def close(self) -> None:
        self.writer.transport.abort()

    def _max_message_bytes(self) -> int:
        return max_reply_bytes(self._pending_call) if self._pending_call else SMALL_MESSAGE_BYTES

    def _spend_credit(self) -> None:
        """Charges the guest for one message. Raises ProtocolViolation if it has no credit left."""
        now = time.monotonic()
        earned = _CREDITS_PER_S * (now - self._heard_at)
        self._heard_at = now
        self._credits = min(self._credits + earned, _MAX_CREDITS) - 1
        if self._credits < 0:
            raise ProtocolViolation("it sent too many messages")

    async def _read_body(self) -> bytes:
        """Reads one frame, within the limits on silence, size and rate."""
        try:
            async with asyncio.timeout(SILENCE_S):
                body = await read_frame_async(self.reader, self._max_message_bytes)
        except FrameTooLarge:
            raise ProtocolViolation("it sent too large a message") from None
        self._spend_credit()
        return body

    async def receive(self, decoder: "msgspec.msgpack.Decoder[Decoded]") -> Decoded:
        """Returns the next message of the greeting, which must be of a type that the decoder takes."""
        return parse(decoder, await self._read_body())

    async def messages(self, width: int) -> AsyncIterator[tuple[StageReply | Heartbeat, int]]:
        """Yields each validated reply or heartbeat with its size. `width` is the verifier's vocabulary size.

        It ends only by raising: ProtocolViolation, or else OSError or EOFError if the guest has gone.
        """
        while True:
            body = await self._read_body()
            message = parse(_STAGE_DECODER, body)
            call = self._pending_call
            elapsed_s = time.monotonic() - self._called_at
            if call and elapsed_s > _CALL_TIMEOUT_S:
                raise ProtocolViolation(f"it left a call unanswered for {_CALL_TIMEOUT_S:g} s")
            if isinstance(message, Heartbeat):
                yield validate_heartbeat(message), len(body)
            elif call:
                self._pending_call = None
                yield validate_reply(call, message, width, elapsed_s), len(body)
            else:
                raise ProtocolViolation("it sent a reply to no call")
