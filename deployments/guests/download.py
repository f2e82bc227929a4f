"""A guest's copies of the server's files. Each is kept under its digest, and fetched once."""

import errno
import hashlib
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock
from rich import filesize

from deployments.link import frame
from deployments.tls import Channel
from inference.models.errors import ModelError
from inference.models.sources.cache import cache_root
from protocol.guests import Fetch, File

_CHUNK_BYTES = 2**18
_DISK_ERRORS = (
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EFBIG,
    errno.EROFS,
    errno.EACCES,
    errno.EPERM,
    errno.ENOTDIR,
    errno.ENOENT,
    errno.EEXIST,
    errno.EIO,
)


def path_of(file: File) -> Path:
    return cache_root() / "guest/files" / file.digest


def _partial(file: File) -> Path:
    return path_of(file).with_suffix(".partial")


def bytes_at_hand(file: File) -> int:
    return next((path.stat().st_size for path in (path_of(file), _partial(file)) if path.exists()), 0)


def is_whole(file: File) -> bool:
    return path_of(file).exists() and path_of(file).stat().st_size == file.size


def _receive(channel: Channel, size: int) -> bytes:
    if not (chunk := channel.read(min(size, _CHUNK_BYTES))):
        raise ConnectionResetError("The download was cut off.")
    return chunk


@contextmanager
def _on_disk() -> Iterator[None]:
    """Tells a fault of the disk from one of the link, which is also an OSError and is retried."""
    try:
        yield
    except OSError as error:
        if error.errno not in _DISK_ERRORS:
            raise
        raise ModelError(
            f"The draft can't be kept in {cache_root()}: {error.strerror}. XDG_CACHE_HOME moves that folder."
        ) from None


def missing_files(files: list[File]) -> list[File]:
    """Returns those that are yet to be fetched, once it is sure that there is room for them all."""
    with _on_disk():
        if not (missing := [file for file in files if not is_whole(file)]):
            return []
        (folder := path_of(missing[0]).parent).mkdir(parents=True, exist_ok=True)
        needed = sum(file.size - bytes_at_hand(file) for file in missing)
        if needed > (free := shutil.disk_usage(folder).free):
            raise ModelError(
                f"The draft needs {filesize.decimal(needed)} in {cache_root()}, and the disk has "
                f"{filesize.decimal(free)} free. Make room, or move that folder with XDG_CACHE_HOME."
            )
        return missing


def _append(channel: Channel, file: File, advance: Callable[[int], None]) -> None:
    with _partial(file).open("ab") as stream:
        channel.write(frame(Fetch(file.digest, stream.tell())))
        while stream.tell() < file.size:
            advance(stream.write(_receive(channel, file.size - stream.tell())))


def fetch(channel: Channel, file: File, advance: Callable[[int], None]) -> None:
    """Goes on from wherever an earlier try stopped. `advance` is told of each further count of bytes."""
    with _on_disk(), FileLock(path_of(file).with_suffix(".lock")):
        while not is_whole(file):
            was_resumed = _partial(file).exists()
            _append(channel, file, advance)
            with _partial(file).open("rb") as stream:
                is_right = hashlib.file_digest(stream, "sha256").hexdigest() == file.digest
            if is_right:
                _partial(file).replace(path_of(file))
                continue
            _partial(file).unlink()
            if not was_resumed:
                raise ModelError(
                    "A file of the draft has changed since the server started. Restart the server."
                )
