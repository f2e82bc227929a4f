"""Emulates a network's delay between two processes of one machine."""

import asyncio
import contextlib
import threading

from benchmarks.servers import free_port

_TIMER_LATENESS_S = 5e-4  # asyncio's timers are half a millisecond late on average.
_ORDER_GAP_S = 1e-6  # Timers that are due at the same time may run in either order.


class Relay:
    """Passes TCP connections on to a port of this machine, and delays each direction by half a round trip."""

    def __init__(self, target_port: int, round_trip_s: float) -> None:
        self.port = free_port()
        self.round_trip_s = round_trip_s
        self._target_port = target_port
        threading.Thread(target=asyncio.run, args=[self._serve()], daemon=True).start()

    async def _serve(self) -> None:
        server = await asyncio.start_server(self._connect, "127.0.0.1", self.port)
        await server.serve_forever()

    async def _connect(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            target_reader, target_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
            await asyncio.gather(self._forward(reader, target_writer), self._forward(target_reader, writer))

    async def _forward(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        loop = asyncio.get_running_loop()
        due_at = 0.0
        with contextlib.suppress(OSError):
            while data := await reader.read(2**20):
                delay_s = self.round_trip_s / 2 - _TIMER_LATENESS_S
                due_at = max(loop.time() + delay_s, due_at + _ORDER_GAP_S)
                loop.call_at(due_at, writer.write, data)
        loop.call_at(due_at + _ORDER_GAP_S, writer.close)
