"""Models on a Hugging Face hub: OWNER/REPO, with :QUANTISATION for a GGUF file, and with @REVISION.

`huggingface_hub` downloads and caches the files. This module chooses them, and ties all nodes to one commit.
"""

import errno
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple

import huggingface_hub as hub
from huggingface_hub import constants
from huggingface_hub.errors import GatedRepoError, RevisionNotFoundError
from tqdm import tqdm

from inference.models.checkpoint import checkpoint_names
from inference.models.errors import ModelError
from inference.models.gguf.file import GgufFile, shard_names, stem
from inference.models.sources.cache import remembered
from inference.progress import report

_SMALL_FILE = re.compile(r"[^/]+\.(json|jinja|txt)|tokenizer\.model|additional_chat_templates/[^/]+\.jinja")
_COMMIT = re.compile("[0-9a-f]{40}")
# Image encoders, draft heads and calibration data, which lie beside a model under much the same name.
_NO_MODEL = re.compile(r"(?i)mmproj|(^|[-_./])imatrix\.gguf$|(^|/)(imatrix|mtp|eagle3|dflash)[-_./]")
_MB = 2**20


class Listing(NamedTuple):
    commit: str
    sizes: dict[str, int]  # of its files, by their paths


def _progress_of(label: str) -> type[Any]:
    """Returns a progress bar that reports to whoever has a terminal, which may be on another node."""

    class Progress(tqdm):  # type: ignore[type-arg]
        def display(self, *_: Any, **__: Any) -> None:
            report(f"Fetching {label}, {self.n / _MB:,.0f} of {(self.total or 0) / _MB:,.0f} MB")

        def close(self) -> None:
            """There is no bar to clear."""

    return Progress


