"""Calls a function in a new Python process, so that the memory which it takes is given back afterwards.

multiprocessing would import the parent's main module in the child, and leave a process of its own behind.
"""

import atexit
import os
import pickle
import pkgutil
import subprocess
import sys
import threading
import traceback
from pathlib import Path
from typing import Any

_PACKAGE_ROOT = str(Path(__file__).parents[1])


class Call:
    """A call that is running in a child process. The child ends with its parent, however that ends."""

    def __init__(self, function: str, *arguments: Any) -> None:
        """`function` is `module:name`, so that the parent need not import it."""
        # With -P, a file in the current folder can't hide one of Tandem's packages.
        program = f"import sys; sys.path.insert(0, {_PACKAGE_ROOT!r}); import {__name__} as m; m.answer()"
        # In a session of its own, the child does not get the terminal's Ctrl-C.
        self._child = subprocess.Popen(
            [sys.executable, "-Pc", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        atexit.register(self._child.kill)
        assert self._child.stdin
        pickle.dump((function, arguments), self._child.stdin)
        self._child.stdin.flush()

    def result(self) -> Any:
        """Waits for the call. Raises what the function raised, or ChildProcessError if the child died."""
        with self._child as child:
            assert child.stdout
            outcome = child.stdout.read()
        if not outcome:
            raise ChildProcessError(
                f"A process that Tandem started has ended with status {child.returncode}."
            )
        result, error = pickle.loads(outcome)
        if error:
            raise error
        return result


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # This returns when the parent's end of the pipe closes.
    os._exit(1)


def answer() -> None:
    """The child's main function."""
    function, arguments = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with open(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # Whatever the function prints must stay out of the pipe.
        outcome: tuple[Any, Exception | None]
        try:
            outcome = pkgutil.resolve_name(function)(*arguments), None
        except Exception as error:
            error.add_note("".join(traceback.format_exception(error)))
            outcome = None, error
        pipe.write(pickle.dumps(outcome))
    os._exit(0)  # Tearing down torch or numba would take a second.
