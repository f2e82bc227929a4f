"""Ends what is left of a private Ray, and removes its folder: python cleanup.py FOLDER

Ray's own processes end with the one that started them, but its agents can hang on. They are known by a
variable that they inherited. Process ids that were noted earlier may be other programs' by now.
"""

import shutil
import sys
from contextlib import suppress

import psutil

OWNER = "RAY_STARTED_BY_TANDEM"  # holds the folder's path, which no other cluster has
_EXIT_S = 2.0


def _processes(folder: str) -> list[psutil.Process]:
    everything = psutil.process_iter(["environ"])
    return [process for process in everything if (process.info["environ"] or {}).get(OWNER) == folder]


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
