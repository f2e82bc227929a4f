"""Serves a stage on a port that its controller connects to."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from deployments.link import settle
from deployments.port import Port
from deployments.stage_loop import StageLoop
from deployments.tls import Channel
from inference.stage import Stage
from protocol.messages import LayersStatus

# This is longer than a draining controller waits, so that the controller leaves before its stage does.
DRAIN_QUIET_S = 3


class StageServer:
    """Accepts controllers for one stage. The newest to connect takes the stage over, and finds it empty."""

    def __init__(
        self,
        load: Callable[[], Stage[Any]],
        host: str,
        node: str,
        width: int = 1,
        workers: Callable[[], list[LayersStatus]] = list,
    ) -> None:
        """Loads the stage and starts to listen. StageLoop explains `width` and `workers`."""
        self._loop = StageLoop(load, node, width, on_engine_lost=self._stop_listening, workers=workers)
        self.stage = self._loop.stage
        self.run_on_stage_thread = self._loop.run_on_stage_thread
        self._channel: Channel | None = None
        self._port = Port(host, self._serve_controller, timeout_s=None)
        self.address = replace(self._port.address, about=self._loop.info)

    def _serve_controller(self, channel: Channel) -> None:
        self._drop_controller()
        self._channel = channel
        self._loop.serve(channel)

    def _drop_controller(self) -> None:
        if self._channel:
            self._channel.hang_up()

    def check_health(self) -> None:
        self._loop.check_health()

    async def drain(self) -> None:
        """Waits until the controller has left, or the stage has held no sequence for a few seconds."""
        await settle(lambda: self._loop.is_serving, lambda: self.stage.rows, quiet_s=DRAIN_QUIET_S)

    def _stop_listening(self) -> None:
        self._port.close()
        self._drop_controller()

    def close(self) -> None:
        self._stop_listening()
        self._loop.close()
