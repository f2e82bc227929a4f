"""Kills what is left of a private Ray cluster, and removes its folder: python cleanup.py FOLDER

Ray's main processes end with the process that started them, but its agents can live on. This script finds
them by an environment variable that they inherited, because a process id that was noted earlier may belong
to another program by now.
"""

import shutil
import sys
from contextlib import suppress

import psutil

OWNER_VARIABLE = "RAY_STARTED_BY_TANDEM"  # Its value is the folder's path, which no other cluster has.
_EXIT_S = 2.0


def _processes(folder: str) -> list[psutil.Process]:
    return [
        process
        for process in psutil.process_iter(["environ"])
        if (process.info["environ"] or {}).get(OWNER_VARIABLE) == folder
    ]


def clean_up(folder: str) -> None:
    # A process may start a child just before it is killed, so the search is repeated.
    for _ in range(3):
        processes = _processes(folder)
        for process in processes:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(processes, _EXIT_S)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    clean_up(sys.argv[1])
