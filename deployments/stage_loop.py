"""Serves a stage to a controller over one link, whichever of the two opened the connection.

One worker thread reads a call, runs the pass and writes the reply, so a pass never waits for a hand-over
between threads. A second thread sends heartbeats, which therefore go on during a long pass.
"""

import logging
import math
import os
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import psutil
from msgspec import structs

from deployments.framing import frame, read_frame
from deployments.link import HEARTBEAT_S, decode
from deployments.stage_info import StageInfo
from deployments.tls import Channel
from inference.engines.device import DeviceEngine
from inference.engines.gpu import gpu_reading, gpu_uuid
from inference.engines.interface import EngineLost
from inference.engines.memory import usable_cores
from inference.heap import trim_heap
from inference.stage import Stage
from policies.costs.profile import UNLIMITED
from protocol.guests import DrafterStatus
from protocol.lease import NO_LEASE, next_call
from protocol.messages import DraftCall, Heartbeat, LayersStatus, Lease, Release, StageReply, VerifyCall

logger = logging.getLogger(__name__)

Call = DraftCall | VerifyCall

# The controller renews a lease when it gets replies, so it must get them well before the lease runs out.
_MAX_HELD_REPLIES = 16
# Passes are sized to take about a second, so a pass that takes this long has hung.
_STUCK_S = 60.0


def _do_nothing(*_: object) -> None:
    pass


