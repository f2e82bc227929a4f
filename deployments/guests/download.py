"""A guest's copies of the server's files. Each is kept under its digest, and fetched once."""

import hashlib
import shutil
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

from deployments.link import frame
from deployments.tls import Channel
from inference.models import ModelError
from inference.models.sources.cache import cache_root
from protocol.guests import Fetch, File

_CHUNK_BYTES, _MB = 2**18, 2**20


def path_of(file: File) -> Path:
    return cache_root() / "guest/files" / file.digest


def _partial(file: File) -> Path:
    return path_of(file).with_suffix(".partial")


def bytes_at_hand(file: File) -> int:
    return next((path.stat().st_size for path in (path_of(file), _partial(file)) if path.exists()), 0)


def is_whole(file: File) -> bool:
    return path_of(file).exists() and path_of(file).stat().st_size == file.size


def _append(channel: Channel, file: File, advance: Callable[[int], None]) -> None:
    with _partial(file).open("ab", buffering=0) as stream:
        free, left = shutil.disk_usage(_partial(file)).free, file.size - stream.tell()
        if left > free:
            raise ModelError(
                f"The draft needs {left / _MB:,.0f} MB more in {cache_root()}, which has {free / _MB:,.0f}."
            )
        channel.write(frame(Fetch(file.digest, stream.tell())))
        while stream.tell() < file.size:
            if not (chunk := channel.read(min(file.size - stream.tell(), _CHUNK_BYTES))):
                raise ConnectionResetError("The download was cut off.")
            try:
                advance(stream.write(chunk))
            except OSError as error:
                raise ModelError(f"Can't write in {cache_root()}: {error.strerror}.") from None


def fetch(channel: Channel, file: File, advance: Callable[[int], None]) -> None:
    """Goes on from wherever an earlier try stopped. `advance` is told of each further count of bytes."""
    path_of(file).parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path_of(file).with_suffix(".lock")):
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
