"""The prefix cache on disk, which outlives the stage.

Each KV block, and each saved recurrent state, is one file. The file's name is a digest of the engine's
identity and the block's key, which covers the `cache_salt` and all the tokens so far. The file holds a magic
string with the format's version, a CRC-32 of the name and the content, and then the content as the engine has
it in memory.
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
_MAGIC = b"TandemKV" + VERSION.to_bytes(4, "little")
_CRC_BYTES = 4
_HEADER_BYTES = len(_MAGIC) + _CRC_BYTES
_FILE_NAME = re.compile(r"[0-9a-f]{32}\.kv(\.\d+)?")  # A name ends in a process id while it is being written.
_MAX_QUEUED_BYTES = 2**28  # If a slow disk falls this far behind, further blocks are not saved.
_STATE_SUFFIX = b"state"  # turns a block's key into the key of the recurrent state after that block


def _private_folder(parent: Path) -> Path:
    """Creates and returns a folder that only this user can open.

    KV reveals the text that it came from, and whoever can write KV can change the model's answers.
    """
    folder = parent.expanduser() / "tandem-kv"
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
    """Saves and loads KV blocks and recurrent states, in a folder of at most `limit` bytes.

    The stage's own thread reads. A background thread does all the writing, and evicts the least recently
    used files.
    """

    def __init__(self, folder: Path, engine: Tuned, limit: int) -> None:
        self.folder = _private_folder(folder)
        self._engine = engine
        self._limit = limit
        self._engine_digest = hashlib.sha256(f"{VERSION} {engine.kv_identity}".encode()).digest()
        self.block_bytes = sum(buffer.nbytes for buffer in engine.block_memory(0))
        self._sizes: OrderedDict[str, int] = OrderedDict()  # by file name, least recently used first
        self._used_bytes = 0
        self._queued_bytes = 0
        self._lock = threading.Lock()  # protects `_queued_bytes`
        self._has_failed = False
        self._writer = ThreadPoolExecutor(1, "disk-cache")
        self._writer.submit(self._scan_folder)

    def _name(self, key: bytes) -> str:
        return f"{hashlib.blake2b(key, digest_size=16, key=self._engine_digest).hexdigest()}.kv"

    def _scan_folder(self) -> None:
        """Lists the files of earlier runs by their time of last use, and evicts any beyond the limit."""
        files = []
        for file in self.folder.iterdir():
            with suppress(OSError):
                if _FILE_NAME.fullmatch(file.name):
                    status = file.stat()
                    files.append((status.st_mtime_ns, file.name, status.st_size))
        self._sizes = OrderedDict((name, size) for _, name, size in sorted(files))
        self._used_bytes = sum(self._sizes.values())
        self._make_room(0)

    def _make_room(self, size: int) -> None:
        while self._sizes and self._used_bytes + size > self._limit:
            name, freed = self._sizes.popitem(last=False)
            self._used_bytes -= freed
            with suppress(OSError):
                (self.folder / name).unlink()

    def _write(self, name: str, content: bytes) -> None:
        """Writes one file atomically, on the background thread. Only the first failure is logged."""
        temporary = self.folder / f"{name}.{os.getpid()}"
        size = _HEADER_BYTES + len(content)
        try:
            self._used_bytes -= self._sizes.pop(name, 0)
            self._make_room(size)
            with open(temporary, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as stream:
                stream.writelines([_MAGIC, _checksum(name, content), content])
            temporary.replace(self.folder / name)
            self._sizes[name] = size
            self._used_bytes += size
        except OSError as error:
            if not self._has_failed:
                logger.warning("The prefix cache can't be written to %s: %s.", self.folder, error.strerror)
            self._has_failed = True
            with suppress(OSError):
                temporary.unlink()
        finally:
            with self._lock:
                self._queued_bytes -= len(content)

    def _save(self, key: bytes, buffers: Sequence[np.ndarray]) -> None:
        """Copies the buffers, and queues the copy for writing."""
        size = sum(buffer.nbytes for buffer in buffers)
        if size >= self._limit or self._queued_bytes > _MAX_QUEUED_BYTES or self.has(key):
            return
        with self._lock:
            self._queued_bytes += size
        self._writer.submit(self._write, self._name(key), b"".join(buffer.tobytes() for buffer in buffers))

    def _load(self, key: bytes, buffers: Sequence[np.ndarray]) -> bool:
        """Fills the buffers from the key's file, and returns whether it could.

        A damaged file is deleted, and the buffers are then left as they were.
        """
        file = self.folder / self._name(key)
        with suppress(OSError):
            data = file.read_bytes()
            content = memoryview(data)[_HEADER_BYTES:]
            fits = len(content) == sum(buffer.nbytes for buffer in buffers)
            if fits and data[:_HEADER_BYTES] == _MAGIC + _checksum(file.name, content):
                for buffer in buffers:
                    buffer.ravel()[:] = np.frombuffer(content[: buffer.nbytes], buffer.dtype)
                    content = content[buffer.nbytes :]
                return True
            file.unlink()
        return False

    def _touch(self, keys: Sequence[bytes]) -> None:
        now = time.time_ns()
        for order, key in enumerate(reversed(keys)):
            for name in (self._name(key + _STATE_SUFFIX), self._name(key)):
                if name in self._sizes:
                    self._sizes.move_to_end(name)
                    with suppress(OSError):
                        os.utime(self.folder / name, ns=(now, now + order))

    def has(self, key: bytes) -> bool:
        return (self.folder / self._name(key)).exists()

    def has_state(self, key: bytes) -> bool:
        return self.has(key + _STATE_SUFFIX)

    def save_block(self, key: bytes, block: int) -> None:
        self._save(key, self._engine.block_memory(block))

    def load_block(self, key: bytes, block: int) -> bool:
        return self._load(key, self._engine.block_memory(block))

    def save_state(self, key: bytes, slot: int) -> None:
        self._save(key + _STATE_SUFFIX, self._engine.state_memory(slot))

    def load_state(self, key: bytes, slot: int) -> bool:
        return self._load(key + _STATE_SUFFIX, self._engine.state_memory(slot))

    def note_use(self, keys: Sequence[bytes]) -> None:
        """Marks a sequence's blocks as recently used.

        The first block counts as the most recent, so that a prefix outlives its continuations.
        """
        self._writer.submit(self._touch, list(keys))

    def flush(self) -> None:
        """Waits until all that is queued has been written."""
        self._writer.submit(lambda: None).result()
