"""Keeps a model's packed weights on disk, so that a later start only reads them.

A file is a digest of all that its bytes depend on, and then those bytes. It appears whole or not at all, and
a model has one for each use, so a changed model or release replaces the old one.
"""

import hashlib
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from inference.models.sources.cache import cache_root, digest_of_sources

logger = logging.getLogger(__name__)
_LEAST_BYTES = 2**24  # less is packed in a moment
_FORMAT = digest_of_sources(
    "engines/cpu/quantised/layout.py", "engines/cpu/quantised/packing.py", "engines/cpu/quantised/dense.py",
    "engines/cpu/quantised/rounding.py", "engines/cpu/quantised/coarse.py", "models/gguf/blocks.py",
)  # fmt: skip


def _read(file: Path, key: bytes, memories: Sequence[np.ndarray]) -> bool:
    with suppress(OSError), file.open("rb") as stream:
        if stream.read(len(key)) == key and file.stat().st_size == len(key) + sum(map(len, memories)):
            return all(stream.readinto(memory.data) == len(memory) for memory in memories)
    return False


def _write(file: Path, key: bytes, memories: Sequence[np.ndarray]) -> None:
    partial = file.with_suffix(".partial")
    try:
        with partial.open("wb") as stream:
            stream.writelines([key, *(memory.data for memory in memories)])
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
    except OSError as error:
        logger.warning("The packed weights can't be kept in %s: %s.", file.parent, error.strerror)
        with suppress(OSError):
            partial.unlink()


def fill_once(use: str, content: str, memories: Sequence[np.ndarray], fill: Callable[[], None]) -> None:
    """`use` names the file, and `content` is all else that `fill` goes by. A second server waits."""
    if sum(map(len, memories)) < _LEAST_BYTES:
        return fill()
    file = cache_root() / "packed" / hashlib.sha256(use.encode()).hexdigest()[:16]
    key = hashlib.sha256(f"{_FORMAT} {content}".encode()).digest()
    if _read(file, key, memories):
        return None
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(file.with_suffix(".lock")).acquire()
    except OSError:  # the folder can't be written, so each start packs
        return fill()
    with lock:
        if not _read(file, key, memories):
            fill()
            _write(file, key, memories)
    return None
