"""The three ways to read a frame agree on the layout, and a size limit is checked before a body is read."""

import asyncio
import socket

import msgspec
import pytest

from deployments.framing import (
    FrameTooLarge,
    first_frame_size,
    frame,
    pop_frame,
    read_frame,
    read_frame_async,
)
from deployments.tls import Channel
from protocol.messages import Release

MESSAGE = Release([1, 2, 3])
BODY = msgspec.msgpack.encode(MESSAGE)
HEADER = bytes([0, 0, 0, len(BODY)])


def read_from_channel(data, max_bytes):
    sender, receiver = socket.socketpair()
    with sender, receiver:
        sender.sendall(data)
        sender.shutdown(socket.SHUT_WR)
        return read_frame(Channel(receiver, None), max_bytes)


def read_from_stream(data, max_bytes):
    async def main():
        reader = asyncio.StreamReader()
        reader.feed_data(data)
        reader.feed_eof()
        return await read_frame_async(reader, lambda: max_bytes)

    return asyncio.run(main())


@pytest.mark.parametrize("read", [read_from_channel, read_from_stream])
def test_a_frame_at_the_limit_is_read_and_a_larger_one_is_refused_by_its_header(read):
    assert read(HEADER + BODY, len(BODY)) == BODY
    with pytest.raises(FrameTooLarge):
        read(HEADER, len(BODY) - 1)


@pytest.mark.parametrize("length", [0, 2, len(HEADER) + 1])
def test_a_link_that_ends_within_a_frame_gives_no_body(length):
    data = frame(MESSAGE)[:length]
    assert read_from_channel(data, len(BODY)) == b""
    with pytest.raises(EOFError):
        read_from_stream(data, len(BODY))


def test_a_buffer_gives_only_frames_that_have_arrived_whole():
    data = frame(MESSAGE)
    assert data == HEADER + BODY
    assert not any(first_frame_size(bytearray(data[:length])) for length in range(len(data)))
    buffer = bytearray(data + HEADER)
    assert pop_frame(buffer, first_frame_size(buffer)) == BODY
    assert buffer == HEADER


def test_the_limit_is_the_one_in_force_when_the_header_arrives():
    """The server may call a guest, and so allow it a larger message, while it already waits for one."""

    async def main():
        limit = 0
        reader = asyncio.StreamReader()
        reading = asyncio.create_task(read_frame_async(reader, lambda: limit))
        await asyncio.sleep(0)
        limit = len(BODY)
        reader.feed_data(HEADER + BODY)
        return await reading

    assert asyncio.run(main()) == BODY
