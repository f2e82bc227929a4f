"""Has the kernels compiled into the disk cache by other processes, before a stage needs them.

The groups of kernels then compile at the same time, and beside the rest of a start. The compiler's memory
goes back to the system too. A kernel that no group covers is still compiled at its first call.
"""

import logging
import platform
import sys
from collections.abc import Iterable
from concurrent.futures import Future, wait
from contextlib import ExitStack
from pathlib import Path
from threading import Thread
from typing import NamedTuple

from filelock import FileLock

from inference.engines.memory import usable_cores
from inference.kernels.cache_keys import ENGINE_KERNELS, STAGE_KERNELS, keep_kernels
from inference.models.sources.cache_index import cache_root
from inference.progress import report
from inference.subprocesses import Call

logger = logging.getLogger(__name__)
QUANTISED = "quantised"
_POLL_S = 0.2


class Group(NamedTuple):
    """The kernels of the verifier, those of the drafter, or one variant of the tuned engine's."""

    kind: str
    weights: str = ""  # QUANTISED, or the type of a CpuEngine's packed weights
    int8_kv: bool = False
    has_rare_steps: bool = False

    @property
    def marker(self) -> Path:
        """The file whose presence says that the group has been compiled."""
        folder = ENGINE_KERNELS if self.kind == "engine" else STAGE_KERNELS
        name = "-".join(map(str, (*self, platform.machine(), sys.implementation.cache_tag)))
        return cache_root() / folder / f"{name}.compiled"


VERIFIER, DRAFTER = Group("verifier"), Group("drafter")
_started: dict[Group, Future[None]] = {}
_ready: set[Group] = set()  # This process has waited for these already.


def _compile(groups: list[Group], finished: Future[None]) -> None:
    """Compiles the groups in one child, once any other process that is compiling them has finished."""
    try:
        with ExitStack() as locks:
            for group in sorted(groups):
                locks.enter_context(FileLock(group.marker.with_suffix(".lock")))
            if missing := [group for group in groups if not group.marker.exists()]:
                Call("inference.warm_up:compile_groups", missing).result()
    except Exception as error:
        logger.info("The kernels were not compiled ahead, so each stage compiles its own: %s", error)
    finally:
        finished.set_result(None)


def start(groups: Iterable[Group]) -> None:
    """Begins to compile those of the groups that the cache lacks."""
    keep_kernels()
    missing = [group for group in dict.fromkeys(groups) if not (group in _started or group.marker.exists())]
    batches = [[group] for group in missing]
    # Groups of a sort call the same kernels, so with few cores it pays to let one process compile them.
    if usable_cores() <= 2:
        engines = [group for group in missing if group.kind == "engine"]
        batches = [engines, [group for group in missing if group not in engines]]
    for batch in filter(None, batches):
        finished = Future[None]()
        _started.update(dict.fromkeys(batch, finished))
        Thread(target=_compile, args=(batch, finished), daemon=True).start()


def wait_for(group: Group) -> None:
    """Returns once a group is in the cache, or has turned out not to fit there."""
    if group in _ready:
        return
    start([group])
    while not group.marker.exists() and group in _started and wait([_started[group]], _POLL_S).not_done:
        done = sum(started.marker.exists() for started in list(_started))
        report(f"Compiling kernels, once. Groups done: {done} of {len(_started)}")
    _ready.add(group)
