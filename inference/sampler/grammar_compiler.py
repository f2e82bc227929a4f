"""Compiles grammars in processes that can be ended, which llguidance's threads can't be.

A parent process makes the vocabulary once, and forks a child for each socket that it is handed. A child
compiles what comes on its socket, and ends the moment that is closed.
"""

import os
import queue
import resource
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NoReturn

import psutil

from inference.sampler.grammar import GrammarError, Grammars

_MOST_BYTES = 2**30  # that a child may add to its address space
_NICENESS = 5  # the stages come first


def _serve(connection: Connection, grammars: Grammars) -> NoReturn:
    asked: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                asked.put(connection.recv())
        finally:
            os._exit(0)

    threading.Thread(target=listen).start()
    os.nice(_NICENESS)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError):  # a lower limit stands already, or macOS takes none
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + _MOST_BYTES,) * 2)
    fault = ""  # the first says that it is ready
    while True:
        connection.send(fault)
        try:
            fault = ""
            grammars.matcher(asked.get())
        except (GrammarError, UnicodeError) as error:
            fault = str(error)


def _fork_on_demand(handle: int) -> None:
    tokenizer_json, width, end_tokens = Connection(os.dup(handle)).recv()
    grammars, orders = Grammars(lambda: tokenizer_json, width, end_tokens), socket.socket(fileno=handle)
    with suppress(GrammarError):  # each child will say so
        grammars.await_vocabulary()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # which reaps them
    while handed := socket.recv_fds(orders, 1, 1)[1]:
        if not os.fork():
            try:
                _serve(Connection(handed[0]), grammars)
            finally:
                os._exit(1)
        os.close(handed[0])


class TrialCompilers:
    """The parent is started for the first grammar, and again if it is lost. It ends with this process."""

    def __init__(self, tokenizer_json: Callable[[], str], width: int, end_tokens: Sequence[int]) -> None:
        self._tokenizer_json, self._rest = tokenizer_json, (width, tuple(end_tokens))
        self._parent: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def _start_parent(self) -> None:
        self._orders, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
            self._parent = subprocess.Popen(
                command,
                env=environment,
                pass_fds=[theirs.fileno()],
                stderr=subprocess.DEVNULL,
                process_group=0,
            )
        Connection(os.dup(self._orders.fileno())).send((self._tokenizer_json(), *self._rest))

    def child(self) -> Connection:
        """Send it a grammar, and it answers with what is wrong with that, if anything."""
        ours, theirs = socket.socketpair()
        with self._lock, theirs:
            if not self._parent or self._parent.poll() is not None:
                self._start_parent()
            socket.send_fds(self._orders, [b"!"], [theirs.fileno()])
        (connection := Connection(ours.detach())).recv()
        return connection


if __name__ == "__main__":
    _fork_on_demand(int(sys.argv[1]))
