"""Test-compiles grammars in child processes. A process can be ended if it takes too long, and a thread can't.

A fork server builds the vocabulary once, and forks a child for each socket that it is sent. A child compiles
the grammars that arrive on its socket, and exits as soon as that socket is closed.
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

_MAX_EXTRA_BYTES = 2**30  # the most that a child may add to its address space
_NICENESS = 5  # The stages have priority over the children.


def _serve(connection: Connection, grammars: Grammars) -> NoReturn:
    """Runs a child, which replies to each grammar with its error message, or with "" if it compiles."""
    pending: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        """Reads on a thread of its own, so that a closed socket ends the child even while it compiles."""
        try:
            while True:
                pending.put(connection.recv())
        finally:
            os._exit(0)

    threading.Thread(target=listen).start()
    os.nice(_NICENESS)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError):  # There may be a lower limit already, and macOS accepts none.
        limit = psutil.Process().memory_info().vms + _MAX_EXTRA_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    connection.send("")  # This says that the child is ready.
    while True:
        try:
            grammars.matcher(pending.get())
        except (GrammarError, UnicodeError) as error:
            connection.send(str(error))
        else:
            connection.send("")


def _run_fork_server(control_fd: int) -> None:
    tokenizer_json, width, end_tokens = Connection(os.dup(control_fd)).recv()
    grammars = Grammars(lambda: tokenizer_json, width, end_tokens)
    control = socket.socket(fileno=control_fd)
    with suppress(GrammarError):  # Each child reports this error for itself.
        grammars.await_vocabulary()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel then reaps the children.
    while fds := socket.recv_fds(control, 1, 1)[1]:
        if not os.fork():
            try:
                _serve(Connection(fds[0]), grammars)
            finally:
                os._exit(1)
        os.close(fds[0])


class TrialCompilers:
    """Provides child processes that test-compile grammars.

    The fork server starts for the first grammar, and again if it dies. It ends with this process.
    """

    def __init__(self, tokenizer_json: Callable[[], str], width: int, end_tokens: Sequence[int]) -> None:
        self._tokenizer_json = tokenizer_json
        self._width = width
        self._end_tokens = tuple(end_tokens)
        self._parent: subprocess.Popen[bytes] | None = None  # the fork server
        self._lock = threading.Lock()

    def _start_fork_server(self) -> None:
        self._control, server_end = socket.socketpair()
        with server_end:
            command = [sys.executable, "-P", "-m", __name__, str(server_end.fileno())]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
            self._parent = subprocess.Popen(
                command,
                env=environment,
                pass_fds=[server_end.fileno()],
                stderr=subprocess.DEVNULL,
                process_group=0,
            )
        connection = Connection(os.dup(self._control.fileno()))
        connection.send((self._tokenizer_json(), self._width, self._end_tokens))

    def child(self) -> Connection:
        """Returns the connection to a new child. `_serve` says how the child replies."""
        local_end, child_end = socket.socketpair()
        with self._lock, child_end:
            if not self._parent or self._parent.poll() is not None:
                self._start_fork_server()
            socket.send_fds(self._control, [b"!"], [child_end.fileno()])
        connection = Connection(local_end.detach())
        connection.recv()  # This waits until the child is ready.
        return connection


if __name__ == "__main__":
    _run_fork_server(int(sys.argv[1]))
