"""The framing of every link: a frame is a 4-byte big-endian length, and then a msgpack body of that length.

Frames can be read from a blocking channel, from an asyncio stream, or from a buffer of received bytes.
"""

import asyncio
from collections.abc import Callable

import msgspec

from deployments.tls import Channel

_HEADER_BYTES = 4
_NO_LIMIT = 2 ** (8 * _HEADER_BYTES)  # No header can announce this many bytes.


class FrameTooLarge(Exception):
    """A header announces a larger body than the reader allows. None of that body has been read."""


def frame(message: msgspec.Struct) -> bytes:
    """Encodes a message, with its header."""
    body = msgspec.msgpack.encode(message)
    return len(body).to_bytes(_HEADER_BYTES, "big") + body


def _body_size(header: bytes | bytearray, max_bytes: int = _NO_LIMIT) -> int:
    """Returns the size that a header announces. Raises FrameTooLarge if it is over `max_bytes`."""
    size = int.from_bytes(header, "big")
    if size > max_bytes:
        raise FrameTooLarge(f"it has {size} bytes, and the limit is {max_bytes}")
    return size


def read_header(channel: Channel, max_bytes: int = _NO_LIMIT) -> int:
    """Waits for the next frame to begin. Returns the size of its body, or 0 if the link ends first."""
    return _body_size(channel.read(_HEADER_BYTES), max_bytes)


def read_frame(channel: Channel, max_bytes: int = _NO_LIMIT) -> bytes:
    """Waits for the next frame and returns its body, which is empty if the link ends first."""
    return channel.read(read_header(channel, max_bytes))


async def read_frame_async(reader: asyncio.StreamReader, max_bytes: Callable[[], int]) -> bytes:
    """Waits for the next frame and returns its body. Raises EOFError if the link ends first.

    `max_bytes` is called once the header has arrived, because the limit may change during the wait.
    """
    header = await reader.readexactly(_HEADER_BYTES)
    return await reader.readexactly(_body_size(header, max_bytes()))


def first_frame_size(buffer: bytearray) -> int:
    """Returns the size of the buffer's first frame with its header, or 0 if part of it has yet to arrive."""
    size = _HEADER_BYTES + _body_size(buffer[:_HEADER_BYTES])
    return size if len(buffer) >= size else 0


def pop_frame(buffer: bytearray, size: int) -> bytearray:
    """Removes the buffer's first frame and returns its body. `size` comes from `first_frame_size`."""
    body = buffer[_HEADER_BYTES:size]
    del buffer[:size]
    return body
