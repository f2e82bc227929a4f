"""Links a trusted guest to the verifier, which may be on another node than the port that guests connect to.

The controller only passes the bytes on. The verifier checks them (see deployments/layers/remote_worker.py).
"""

import asyncio
from collections.abc import Awaitable, Callable

from deployments.framing import frame
from deployments.link import SILENCE_S, Locate
from deployments.tls import client_context, has_fingerprint
from protocol.layers import Introduction

_READ_BYTES = 2**18
Write = Callable[[bytes], Awaitable[None]]


async def _pass_on(reader: asyncio.StreamReader, write: Write) -> None:
    while data := await reader.read(_READ_BYTES):
        await write(data)


async def relay(
    reader: asyncio.StreamReader, write: Write, guest_address: str, locate_verifier: Locate
) -> None:
    """Passes bytes both ways between a guest and the verifier, until either hangs up."""
    try:
        async with asyncio.timeout(SILENCE_S):
            address = await locate_verifier()
            tls = client_context() if address.fingerprint else None
            from_verifier, to_verifier = await asyncio.open_connection(
                address.host, address.port, ssl=tls, limit=_READ_BYTES
            )
    except Exception:  # The verifier is starting or is gone, and the guest will try again.
        return

    async def write_to_verifier(data: bytes) -> None:
        to_verifier.write(data)
        await to_verifier.drain()

    directions = []
    try:
        if address.fingerprint and not has_fingerprint(
            to_verifier.get_extra_info("ssl_object"), address.fingerprint
        ):
            return
        to_verifier.write(address.secret + frame(Introduction(guest_address)))
        directions.append(asyncio.create_task(_pass_on(reader, write_to_verifier)))
        directions.append(asyncio.create_task(_pass_on(from_verifier, write)))
        await asyncio.wait(directions, return_when=asyncio.FIRST_COMPLETED)
    finally:
        to_verifier.transport.abort()
        for direction in directions:
            direction.cancel()
        await asyncio.gather(*directions, return_exceptions=True)
