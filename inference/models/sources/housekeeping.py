"""Lists what Tandem has on disk, prunes what has become useless, and removes what the user names."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from inference.models.sources.cache import CONVERTED, RESULTS
from inference.models.sources.cache_index import (
    NO_MODEL,
    Purpose,
    cache_root,
    claimed,
    delete,
    delete_unused,
    records,
)

# In these folders, whatever no record names was made by other code, and will never be read again.
_STRICT_FOLDERS = ("kernels", "weights")
# In these, it may be a release's own work from before there was an index, which is still good.
_LENIENT_FOLDERS: dict[str, Purpose] = {CONVERTED: "converted", "guest": "guest", "guest/files": "guest"}
_EARLIER_RELEASES_FOLDERS = (
    "packed", "converted", "converted-1", "parcels", "calibrations", "pairs", "templates", "looks",
    "vocabularies", "model-summaries", "hub-files", "file-times", "pieces",
)  # fmt: skip
_UNUSED_RESULT_S = 30 * 24 * 3600


class Entry(NamedTuple):
    """All that is on disk for one model and one purpose."""

    model: str
    purpose: Purpose
    paths: list[Path]
    bytes: int
    last_used: float  # a Unix time
    in_use: bool


def _children(folder: str) -> Iterator[Path]:
    """Yields what is in one of the cache's folders, except for locks and unfinished work."""
    return (path for path in (cache_root() / folder).glob("*") if path.suffix not in (".lock", ".partial"))


def _size(path: Path) -> int:
    """Returns the bytes of a file, or of a folder's files. A link counts as nothing."""
    total = 0
    for file in (path, *path.rglob("*")):
        with suppress(OSError):  # A server may have just replaced it.
            total += file.stat().st_size if file.is_file() and not file.is_symlink() else 0
    return total


def _is_in_use(path: Path) -> bool:
    with suppress(OSError), claimed(path) as is_free:
        return not is_free
    return False


def _uses() -> Iterator[tuple[str, Purpose, Path, float]]:
    """Yields each path with its model, its purpose and the time of its last use."""
    root = cache_root()
    named = {root / folder for folder in _LENIENT_FOLDERS}
    for record in records():
        paths = [root / name for name in (*record.paths, *record.replaced)]
        named.update(paths)
        for path in filter(Path.exists, paths):
            yield record.use.model, record.use.purpose, path, record.file.stat().st_mtime
    others: dict[str, Purpose] = _LENIENT_FOLDERS | {"kernels": "kernels", "weights": "weights"}
    for folder, purpose in others.items():
        for path in set(_children(folder)) - named:
            yield NO_MODEL, purpose, path, path.lstat().st_mtime
    for name in _EARLIER_RELEASES_FOLDERS:
        if (path := root / name).exists():
            yield NO_MODEL, "weights" if name == "packed" else "results", path, path.stat().st_mtime
    if results := [file.stat().st_mtime for file in root.glob(f"{RESULTS}/*/*")]:
        yield NO_MODEL, "results", root / RESULTS, max(results)


def entries() -> list[Entry]:
    """Lists the cache by model and purpose. What belongs to no known model comes last."""
    groups: dict[tuple[str, Purpose], dict[Path, float]] = defaultdict(dict)
    for model, purpose, path, used_at in _uses():
        times = groups[model, purpose]
        times[path] = max(used_at, times.get(path, 0))
    listed = [
        Entry(
            model,
            purpose,
            sorted(times),
            total_bytes(times),
            max(times.values()),
            any(map(_is_in_use, times)),
        )
        for (model, purpose), times in groups.items()
    ]
    return sorted(listed, key=lambda entry: (entry.model == NO_MODEL, entry.model, -entry.bytes))


def total_bytes(paths: Iterable[Path]) -> int:
    """Returns the size of these paths. One that two models share counts once."""
    return sum(map(_size, set(paths)))


def remove(entry: Entry) -> None:
    """Removes an entry, except for any path that is in use or that another model shares."""
    for record in records():
        if record.use[:2] == (entry.model, entry.purpose):
            record.file.unlink()
    delete_unused(entry.paths)


def prune() -> None:
    """Deletes what a new release or a changed model has made useless, unless a process still uses it."""
    root = cache_root()
    with suppress(OSError):
        # Without its suffix, the name of a lock or of unfinished work is that of the path which it is for.
        unnamed = [path.with_suffix("") for folder in _STRICT_FOLDERS for path in (root / folder).glob("*")]
        unnamed += filter(Path.exists, (root / name for name in _EARLIER_RELEASES_FOLDERS))
        for record in records():
            paths = [root / name for name in (*record.paths, *record.replaced)]
            unnamed += filter(Path.exists, paths[len(record.paths) :])
            if not any(path.exists() or _is_in_use(path) for path in paths):
                record.file.unlink()
        delete_unused(unnamed)
        with claimed(root / RESULTS) as is_free:
            for file in root.glob(f"{RESULTS}/*/*") if is_free else ():
                if file.stat().st_mtime < time.time() - _UNUSED_RESULT_S:
                    delete(file)
