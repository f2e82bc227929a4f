"""The prefix cache on disk, where it outlives the stage.

Each block of KV, and each saved recurrent state, is one file. Its name is a digest of the engine's identity
and the block's key, which stands for the `cache_salt` and all the tokens so far. It holds a mark with the
format's version, a CRC-32 of its name and its content, and that content as the engine has it in memory.
"""

import hashlib
import logging
import os
import re
import stat
import threading
import time
import zlib
from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np

from inference.engines.interface import Tuned
from inference.models.errors import ModelError

logger = logging.getLogger(__name__)
VERSION = 1
_MARK, _CRC_BYTES = b"TandemKV" + VERSION.to_bytes(4, "little"), 4
_OURS = re.compile(r"[0-9a-f]{32}\.kv(\.\d+)?")  # with a process's number while it is being written
_MOST_WAITING = 2**28  # bytes. What a slow disk can't keep up with is left out
_STATE = b"state"


def _private_folder(given: Path) -> Path:
    """KV gives away the text that it came from, and whoever can write it can change the answers."""
    folder = given.expanduser() / "tandem-kv"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.geteuid():
            raise ModelError(f"prefix_cache_dir: {folder} is not a folder of this user's own.")
        folder.chmod(0o700)
    except OSError as error:
        raise ModelError(f"prefix_cache_dir: {folder} can't be used: {error.strerror}.") from None
    return folder


def _checksum(name: str, content: bytes | memoryview) -> bytes:
    return zlib.crc32(content, zlib.crc32(name.encode())).to_bytes(_CRC_BYTES, "little")


class DiskCache:
    """The stage's thread reads. Another does all the writing, and keeps the folder within its limit."""

    def __init__(self, folder: Path, engine: Tuned, limit: int) -> None:
        self._folder, self._engine, self._limit = _private_folder(folder), engine, limit
        self._secret = hashlib.sha256(f"{VERSION} {engine.kv_identity}".encode()).digest()
        self.block_bytes = sum(memory.nbytes for memory in engine.block_memory(0))
        self._sizes: OrderedDict[str, int] = OrderedDict()  # least recently used first
        self._used = self._waiting = 0
        self._lock, self._has_failed = threading.Lock(), False
        self._writer = ThreadPoolExecutor(1, "archive")
        self._writer.submit(self._take_stock)

    def _name(self, key: bytes) -> str:
        return f"{hashlib.blake2b(key, digest_size=16, key=self._secret).hexdigest()}.kv"

    def _take_stock(self) -> None:
        found = []
        for file in self._folder.iterdir():
            with suppress(OSError):
                if _OURS.fullmatch(file.name):
                    found.append(((status := file.stat()).st_mtime_ns, file.name, status.st_size))
        self._sizes = OrderedDict((name, size) for _, name, size in sorted(found))
        self._used = sum(self._sizes.values())
        self._make_room(0)

    def _make_room(self, size: int) -> None:
        while self._sizes and self._used + size > self._limit:
            name, freed = self._sizes.popitem(last=False)
            self._used -= freed
            with suppress(OSError):
                (self._folder / name).unlink()

    def _write(self, name: str, content: bytes) -> None:
        partial, size = self._folder / f"{name}.{os.getpid()}", len(_MARK) + _CRC_BYTES + len(content)
        try:
            self._used -= self._sizes.pop(name, 0)
            self._make_room(size)
            with open(partial, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as stream:
                stream.writelines([_MARK, _checksum(name, content), content])
            partial.replace(self._folder / name)
            self._sizes[name] = size
            self._used += size
        except OSError as error:
            if not self._has_failed:
                logger.warning("The prefix cache can't be written to %s: %s.", self._folder, error.strerror)
            self._has_failed = True
            with suppress(OSError):
                partial.unlink()
        finally:
            with self._lock:
                self._waiting -= len(content)

    def _save(self, key: bytes, memories: Sequence[np.ndarray]) -> None:
        size = sum(memory.nbytes for memory in memories)
        if size >= self._limit or self._waiting > _MOST_WAITING or self.has(key):
            return
        with self._lock:
            self._waiting += size
        self._writer.submit(self._write, self._name(key), b"".join(memory.tobytes() for memory in memories))

    def _load(self, key: bytes, memories: Sequence[np.ndarray]) -> bool:
        """Nothing is written to them unless the file is sound. One that is not is deleted."""
        file, start = self._folder / self._name(key), len(_MARK) + _CRC_BYTES
        with suppress(OSError):
            whole = file.read_bytes()
            content = memoryview(whole)[start:]
            fits = len(content) == sum(memory.nbytes for memory in memories)
            if fits and whole[:start] == _MARK + _checksum(file.name, content):
                for memory in memories:
                    memory.ravel()[:] = np.frombuffer(content[: memory.nbytes], memory.dtype)
                    content = content[memory.nbytes :]
                return True
            file.unlink()
        return False

    def _touch(self, keys: Sequence[bytes]) -> None:
        now = time.time_ns()
        for order, key in enumerate(reversed(keys)):
            for name in filter(self._sizes.__contains__, map(self._name, (key + _STATE, key))):
                self._sizes.move_to_end(name)
                with suppress(OSError):
                    os.utime(self._folder / name, ns=(now, now + order))

    def has(self, key: bytes) -> bool:
        return (self._folder / self._name(key)).exists()

    def has_state(self, key: bytes) -> bool:
        return self.has(key + _STATE)

    def save_block(self, key: bytes, block: int) -> None:
        self._save(key, self._engine.block_memory(block))

    def load_block(self, key: bytes, block: int) -> bool:
        return self._load(key, self._engine.block_memory(block))

    def save_state(self, key: bytes, slot: int) -> None:
        self._save(key + _STATE, self._engine.state_memory(slot))

    def load_state(self, key: bytes, slot: int) -> bool:
        return self._load(key + _STATE, self._engine.state_memory(slot))

    def note_use(self, keys: Sequence[bytes]) -> None:
        """Of a sequence's blocks. The first counts as the latest, so that a prefix outlives its
        continuations.
        """
        self._writer.submit(self._touch, list(keys))

    def flush(self) -> None:
        self._writer.submit(lambda: None).result()