@dataclass(frozen=True)
class HubModel:
    name: str
    repository: str
    quantisation: str | None
    revision: str
    commit: str | None  # if the name is pinned

    @classmethod
    def named(cls, name: str) -> "HubModel":
        unpinned, _, last = name.rpartition("@")
        commit = last if _COMMIT.fullmatch(last) and "@" in unpinned else None
        repository, *rest = re.split("([:@])", unpinned if commit else name)
        marks, values = rest[::2], rest[1::2]
        if len(set(marks)) < len(marks) or not all(values):
            raise ModelError(f"The model {name!r} is not of the form OWNER/REPO[:QUANTISATION][@REVISION].")
        given = dict(zip(marks, values, strict=True))
        revision = given.get("@", "main")
        commit = revision if _COMMIT.fullmatch(revision) else commit
        return cls(name, repository, given.get(":"), revision, commit)

    def pinned(self) -> str:
        """Returns its name with the commit that it stands for now, so that all nodes fetch the same files."""
        quantisation = f":{self.quantisation}" if self.quantisation else ""
        return f"{self.repository}{quantisation}@{self.revision}@{self._listing().commit}"

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise ModelError(self._explain(error)) from error

    def _explain(self, error: Exception) -> str:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        # A download that fails for want of a file's metadata has the hub's answer as its cause.
        responses = (getattr(each, "response", None) for each in (error, error.__cause__))
        status = next((response.status_code for response in responses if response is not None), None)
        if isinstance(error, RevisionNotFoundError):
            return f"{self.repository} has no revision {self.revision!r}."
        if isinstance(error, GatedRepoError):
            return f"{self.repository} is gated. Accept its terms on its page on the hub, and set HF_TOKEN."
        if status == HTTPStatus.TOO_MANY_REQUESTS:
            return f"The hub limits the rate of requests for {self.repository}. Wait, or set HF_TOKEN."
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EACCES, errno.EROFS):
            return (
                f"{self.repository} can't be kept in {constants.HF_HUB_CACHE}: {error.strerror}. "
                "Set HF_HOME to move that folder."
            )
        if status or isinstance(error, ValueError):
            return (
                f"The model {self.name!r} is not a folder or a GGUF file, "
                f"and the Hugging Face hub did not provide it: {cause}."
            )
        return (
            f"{self.repository} is not on this machine, and the Hugging Face hub did not provide it "
            f"({cause}). Connect once, set HF_ENDPOINT to a mirror, or give a model's folder or GGUF file."
        )

    def _ask_commit(self, revision: str) -> str:
        timeout = constants.HF_HUB_ETAG_TIMEOUT
        return str(hub.model_info(self.repository, revision=revision, timeout=timeout).sha)

    def _ask_sizes(self, commit: str) -> dict[str, int]:
        # This fails at once if the hub is out of reach, whereas the listing would retry for 23 s.
        self._ask_commit(commit)
        tree = hub.list_repo_tree(self.repository, revision=commit, recursive=True)
        return {file.path: file.size for file in tree if isinstance(file, hub.RepoFile)}

    def _cached_snapshot(self, revision: str) -> Path | None:
        with suppress(FileNotFoundError):
            found = hub.snapshot_download(
                self.repository, revision=revision, local_files_only=True, allow_patterns=[]
            )
            return Path(found)
        return None

    def _listing(self) -> Listing:
        """Lists the model's files on the hub, or those in the cache if the hub does not answer."""
        with self.explaining_errors():
            try:
                commit = self.commit or self._ask_commit(self.revision)
                key = f"{constants.ENDPOINT} {self.repository} {commit}"
                return Listing(commit, remembered("hub-files", key, partial(self._ask_sizes, commit)))
            except RevisionNotFoundError:
                raise
            except Exception:
                if not (snapshot := self._cached_snapshot(self.commit or self.revision)):
                    raise
        files = filter(Path.is_file, snapshot.rglob("*"))
        sizes = {str(file.relative_to(snapshot)): file.stat().st_size for file in files}
        return Listing(snapshot.name, sizes)

    def _download(self, commit: str, file: str) -> Path:
        progress = _progress_of(f"{self.repository}: {file}")
        with self.explaining_errors():
            return Path(hub.hf_hub_download(self.repository, file, revision=commit, tqdm_class=progress))

    def _use_when_offline(self, snapshot: Path, has_weights: bool) -> None:
        """Points the cache's revision at this snapshot, unless that would give up one that has weights.

        An update that is interrupted therefore leaves the earlier commit in use.
        """
        earlier = self._cached_snapshot(self.revision)
        if earlier == snapshot or self.revision == snapshot.name:
            return
        if has_weights or not earlier or {".safetensors", ".gguf"}.isdisjoint(_suffixes(earlier)):
            ref = snapshot.parents[1] / "refs" / self.revision
            with suppress(OSError):  # a cache that is read-only may still have all that is needed
                ref.parent.mkdir(parents=True, exist_ok=True)
                ref.write_text(snapshot.name)

    def folder(self, weights: bool) -> Path:
        commit, sizes = self._listing()
        if "config.json" not in sizes and (files := _gguf_models(sizes)):
            raise ModelError(f"{self.name} holds GGUF files. {self._choices(files)}")
        for file in filter(_SMALL_FILE.fullmatch, sizes):
            self._download(commit, file)
        if not (snapshot := self._cached_snapshot(commit)):
            raise ModelError(f"{self.name} has no config.json.")
        if weights:
            for file in checkpoint_names(snapshot, sizes):
                self._download(commit, file)
        self._use_when_offline(snapshot, weights)
        return snapshot

    def _choices(self, files: list[str]) -> str:
        stems = ", ".join(sorted({stem(Path(file).name) for file in files})) or "none"
        return f"Write {self.repository}:QUANTISATION, with the end of one of these: {stems}."

    def _choose(self, listed: Iterable[str]) -> str:
        """Finds the GGUF file with exactly the given name, or else the one whose name ends with it."""
        files, given = _gguf_models(listed), re.escape(stem(str(self.quantisation)))
        for start in ("^", "/", "[-.]"):
            found = [file for file in files if re.search(f"{start}{given}$", stem(file), re.IGNORECASE)]
            if found:
                break
        if len(set(map(stem, found))) != 1:
            raise ModelError(
                f"{self.repository} has {'several' if found else 'no'} GGUF files that end with "
                f"{self.quantisation}. {self._choices(found or files)}"
            )
        return min(found, key=len)  # a file may be there both whole and in shards

    def gguf(self, weights: bool) -> "Path | RemoteGguf":
        """Without `weights`, a file that is not at hand stays on the hub, and only its header is read."""
        listing = self._listing()
        found = self._gguf(listing, self._choose(listing.sizes), weights)
        if isinstance(found, Path) and (snapshot := self._cached_snapshot(listing.commit)):
            self._use_when_offline(snapshot, has_weights=True)
        return found

    def gguf_beside(
        self, choose: Callable[[Iterable[str], str], str | None], weights: bool
    ) -> "Path | RemoteGguf | None":
        """`choose` is given all the repository's files, and the model's own."""
        listing = self._listing()
        chosen = choose(listing.sizes, self._choose(listing.sizes))
        return self._gguf(listing, chosen, weights) if chosen else None

    def _gguf(self, listing: Listing, file: str, weights: bool) -> "Path | RemoteGguf":
        shards, snapshot = shard_names(file), self._cached_snapshot(listing.commit)
        if missing := [shard for shard in shards if shard not in listing.sizes]:
            raise ModelError(f"The shard {missing[0]} of {self.name} is missing.")
        if weights or (snapshot and all((snapshot / shard).exists() for shard in shards)):
            paths = [self._download(listing.commit, shard) for shard in shards]
            return paths[0]
        return RemoteGguf(self, listing, shards[0])

    def source(self, file: str) -> "_RemoteSource":
        """Returns one of its files, to be read where it lies."""
        return _RemoteSource(self, self._listing(), file)


def _suffixes(folder: Path) -> set[str]:
    return {file.suffix for file in folder.rglob("*")}


def _gguf_models(files: Iterable[str]) -> list[str]:
    return [file for file in files if file.endswith(".gguf") and not _NO_MODEL.search(file)]


class _RemoteSource:
    def __init__(self, model: HubModel, listing: Listing, file: str) -> None:
        self._model, self._path = model, f"{model.repository}@{listing.commit}/{file}"
        self.name, self.size = f"{model.repository}/{file}", listing.sizes[file]

    def read(self, offset: int, size: int) -> bytes:
        with self._model.explaining_errors():
            data: bytes = hub.HfFileSystem().cat_file(
                self._path, offset, offset + size, size=self.size, cache_type="none"
            )
        # A mirror that ignores ranges sends the whole file.
        return data[offset : offset + size] if len(data) > size else data


@dataclass(frozen=True)
class RemoteGguf:
    model: HubModel
    listing: Listing
    first_shard: str

    @property
    def identity(self) -> str:
        return f"{self.model.repository} {self.listing.commit} {self.first_shard}"

    def open(self) -> GgufFile:
        return GgufFile(self.first_shard, partial(_RemoteSource, self.model, self.listing))
