"""Keeps small results and converted models on disk, so that each is made only once."""

import hashlib
import os
import pickle
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar, cast

from filelock import FileLock

from inference.models.errors import ModelError
from inference.models.sources.cache_index import NO_MODEL, Use, cache_root, hold, keep

Result = TypeVar("Result")
# Everything that is converted from a model's files goes in this subfolder. Raise the number whenever the same
# files would give a different result, so that no older conversion is used again.
CONVERTED = "converted-2"
RESULTS = "results"


def digest_of_sources(*patterns: str) -> str:
    """Hashes source files under `inference/`. A result that is cached under this digest is never stale."""
    files = [file for pattern in patterns for file in sorted(Path(__file__).parents[2].glob(pattern))]
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16]


def cached_result(kind: str, key: str, compute: Callable[[], Result]) -> Result:
    """Returns the result of `compute`, which is pickled on disk so that it runs once for each kind and key.

    If the cache is damaged or can't be written, the result is simply computed again.
    """
    hold(cache_root() / RESULTS, Use(NO_MODEL, "results"))
    file = cache_root() / RESULTS / kind / hashlib.sha256(key.encode(errors="surrogatepass")).hexdigest()[:32]
    with suppress(Exception):
        stored = cast(Result, pickle.loads(file.read_bytes()))
        with suppress(OSError):
            os.utime(file)  # A result is pruned once it has gone unused for long.
        return stored
    result = compute()
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        partial = file.with_suffix(f".{os.getpid()}")
        partial.write_bytes(pickle.dumps(result))
        partial.replace(file)
    return result


def _build_once(folder: Path, build: Callable[[Path], None]) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            partial = Path(f"{folder}.partial")
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            try:
                build(partial)
                partial.rename(folder)
            finally:
                shutil.rmtree(partial, ignore_errors=True)


def cached(name: str, build: Callable[[Path], None], use: Use | None = None) -> Path:
    """Returns the cache's folder `name`, calling `build` to fill it if it does not exist yet.

    The folder appears complete or not at all, even if other processes are building it too. It replaces the
    folder that had the same `use`.
    """
    folder = cache_root() / name
    if use:
        keep(use, name, folder)
    try:
        if not folder.exists():
            _build_once(folder, build)
    except OSError as error:
        raise ModelError(
            f"{folder} can't be made: {error.strerror or error}. XDG_CACHE_HOME moves it."
        ) from error
    return folder
