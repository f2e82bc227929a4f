"""Records which model each part of the cache belongs to, and which parts a running process needs.

A *record* is a JSON file that names the paths which were made for one use, and the source that they were made
from. A new source, such as another commit of the model, takes the record over, and the old paths are then
pruned. Several records may name one path.

A process holds a shared lock on each path that it uses, until it exits. A path is removed only under the
exclusive lock. These are POSIX locks on single bytes of one file, so they take one descriptor in all.
"""

import fcntl
import hashlib
import os
import shutil
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

Purpose = Literal["download", "weights", "converted", "guest", "prefix-cache", "kernels", "results"]
NO_MODEL = ""


def cache_root() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tandem"


class Use(NamedTuple):
    """What some paths are for."""

    model: str
    purpose: Purpose
    part: str = ""  # This tells apart a model's uses whose sources change independently.


class Record(msgspec.Struct, frozen=True):
    """The content of one file of the index. A path inside the cache is relative to the cache's root."""

    use: Use
    source: str
    paths: list[str]
    replaced: list[str] = []  # These came from earlier sources, and have yet to be pruned.
    version: int = 1

    @property
    def file(self) -> Path:
        """The record's own file, whose modification time is that of its last use."""
        return _record_file(self.use)


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()


def _record_file(use: Use) -> Path:
    return cache_root() / "index" / f"{_digest(tuple(use))[:32]}.json"


def _stored_name(path: Path) -> str:
    return str(path.relative_to(cache_root()) if path.is_relative_to(cache_root()) else path)


def _read(file: Path) -> Record | None:
    with suppress(OSError, msgspec.MsgspecError):
        return msgspec.json.decode(file.read_bytes(), type=Record)
    return None


def records() -> list[Record]:
    return list(filter(None, map(_read, sorted(cache_root().glob("index/*.json")))))


@cache
def _lock_file(root: Path) -> int:
    """Opens the file of locks. It is never closed, because closing it would drop all of them."""
    (root / "index").mkdir(parents=True, exist_ok=True)
    return os.open(root / "index/locks", os.O_RDWR | os.O_CREAT, 0o666)


def _lock(path: Path, operation: int) -> None:
    offset = int(_digest(_stored_name(path))[:12], 16)
    fcntl.lockf(_lock_file(cache_root()), operation, 1, offset)


# A POSIX lock does not exclude its own process, so that keeps track of its locks too.
_held: dict[Path, Use] = {}
_this_process = threading.RLock()


def hold(path: Path, use: Use) -> None:
    """Keeps a path from being removed while this process lives."""
    with _this_process, suppress(OSError):  # Nothing can be removed from a cache that can't be written.
        if path not in _held:
            _held[path] = use
            _lock(path, fcntl.LOCK_SH)


@contextmanager
def claimed(path: Path) -> Iterator[bool]:
    """Yields whether no process uses the path. If none does, none can begin to until the block ends."""
    with _this_process:
        try:
            is_free = path not in _held
            if is_free:
                _lock(path, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            is_free = False
        try:
            yield is_free
        finally:
            if is_free:
                _lock(path, fcntl.LOCK_UN)


def delete(path: Path) -> None:
    """Deletes a file or a folder, with whatever an interrupted attempt to make it has left."""
    partial = Path(f"{path}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path.rename(partial))  # Under this name, half of a folder is never taken for whole.
    for file in (path, partial, Path(f"{path}.lock")):
        file.unlink(missing_ok=True)


def delete_unused(paths: Iterable[Path]) -> None:
    """Deletes those of the paths that no record names and no process uses."""
    for path in paths:
        with suppress(OSError), claimed(path) as is_free:
            if is_free and not any(_stored_name(path) in record.paths for record in records()):
                delete(path)


def keep(use: Use, source: str, *paths: Path) -> None:
    """Holds paths, and records that they are made from `source`. Call it before making or reading them.

    Whatever this use had from another source is deleted now, or else by a later `prune` if it is in use.
    """
    with _this_process:
        if all(_held.get(path) == use for path in paths):
            return
        for path in paths:
            hold(path, use)
        file = _record_file(use)
        names = {_stored_name(path) for path in paths}
        earlier = _read(file) or Record(use, source, [])
        if earlier.source == source:
            names.update(earlier.paths)
        dropped = {*earlier.paths, *earlier.replaced} - names
        replaced = sorted(name for name in dropped if (cache_root() / name).exists())
        with suppress(OSError, UnicodeError):
            partial = file.with_suffix(f".{os.getpid()}")
            partial.write_bytes(msgspec.json.encode(Record(use, source, sorted(names), replaced)))
            partial.replace(file)
        delete_unused(cache_root() / name for name in replaced)


def model_at(path: Path) -> str:
    """Returns the name of the model whose files this process has at a path. A local model's is its path."""
    with _this_process:
        for folder, use in _held.items():
            if use.purpose in ("download", "guest") and (
                path.is_relative_to(folder) or path.is_relative_to(folder.resolve())
            ):
                return use.model
    return str(path)
