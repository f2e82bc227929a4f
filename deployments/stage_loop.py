"""Runs a stage on a link, whoever dialled. One thread reads a call, computes and replies, with no hop
between."""

import logging
import math
import os
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any, cast

import psutil
from msgspec import structs

from deployments.link import HEADER_BYTES, HEARTBEAT_S, decode, frame
from deployments.stage_info import StageInfo
from deployments.tls import Channel
from inference.engines.device import DeviceEngine
from inference.engines.gpu import gpu_reading
from inference.engines.interface import EngineLost
from inference.engines.memory import usable_cores
from inference.stage import Stage
from policies.costs.profile import UNLIMITED
from protocol.guests import DrafterStatus
from protocol.lease import NO_LEASE, next_call
from protocol.messages import DraftCall, Heartbeat, Lease, Release, StageReply, VerifyCall

logger = logging.getLogger(__name__)
_MOST_HELD = 16  # replies: a lease must be renewed before it runs out
STUCK_S = 60.0  # passes are sized to take about a second


def _nothing(*_: object) -> None:
    pass


class StageLoop:
    def __init__(
        self,
        load: Callable[[], Stage[Any]],
        node: str,
        width: int,
        on_engine_lost: Callable[[], None] = _nothing,
    ) -> None:
        """`width` is how many ids its model knows."""
        # torch and vLLM keep settings by thread, so the model is loaded where it will run.
        self._worker = ThreadPoolExecutor(1, "stage")
        self.stage = self._worker.submit(load).result()
        facts = StageInfo(
            node, os.getpid(), "lookup", UNLIMITED, [], host=socket.gethostname(), cores=usable_cores()
        )
        samples = self.on_its_thread(self.stage.time_calls, width)
        if runner := self.stage.runner:
            facts = replace(
                facts, engine=runner.engine.description, capacity=runner.engine.capacity, calibration=samples
            )
            facts = replace(facts, core_ratio=runner.threads_alone / runner.threads)
        self._engine = runner.engine if runner and isinstance(runner.engine, DeviceEngine) else None
        self._on_gpu, self._on_engine_lost = bool(self._engine and self._engine.on_gpu), on_engine_lost
        self.facts = replace(facts, memory_bytes=psutil.Process().memory_info().rss, on_gpu=self._on_gpu)
        self._on_standing: Callable[[DrafterStatus], None] = _nothing
        self.is_serving, self._lease = False, NO_LEASE
        self._busy_since: float | None = None
        self._lost_because = ""

    def on_its_thread(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Only while no controller is linked."""
        return self._worker.submit(function, *arguments).result()

    def serve(self, channel: Channel, on_standing: Callable[[DrafterStatus], None] = _nothing) -> None:
        """Until the link ends. The calling thread sends the heartbeats."""
        serving = self._worker.submit(self._serve, channel, on_standing)
        while not serving.done():
            channel.write(frame(self._heartbeat()))
            wait([serving], HEARTBEAT_S)

    def _heartbeat(self) -> Heartbeat:
        return Heartbeat(len(self.stage.rows), self.stage.kv_used, gpu_reading() if self._on_gpu else None)

    def _take_message(self, channel: Channel) -> DraftCall | VerifyCall | None:
        """Returns it if it is a call, and otherwise sees to it."""
        if not (body := channel.read(int.from_bytes(channel.read(HEADER_BYTES), "big"))):
            raise ConnectionResetError
        message = decode(body)
        if isinstance(message, Lease):
            self._lease = message
        elif isinstance(message, DrafterStatus):
            self._on_standing(message)
        elif isinstance(message, Release):
            self._release(message.sequences)
            channel.write(frame(self._heartbeat()))
        else:
            self._lease = NO_LEASE
            return cast(DraftCall | VerifyCall, message)
        return None

    def _run(self, channel: Channel, first: DraftCall | VerifyCall) -> None:
        """The call, and then whatever passes its lease allows."""
        call: DraftCall | VerifyCall | None = first
        held: list[tuple[float, StageReply]] = []
        written_at = -math.inf
        while call:
            with self.stage.turn:
                self._busy_since = time.monotonic()
                reply, fed, self._busy_since = self.stage.handle(call), len(call.scheduled), None
            while isinstance(call, VerifyCall) and channel.has_news():
                self._take_message(channel)
            call, now = next_call(self._lease, reply, self.stage.history_since), time.monotonic()
            held.append((now, structs.replace(reply, next_call=call)))
            none_has_ended = call and len(call.scheduled) == fed
            if not none_has_ended or now >= written_at + self._lease.hold_s or len(held) == _MOST_HELD:
                channel.write(b"".join([frame(structs.replace(own, held_s=now - at)) for at, own in held]))
                held, written_at = [], now

    def _serve(self, channel: Channel, on_standing: Callable[[DrafterStatus], None]) -> None:
        self.is_serving, self._on_standing = True, on_standing
        try:
            while True:
                if call := self._take_message(channel):
                    self._run(channel, call)
        except EngineLost as error:
            logger.error("%s The stage will be replaced.", error)
            self._lost_because = str(error)
            self._on_engine_lost()  # to the controller it is now as good as dead, and its requests wait
        except OSError:
            logger.info("The link to the controller closed.")
        except Exception:
            logger.exception("Dropping the link to the controller.")
        finally:
            self._busy_since, self.is_serving = None, False
            self._release(list(self.stage.rows))

    def _release(self, sequences: list[int]) -> None:
        with self.stage.turn:
            self.stage.release(sequences)

    def check_health(self) -> None:
        if self._lost_because:
            raise RuntimeError(self._lost_because)
        if (since := self._busy_since) and time.monotonic() - since > STUCK_S:
            raise RuntimeError(f"A pass has been running for over {STUCK_S:g} s.")
        if self._engine:
            try:
                self._engine.check_health()
            except EngineLost as error:
                self._on_engine_lost()
                raise RuntimeError(str(error)) from None
        if self._on_gpu:
            import torch

            torch.cuda.current_stream().query()  # raises once a device-side error has stuck

    def close(self) -> None:
        if self.stage.runner and self.stage.runner.disk_cache:
            self.stage.runner.disk_cache.flush()
        if self._engine:
            self._engine.close()
