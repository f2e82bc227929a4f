"""Downloads the draft model's files to a guest. Each file is cached under its digest, and fetched once."""

import errno
import hashlib
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock
from rich import filesize

from deployments.framing import frame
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
    """Returns where the complete file is kept."""
    return cache_root() / "guest/files" / file.digest


def _partial_path(file: File) -> Path:
    return path_of(file).with_suffix(".partial")


def downloaded_bytes(file: File) -> int:
    """Returns how much of the file is already on disk."""
    for path in (path_of(file), _partial_path(file)):
        if path.exists():
            return path.stat().st_size
    return 0


def _is_complete(file: File) -> bool:
    return path_of(file).exists() and path_of(file).stat().st_size == file.size


@contextmanager
def _reporting_disk_errors() -> Iterator[None]:
    """Turns an error of the disk into a ModelError. Any other OSError is the link's, and is retried."""
    try:
        yield
    except OSError as error:
        if error.errno not in _DISK_ERRORS:
            raise
        raise ModelError(
            f"The draft can't be kept in {cache_root()}: {error.strerror}. XDG_CACHE_HOME moves that folder."
        ) from None


def missing_files(files: list[File]) -> list[File]:
    """Returns the files that have yet to be fetched. Raises ModelError if the disk can't hold them all."""
    with _reporting_disk_errors():
        missing = [file for file in files if not _is_complete(file)]
        if not missing:
            return []
        folder = path_of(missing[0]).parent
        folder.mkdir(parents=True, exist_ok=True)
        needed = sum(file.size - downloaded_bytes(file) for file in missing)
        free = shutil.disk_usage(folder).free
        if needed > free:
            raise ModelError(
                f"The draft needs {filesize.decimal(needed)} in {cache_root()}, and the disk has "
                f"{filesize.decimal(free)} free. Make room, or move that folder with XDG_CACHE_HOME."
            )
        return missing


def _download_remainder(channel: Channel, file: File, advance: Callable[[int], None]) -> None:
    """Asks for the bytes that the partial file lacks, and appends them. They arrive without framing."""
    with _partial_path(file).open("ab") as stream:
        channel.write(frame(Fetch(file.digest, stream.tell())))
        while stream.tell() < file.size:
            chunk = channel.read(min(file.size - stream.tell(), _CHUNK_BYTES))
            if not chunk:
                raise ConnectionResetError("The download was cut off.")
            stream.write(chunk)
            advance(len(chunk))


def fetch(channel: Channel, file: File, advance: Callable[[int], None]) -> None:
    """Downloads a file, resuming any earlier attempt. `advance` is called with the size of each chunk.

    If a resumed file has the wrong digest, it is fetched again from the start. If a file that was fetched
    from the start has the wrong digest, ModelError is raised.
    """
    partial_path = _partial_path(file)
    with _reporting_disk_errors(), FileLock(path_of(file).with_suffix(".lock")):
        while not _is_complete(file):
            was_resumed = partial_path.exists()
            _download_remainder(channel, file, advance)
            with partial_path.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
            if digest == file.digest:
                partial_path.replace(path_of(file))
                continue
            partial_path.unlink()
            if not was_resumed:
                raise ModelError(
                    "A file of the draft has changed since the server started. Restart the server."
                )
