"""Fetches files into Hugging Face's own cache, where other programs find them too.

The hub's library starts a file afresh after any failure. Here it goes on from where it stopped.
"""

import errno
import hashlib
import os
import shutil
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, TypeVar

import huggingface_hub as hub
from filelock import FileLock
from huggingface_hub.file_download import repo_folder_name
from huggingface_hub.utils import build_hf_headers  # type: ignore[attr-defined]

from inference.models import ModelError
from inference.progress import report

Result = TypeVar("Result")
TIMEOUT_S = 30
PARTIAL_CONTENT, TOO_MANY_REQUESTS = 206, 429
_PASSING = (408, TOO_MANY_REQUESTS, 500, 502, 503, 504)
_TRIES, _FIRST_PAUSE_S, _LONGEST_PAUSE_S = 4, 0.5, 10.0
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_SHA_256_DIGITS, _MB = 64, 2**20


class Entry(NamedTuple):
    size: int
    blob: str  # its name in the cache. For a large file that is its SHA-256


def status_of(error: BaseException) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def with_retries(
    ask: Callable[[], Result], is_passing: Callable[[Exception], bool] = lambda _: False
) -> Result:
    """Waits as long as the hub asks to, within reason."""
    for tried in count(1):
        try:
            return ask()
        except Exception as error:
            if tried == _TRIES or not (status_of(error) in _PASSING or is_passing(error)):
                raise
            asked = getattr(getattr(error, "response", None), "headers", {}).get("Retry-After", "")
            pause_s = int(asked) if asked.isdecimal() else _FIRST_PAUSE_S * 2 ** (tried - 1)
            time.sleep(min(pause_s, _LONGEST_PAUSE_S))
    raise AssertionError


def stream(repository: str, commit: str, file: str, first: int = 0, last: int | None = None) -> Any:
    headers = build_hf_headers() | {"Accept-Encoding": "identity"}
    if first or last is not None:
        headers["Range"] = f"bytes={first}-{'' if last is None else last}"
    url = hub.hf_hub_url(repository, file, revision=commit)
    return hub.get_session().stream("GET", url, headers=headers, follow_redirects=True, timeout=TIMEOUT_S)


def _share(done: int, entry: Entry) -> str:
    return f"{done / _MB:,.0f} of {entry.size / _MB:,.0f} MB"


def _inside(folder: Path, name: str) -> Path:
    if PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts:
        raise ModelError(f"The hub names a file {name!r}, which would lie outside its cache.")
    return folder / name


class Repository:
    def __init__(self, name: str) -> None:
        self.name = name
        self._folder = Path(hub.constants.HF_HUB_CACHE) / repo_folder_name(repo_id=name, repo_type="model")

    def snapshot(self, commit: str) -> Path:
        return _inside(self._folder / "snapshots", commit)

    def last_commit(self, revision: str) -> str | None:
        ref = _inside(self._folder / "refs", revision)
        return ref.read_text().strip() if ref.is_file() else None

    def note_commit(self, revision: str, commit: str) -> None:
        if revision != commit and self.last_commit(revision) != commit:
            (ref := self._folder / "refs" / revision).parent.mkdir(parents=True, exist_ok=True)
            ref.write_text(commit)

    def _append(self, commit: str, file: str, entry: Entry, partial: Path) -> None:
        with partial.open("ab") as target:
            if target.tell() > entry.size:
                target.truncate(target.seek(0))
            if entry.size - target.tell() > shutil.disk_usage(partial).free:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if target.tell() == entry.size:
                return
            with stream(self.name, commit, file, target.tell()) as response:
                hub.hf_raise_for_status(response)
                if response.status_code != PARTIAL_CONTENT:  # a mirror may ignore ranges
                    target.truncate(target.seek(0))
                for chunk in response.iter_bytes():
                    target.write(chunk)
                    report(f"Fetching {self.name}: {file}, {_share(target.tell(), entry)}")
            if target.tell() != entry.size:
                raise ConnectionError("it ended early")

    def _stopped(self, file: str, entry: Entry, partial: Path, error: Exception) -> ModelError:
        done, remedy = partial.stat().st_size if partial.exists() else 0, "Start again to go on from there."
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            cause = f"the disk of {hub.constants.HF_HUB_CACHE} is full"
            remedy = f"Make room, or set HF_HOME. {remedy}"
        elif status_of(error) == TOO_MANY_REQUESTS:
            cause, remedy = "the hub limits the rate of requests", f"Wait, or set HF_TOKEN. {remedy}"
        elif status_of(error) in (401, 403):
            cause, remedy = "the hub refuses it", "Accept the model's terms on its page, and set HF_TOKEN."
        else:
            cause = f"the hub was out of reach or cut it off ({str(error).partition(chr(10))[0]})"
        sizes = _share(done, entry)
        return ModelError(f"The download of {file} from {self.name} stopped at {sizes}: {cause}. {remedy}")

    def _download(self, commit: str, file: str, entry: Entry, blob: Path) -> None:
        partial = blob.with_name(f"{blob.name}.incomplete")

        def was_cut_off(error: Exception) -> bool:
            """A hub that has sent nothing yet is not asked again."""
            is_local = isinstance(error, OSError) and error.errno in (*_NO_ROOM, errno.EACCES)
            return not is_local and status_of(error) is None and partial.stat().st_size > 0

        try:
            with_retries(lambda: self._append(commit, file, entry, partial), was_cut_off)
        except Exception as error:
            raise self._stopped(file, entry, partial, error) from None
        if len(entry.blob) == _SHA_256_DIGITS:
            with partial.open("rb") as content:
                if hashlib.file_digest(content, "sha256").hexdigest() != entry.blob:
                    partial.unlink()
                    raise ModelError(
                        f"{file} from {self.name} arrived damaged. Start again to fetch it anew."
                    )
        partial.replace(blob)

    def fetch(self, commit: str, file: str, entry: Entry) -> Path:
        if (path := _inside(self.snapshot(commit), file)).exists():
            return path
        blob = _inside(self._folder / "blobs", entry.blob)
        locks = self._folder.parent / ".locks" / self._folder.name
        for folder in (blob.parent, path.parent, locks):
            folder.mkdir(parents=True, exist_ok=True)
        with FileLock(locks / f"{blob.name}.lock"):  # the library's own, so each waits for the other
            if not blob.exists():
                self._download(commit, file, entry, blob)
            if not path.exists():
                path.unlink(missing_ok=True)  # a link whose blob was deleted
                path.symlink_to(os.path.relpath(blob, path.parent))
        return path
