"""How a verifier gets its workers. It dials those on Ray nodes, and its controller relays the guests."""

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

import msgspec

from deployments.framing import read_frame
from deployments.layers.remote_worker import RemoteWorker
from deployments.link import HEARTBEAT_S, SILENCE_S, Address
from deployments.port import Port, dial
from deployments.tls import Channel
from inference.layers.model_layers import ModelLayers
from inference.layers.worker import WorkerLost
from inference.progress import announce
from protocol.layers import Introduction

logger = logging.getLogger(__name__)

# Waits for a replica, and returns the address of its worker. None means that it has none for this verifier.
LocateWorker = Callable[[], Address | None]


class WorkerSources:
    """Gives each worker that is found a thread, and keeps the list of those that are linked."""

    def __init__(self, model: ModelLayers, admit: Callable[[RemoteWorker], None]) -> None:
        """`admit` is called on each new worker's thread. The worker stays linked after that returns."""
        self.workers: list[RemoteWorker] = []
        self._model = model
        self._admit = admit
        self._naming = threading.Lock()
        self._closed = threading.Event()
        self._guest_port: Port | None = None

    def follow(self, replicas: Sequence[LocateWorker], have_the_model: bool) -> None:
        """Keeps a link to each replica's worker, wherever the replica moves."""
        for locate in replicas:
            threading.Thread(target=self._follow, args=(locate, have_the_model), daemon=True).start()

    def accept_guests(self, host: str) -> Address:
        """Returns the address to which the controller relays each trusted guest."""
        self._guest_port = Port(host, self._serve_guest)
        return self._guest_port.address

    def close(self) -> None:
        self._closed.set()
        if self._guest_port:
            self._guest_port.close()
        for worker in list(self.workers):
            worker.drop("the verifier has stopped")

    def _follow(self, locate: LocateWorker, has_the_model: bool) -> None:
        while not self._closed.is_set():
            try:
                if not (address := locate()):
                    self._closed.wait(SILENCE_S)
                    continue
                with closing(dial(address)) as channel:
                    self._host(RemoteWorker(channel, self._model, None, needs_files=not has_the_model))
            except Exception as error:
                logger.debug("No link to a worker yet: %r", error)
            self._closed.wait(HEARTBEAT_S)

    def _serve_guest(self, channel: Channel) -> None:
        with suppress(msgspec.DecodeError):  # The controller has hung up.
            introduction = msgspec.msgpack.decode(read_frame(channel), type=Introduction)
            self._host(RemoteWorker(channel, self._model, introduction.address, needs_files=True))

    def _host(self, worker: RemoteWorker) -> None:
        """Lists a worker for as long as it is linked."""
        with self._naming:
            # The lowest free number is taken. That keeps the names few, because they label metrics.
            taken = {other.record.name for other in self.workers}
            names = (f"helper-{number}" for number in range(1, len(taken) + 2))
            worker.record.name = next(name for name in names if name not in taken)
            self.workers.append(worker)
        record = worker.record
        described = f"The guest {record.host!r} at {record.node}"
        if record.is_guest:
            announce(f"{described} has offered to run layers.")
        try:
            if not self._closed.is_set():
                self._admit(worker)
                worker.lost.result()
        except WorkerLost:
            pass
        except Exception:
            logger.exception("Dropping the worker on %s.", worker.record.host)
        finally:
            worker.drop("the verifier has dropped it")
            self.workers.remove(worker)
            if record.is_guest:
                announce(f"{described} runs no layers any more.")
