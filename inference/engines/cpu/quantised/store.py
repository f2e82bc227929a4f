"""A disk cache of packed weights, so that a later start only has to read them.

A file is named by a digest of everything that its bytes depend on, which includes the content of the model's
weights but not their path. It holds that digest, followed by those bytes, and appears whole or not at all.
"""

import hashlib
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from inference.models.sources.cache import digest_of_sources
from inference.models.sources.cache_index import Use, cache_root, keep

logger = logging.getLogger(__name__)
_LEAST_BYTES = 2**24  # smaller weights are packed in a moment, and are not cached
_FORMAT = digest_of_sources(
    "engines/cpu/quantised/layout.py", "engines/cpu/quantised/packing.py", "engines/cpu/quantised/dense.py",
    "engines/cpu/quantised/rounding.py", "engines/cpu/quantised/coarse.py", "models/gguf/blocks.py",
)  # fmt: skip


def _read(file: Path, key: bytes, buffers: Sequence[np.ndarray]) -> bool:
    """Reads the file into the buffers if it has this key and the right size. Returns whether it did."""
    with suppress(OSError), file.open("rb") as stream:
        if stream.read(len(key)) == key and file.stat().st_size == len(key) + sum(map(len, buffers)):
            return all(stream.readinto(buffer.data) == len(buffer) for buffer in buffers)
    return False


def _write(file: Path, key: bytes, buffers: Sequence[np.ndarray]) -> None:
    partial = file.with_suffix(".partial")
    try:
        with partial.open("wb") as stream:
            stream.writelines([key, *(buffer.data for buffer in buffers)])
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
    except OSError as error:
        logger.warning("The packed weights can't be kept in %s: %s.", file.parent, error.strerror)
        with suppress(OSError):
            partial.unlink()


def fill_once(
    use: Use, source: Callable[[], str], layout: str, buffers: Sequence[np.ndarray], fill: Callable[[], None]
) -> None:
    """Fills the buffers from the cache, or else by calling `fill`, and then caches them.

    `source` returns a digest of the model's weights, and `layout` names everything else that the result of
    `fill` depends on. If another process is filling the same file, this waits for it.
    """
    if sum(map(len, buffers)) < _LEAST_BYTES:
        return fill()
    origin = f"{_FORMAT} {source()}"
    key = hashlib.sha256(f"{origin} {layout}".encode()).digest()
    file = cache_root() / "weights" / key.hex()[:32]
    keep(use, origin, file)
    if _read(file, key, buffers):
        return None
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(file.with_suffix(".lock")).acquire()
    except OSError:  # the folder can't be written, so each start packs
        return fill()
    with lock:
        if not _read(file, key, buffers):
            fill()
            _write(file, key, buffers)
    return None
