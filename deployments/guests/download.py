"""Downloads a draft's files, or the pieces of some layers. Each is fetched once, and kept by its digest."""

import errno
import hashlib
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TypeVar

from filelock import FileLock
from rich import filesize

from inference.models.errors import ModelError
from inference.models.sources.cache_index import Use, cache_root, keep
from protocol.guests import File
from protocol.layers import Piece

Download = TypeVar("Download", File, Piece)
# Takes the bytes that are here and the total. Its context gives a function that takes each chunk's size.
Progress = Callable[[int, int], AbstractContextManager[Callable[[int], None]]]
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


def path_of(file: File | Piece) -> Path:
    """Returns where the complete file is kept."""
    return cache_root() / "guest/files" / file.digest


def keep_file(model: str, part: str, file: File | Piece) -> None:
    """Records a file as this part of a model, in place of the file that the model had there before."""
    keep(Use(model, "guest", part), file.digest, path_of(file))


def _partial_path(file: File | Piece) -> Path:
    return path_of(file).with_suffix(".partial")


def _downloaded_bytes(file: File | Piece) -> int:
    """Returns how much of the file is already on disk."""
    for path in (path_of(file), _partial_path(file)):
        if path.exists():
            return path.stat().st_size
    return 0


def _is_complete(file: File | Piece) -> bool:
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
            f"The model can't be kept in {cache_root()}: {error.strerror}. XDG_CACHE_HOME moves that folder."
        ) from None


def _missing_files(files: Sequence[Download]) -> list[Download]:
    """Returns the files that have yet to be fetched. Raises ModelError if the disk can't hold them all."""
    with _reporting_disk_errors():
        missing = [file for file in files if not _is_complete(file)]
        if not missing:
            return []
        folder = path_of(missing[0]).parent
        folder.mkdir(parents=True, exist_ok=True)
        needed = sum(file.size - _downloaded_bytes(file) for file in missing)
        free = shutil.disk_usage(folder).free
        if needed > free:
            raise ModelError(
                f"The model needs {filesize.decimal(needed)} in {cache_root()}, and the disk has "
                f"{filesize.decimal(free)} free. Make room, or move that folder with XDG_CACHE_HOME."
            )
        return missing


def _fetch(
    file: Download, read: Callable[[Download, int], Iterator[bytes]], advance: Callable[[int], None]
) -> None:
    """Downloads a file, resuming any earlier attempt. `advance` is called with the size of each chunk.

    If a resumed file has the wrong digest, it is fetched again from the start. If a file that was fetched
    from the start has the wrong digest, ModelError is raised.
    """
    partial_path = _partial_path(file)
    with _reporting_disk_errors(), FileLock(path_of(file).with_suffix(".lock")):
        while not _is_complete(file):
            was_resumed = partial_path.exists()
            with partial_path.open("ab") as appending:
                for chunk in read(file, appending.tell()):
                    appending.write(chunk)
                    advance(len(chunk))
            with partial_path.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
            if digest == file.digest:
                partial_path.replace(path_of(file))
                continue
            partial_path.unlink()
            if not was_resumed:
                raise ModelError(
                    "A file of the model has changed since the server started. Restart the server."
                )


def download_all(
    files: Sequence[Download], read: Callable[[Download, int], Iterator[bytes]], progress: Progress
) -> None:
    """Fetches the missing files. `read(file, offset)` yields a file's bytes from that offset on."""
    if missing := _missing_files(files):
        with progress(sum(map(_downloaded_bytes, missing)), sum(file.size for file in missing)) as advance:
            for file in missing:
                _fetch(file, read, advance)
