"""Serves a stage on a link. One thread reads a call, computes and replies, with no hop between."""

import contextlib
import hmac
import logging
import math
import os
import socket
import ssl
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, cast

import psutil
from msgspec import structs

from deployments.facts import StageFacts as StageFacts
from deployments.link import HEADER_BYTES, PULSE_S, SECRET_BYTES, SILENCE_S, decode, frame, listen, settle
from deployments.tls import Channel, tls_context
from inference.engines.device import DeviceEngine
from inference.engines.gpu import gpu_reading
from inference.engines.interface import EngineLost
from inference.stage import Stage
from policies.costs.profile import UNLIMITED
from protocol import DraftCall, Lease, Pulse, Release, Reply, VerifyCall
from protocol.lease import NO_LEASE, next_call

logger = logging.getLogger(__name__)
_MOST_HELD = 16  # replies: a lease must be renewed before it runs out
STUCK_S = 60.0  # passes are sized to take about a second


class StageServer:
    """The newest controller to connect owns the stage, and finds it empty."""

    def __init__(self, load: Callable[[], Stage[Any]], host: str, node: str, width: int = 1) -> None:
        """`width` is how many ids its model knows."""
        # torch and vLLM keep settings by thread, so the model is loaded where it will run.
        self._worker = ThreadPoolExecutor(1, "stage")
        self.stage = self._worker.submit(load).result()
        facts = StageFacts(node, os.getpid(), "lookup", UNLIMITED, [])
        samples = self.on_its_thread(self.stage.time_calls, width)
        if runner := self.stage.runner:
            facts = replace(
                facts, engine=runner.engine.description, capacity=runner.engine.capacity, calibration=samples
            )
            facts = replace(facts, core_ratio=runner.threads_alone / runner.threads)
        self._engine = runner.engine if runner and isinstance(runner.engine, DeviceEngine) else None
        self._tls = tls_context(server_side=True)
        self._on_gpu = "cuda" in facts.engine
        self._listener, address = listen(host)
        self.address = replace(address, about=replace(facts, memory_bytes=psutil.Process().memory_info().rss))
        self._connection: socket.socket | None = None
        self._serving = self._closed = False
        self._lease = NO_LEASE
        self._busy_since: float | None = None
        threading.Thread(target=self._accept, daemon=True).start()

    def on_its_thread(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Only while no controller is linked."""
        return self._worker.submit(function, *arguments).result()

    def _accept(self) -> None:
        while True:
            try:
                connection, _ = self._listener.accept()
            except OSError as error:
                if self._closed:
                    return
                # Such as a peer that gave up in the queue, or a moment with no file descriptors left.
                logger.warning("Could not accept a connection: %s", error)
                time.sleep(PULSE_S)
            else:
                threading.Thread(target=self._greet, args=[connection], daemon=True).start()

    def _greet(self, connection: socket.socket) -> None:
        with connection, contextlib.suppress(OSError):
            connection.settimeout(SILENCE_S)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            try:
                channel = Channel(connection, self._tls)
            except ssl.SSLError as error:
                return logger.warning("TLS refuses a link: %s", error)
            if not hmac.compare_digest(channel.read(SECRET_BYTES), self.address.secret):
                return None
            connection.settimeout(None)
            self._hang_up()
            self._connection = connection
            serving = self._worker.submit(self._serve, channel)
            while not serving.done():
                channel.write(frame(self._pulse()))
                time.sleep(PULSE_S)
        return None

    def _hang_up(self) -> None:
        if self._connection:
            with contextlib.suppress(OSError):
                self._connection.shutdown(socket.SHUT_RDWR)

    def _pulse(self) -> Pulse:
        return Pulse(len(self.stage.rows), self.stage.kv_used, gpu_reading() if self._on_gpu else None)

    def _take_message(self, channel: Channel) -> DraftCall | VerifyCall | None:
        """Returns it if it is a call, and otherwise sees to it."""
        if not (body := channel.read(int.from_bytes(channel.read(HEADER_BYTES), "big"))):
            raise ConnectionResetError
        message = decode(body)
        if isinstance(message, Lease):
            self._lease = message
        elif isinstance(message, Release):
            self.stage.release(message.sequences)
            channel.write(frame(self._pulse()))
        else:
            self._lease = NO_LEASE
            return cast(DraftCall | VerifyCall, message)
        return None

    def _run(self, channel: Channel, first: DraftCall | VerifyCall) -> None:
        """The call, and then whatever passes its lease allows."""
        call: DraftCall | VerifyCall | None = first
        held: list[tuple[float, Reply]] = []
        written_at = -math.inf
        while call:
            self._busy_since = time.monotonic()
            reply, fed, self._busy_since = self.stage.handle(call), len(call.feeds), None
            while isinstance(call, VerifyCall) and channel.has_news():
                self._take_message(channel)
            call, now = next_call(self._lease, reply, self.stage.history_since), time.monotonic()
            held.append((now, structs.replace(reply, next_call=call)))
            none_has_ended = call and len(call.feeds) == fed
            if not none_has_ended or now >= written_at + self._lease.hold_s or len(held) == _MOST_HELD:
                channel.write(b"".join([frame(structs.replace(own, held_s=now - at)) for at, own in held]))
                held, written_at = [], now

    def _serve(self, channel: Channel) -> None:
        self._serving = True
        try:
            while True:
                if call := self._take_message(channel):
                    self._run(channel, call)
        except EngineLost as error:
            logger.error("%s The stage will be replaced.", error)
            self._stop_listening()  # to the controller it is now as good as dead, and its requests wait
        except OSError:
            logger.info("The link to the controller closed.")
        except Exception:
            logger.exception("Dropping the link to the controller.")
        finally:
            self._busy_since, self._serving = None, False
            self.stage.release(list(self.stage.rows))

    def check_health(self) -> None:
        if (since := self._busy_since) and time.monotonic() - since > STUCK_S:
            raise RuntimeError(f"A pass has been running for over {STUCK_S:g} s.")
        if self._engine:
            try:
                self._engine.check_health()
            except EngineLost as error:
                self._stop_listening()
                raise RuntimeError(str(error)) from None
        if self._on_gpu:
            import torch

            torch.cuda.current_stream().query()  # raises once a device-side error has stuck

    async def drain(self) -> None:
        # Longer than the controller waits, so that it leaves first.
        await settle(lambda: self._serving, lambda: self.stage.rows, quiet_s=3)

    def _stop_listening(self) -> None:
        self._closed = True
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._hang_up()

    def close(self) -> None:
        self._stop_listening()
        if self._engine:
            self._engine.close()