class StageLoop:
    """Loads a stage on a worker thread, and runs a controller's calls on that thread."""

    def __init__(
        self,
        load: Callable[[], Stage[Any]],
        node: str,
        width: int,
        on_engine_lost: Callable[[], None] = _do_nothing,
        workers: Callable[[], list[LayersStatus]] = list,
    ) -> None:
        """Loads the stage and times its passes. `width` is the size of its model's vocabulary.

        `workers` returns the statuses of the machines that run a verifier's layers, for its heartbeats.
        """
        # torch and vLLM keep settings for each thread, so the model is loaded on the thread that will run it.
        self._worker = ThreadPoolExecutor(1, "stage")
        self.stage = self._worker.submit(load).result()

        engine = self.stage.runner.engine if self.stage.runner else None
        self._device_engine = engine if isinstance(engine, DeviceEngine) else None
        self._on_gpu = bool(self._device_engine and self._device_engine.on_gpu)
        self.info = self._measure(node, width)

        self.is_serving = False
        self._lease = NO_LEASE
        self._pass_started_at: float | None = None  # This is None between passes.
        self._engine_error = ""
        self._on_engine_lost = on_engine_lost
        self._workers = workers
        self._on_status: Callable[[DrafterStatus], None] = _do_nothing

    def _measure(self, node: str, width: int) -> StageInfo:
        """Warms the stage up, times its passes, and describes it for the controller."""
        cores = usable_cores()
        calibration = self.run_on_stage_thread(self.stage.time_calls, width)
        trim_heap()
        info = StageInfo(
            node=node,
            pid=os.getpid(),
            engine="lookup",
            capacity=UNLIMITED,
            calibration=[],
            memory_bytes=psutil.Process().memory_info().rss,
            host=socket.gethostname(),
            cores=cores,
            gpu=gpu_uuid() if self._on_gpu else "",
        )
        runner = self.stage.runner
        if not runner:  # A lookup drafter has no model.
            return info
        return replace(
            info,
            engine=runner.engine.description,
            capacity=self.stage.capacity,
            calibration=calibration,
            core_ratio=runner.threads_alone / runner.threads,
        )

    def run_on_stage_thread(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Runs a function on the worker thread, and returns its result.

        Call this only while no controller is linked, because a link occupies that thread until it ends.
        """
        return self._worker.submit(function, *arguments).result()

    def serve(self, channel: Channel, on_status: Callable[[DrafterStatus], None] = _do_nothing) -> None:
        """Serves a controller until the link ends. The calling thread sends the heartbeats.

        `on_status` is called with each report that the controller sends a guest about its drafting.
        """
        serving = self._worker.submit(self._serve_calls, channel, on_status)
        while not serving.done():
            self._send_heartbeat(channel)
            wait([serving], HEARTBEAT_S)

    def _send_heartbeat(self, channel: Channel) -> None:
        gpu = gpu_reading() if self._on_gpu else None
        channel.write(frame(Heartbeat(len(self.stage.rows), self.stage.kv_used, gpu, self._workers())))

    def _serve_calls(self, channel: Channel, on_status: Callable[[DrafterStatus], None]) -> None:
        """The worker thread's loop. It leaves the stage empty, ready for the next controller."""
        self.is_serving = True
        self._on_status = on_status
        try:
            while True:
                if call := self._receive(channel):
                    self._run_passes(channel, call)
        except EngineLost as error:
            logger.error("%s The stage will be replaced.", error)
            self._engine_error = str(error)
            # The controller then sees a dead stage, so its requests wait for the replacement.
            self._on_engine_lost()
        except OSError:
            logger.info("The link to the controller closed.")
        except Exception:
            logger.exception("Dropping the link to the controller.")
        finally:
            self._pass_started_at = None
            self.is_serving = False
            self._release(list(self.stage.rows))

    def _receive(self, channel: Channel) -> Call | None:
        """Waits for one message. A call is returned to be run, and any other message is handled here."""
        body = read_frame(channel)
        if not body:
            raise ConnectionResetError
        message = decode(body)
        if isinstance(message, Lease):
            self._lease = message
        elif isinstance(message, DrafterStatus):
            self._on_status(message)
        elif isinstance(message, Release):
            self._release(message.sequences)
            self._send_heartbeat(channel)  # It tells the controller at once how much KV is now in use.
        else:
            self._lease = NO_LEASE  # A lease applies only to the call that it follows.
            call: Call = message
            return call
        return None

    def _run_passes(self, channel: Channel, call: Call) -> None:
        """Runs a call's pass, and then each further pass that the lease allows.

        Each reply names the pass that comes after it, if any. Under a lease, replies are held back and
        sent together, so that the controller is woken less often.
        """
        held: list[tuple[float, StageReply]] = []  # Each unsent reply, after the time when it was ready.
        sent_at = -math.inf  # The first reply is never held back.
        while True:
            with self.stage.turn:
                self._pass_started_at = time.monotonic()
                reply = self.stage.handle(call)
                self._pass_started_at = None

            # Leases and releases that arrived during the pass decide what the verifier does next.
            if isinstance(call, VerifyCall):
                while channel.has_input():
                    self._receive(channel)
            leased_call = next_call(self._lease, reply, self.stage.history_since)

            now = time.monotonic()
            held.append((now, structs.replace(reply, next_call=leased_call)))
            # The controller must hear at once if the verifier stops, or if a sequence has ended.
            batch_goes_on = leased_call is not None and len(leased_call.scheduled) == len(call.scheduled)
            may_hold = batch_goes_on and now < sent_at + self._lease.hold_s and len(held) < _MAX_HELD_REPLIES
            if not may_hold:
                frames = [frame(structs.replace(unsent, held_s=now - ready_at)) for ready_at, unsent in held]
                channel.write(b"".join(frames))
                held = []
                sent_at = now

            if leased_call is None:
                return
            call = leased_call

    def _release(self, sequences: list[int]) -> None:
        with self.stage.turn:
            self.stage.release(sequences)

    def check_health(self) -> None:
        """Raises if the stage has to be replaced, because its engine has failed or a pass has hung."""
        if self._engine_error:
            raise RuntimeError(self._engine_error)
        started_at = self._pass_started_at  # It is read once, because the worker thread may clear it.
        if started_at and time.monotonic() - started_at > _STUCK_S:
            raise RuntimeError(f"A pass has been running for over {_STUCK_S:g} s.")
        if self._device_engine:
            try:
                self._device_engine.check_health()
            except EngineLost as error:
                self._on_engine_lost()
                raise RuntimeError(str(error)) from None
        if self._on_gpu:
            import torch

            # After a device-side error, every CUDA call of the process raises, including this cheap one.
            torch.cuda.current_stream().query()

    def close(self) -> None:
        """Flushes the disk cache and shuts the engine down."""
        if self.stage.runner and self.stage.runner.disk_cache:
            self.stage.runner.disk_cache.flush()
        if self._device_engine:
            self._device_engine.close()
