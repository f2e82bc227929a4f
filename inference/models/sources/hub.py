"""Models on a Hugging Face hub: OWNER/REPO, with :QUANTISATION for a GGUF file, and with @REVISION.

`huggingface_hub` downloads and caches the files. This module chooses them, and ties all nodes to one commit.
"""

import errno
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple

import huggingface_hub as hub
from huggingface_hub import constants
from huggingface_hub.errors import GatedRepoError, RevisionNotFoundError
from huggingface_hub.file_download import repo_folder_name
from tqdm import tqdm

from inference.models.checkpoint import checkpoint_names
from inference.models.errors import ModelError
from inference.models.gguf.file import GgufFile, shard_names, stem
from inference.models.sources.cache import cached_result
from inference.models.sources.cache_index import Use, keep
from inference.progress import report

_SMALL_FILE = re.compile(r"[^/]+\.(json|jinja|txt)|tokenizer\.model|additional_chat_templates/[^/]+\.jinja")
_COMMIT = re.compile("[0-9a-f]{40}")
# Matches image encoders, draft heads and calibration data, which sit beside a model under similar names.
_NOT_A_MODEL = re.compile(r"(?i)mmproj|(^|[-_./])imatrix\.gguf$|(^|/)(imatrix|mtp|eagle3|dflash)[-_./]")
_MB = 2**20


class Listing(NamedTuple):
    """The files of a repository at one commit."""

    commit: str
    sizes: dict[str, int]  # each file's size in bytes, keyed by its path


def _progress_of(label: str) -> type[Any]:
    """Returns a progress bar class that reports to the user's terminal, which may be on another node."""

    class Progress(tqdm):  # type: ignore[type-arg]
        def display(self, *_: Any, **__: Any) -> None:
            report(f"Fetching {label}, {self.n / _MB:,.0f} of {(self.total or 0) / _MB:,.0f} MB")

        def close(self) -> None:
            """There is no bar to clear."""

    return Progress


@dataclass(frozen=True)
class HubModel:
    """A parsed hub name, with methods that list and download the model's files."""

    name: str
    repository: str
    quantisation: str | None
    revision: str
    commit: str | None  # set only if the name is pinned

    @classmethod
    def named(cls, name: str) -> "HubModel":
        """Parses OWNER/REPO[:QUANTISATION][@REVISION], or the same with the @COMMIT that `pinned` adds."""
        unpinned, _, last = name.rpartition("@")
        commit = last if _COMMIT.fullmatch(last) and "@" in unpinned else None
        repository, *rest = re.split("([:@])", unpinned if commit else name)
        marks, values = rest[::2], rest[1::2]
        if len(set(marks)) < len(marks) or not all(values):
            raise ModelError(f"The model {name!r} is not of the form OWNER/REPO[:QUANTISATION][@REVISION].")
        by_mark = dict(zip(marks, values, strict=True))
        revision = by_mark.get("@", "main")
        if _COMMIT.fullmatch(revision):
            commit = revision
        return cls(name, repository, by_mark.get(":"), revision, commit)

    def pinned(self) -> str:
        """Returns the name with its revision's current commit, so that all nodes fetch the same files."""
        quantisation = f":{self.quantisation}" if self.quantisation else ""
        return f"{self.repository}{quantisation}@{self.revision}@{self._listing().commit}"

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turns any error of the hub's client into a ModelError that tells the user what to do."""
        try:
            yield
        except Exception as error:
            raise ModelError(self._explain(error)) from error

    def _explain(self, error: Exception) -> str:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        # If a download can't get a file's metadata, the hub's response is on the error's cause.
        responses = (getattr(raised, "response", None) for raised in (error, error.__cause__))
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
            snapshot = hub.snapshot_download(
                self.repository, revision=revision, local_files_only=True, allow_patterns=[]
            )
            return Path(snapshot)
        return None

    def _listing(self) -> Listing:
        """Lists the model's files on the hub, or those in the cache if the hub does not answer."""
        with self.explaining_errors():
            try:
                commit = self.commit or self._ask_commit(self.revision)
                key = f"{constants.ENDPOINT} {self.repository} {commit}"
                return Listing(commit, cached_result("hub-files", key, partial(self._ask_sizes, commit)))
            except RevisionNotFoundError:
                raise
            except Exception:
                snapshot = self._cached_snapshot(self.commit or self.revision)
                if not snapshot:
                    raise
        files = filter(Path.is_file, snapshot.rglob("*"))
        sizes = {str(file.relative_to(snapshot)): file.stat().st_size for file in files}
        return Listing(snapshot.name, sizes)

    def keep(self) -> None:
        """Has `tandem cache` list the repository's folder, and leave it alone while this process lives."""
        folder = Path(constants.HF_HUB_CACHE) / repo_folder_name(repo_id=self.repository, repo_type="model")
        keep(Use(self.repository, "download", str(folder)), "", folder)

    def _download(self, commit: str, file: str) -> Path:
        self.keep()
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
        """Downloads the small files, and the checkpoint too if `weights` is set. Returns their folder."""
        commit, sizes = self._listing()
        if "config.json" not in sizes and (files := _gguf_models(sizes)):
            raise ModelError(f"{self.name} holds GGUF files. {self._choices(files)}")
        for file in filter(_SMALL_FILE.fullmatch, sizes):
            self._download(commit, file)
        snapshot = self._cached_snapshot(commit)
        if not snapshot:
            raise ModelError(f"{self.name} has no config.json.")
        if weights:
            for file in checkpoint_names(snapshot, sizes):
                self._download(commit, file)
        self._use_when_offline(snapshot, weights)
        return snapshot

    def download_subfolders(self, names: Collection[str]) -> None:
        """Downloads the configurations and the weights that lie in these subfolders of the repository."""
        commit, sizes = self._listing()
        for file in sizes:
            subfolder, slash, _ = file.partition("/")
            if slash and subfolder in names and file.endswith((".json", ".txt", ".safetensors")):
                self._download(commit, file)

    def _choices(self, files: list[str]) -> str:
        """Returns a sentence that tells the user how to name one of these files."""
        stems = ", ".join(sorted({stem(Path(file).name) for file in files})) or "none"
        return f"Write {self.repository}:QUANTISATION, with the end of one of these: {stems}."

    def _choose(self, listed: Iterable[str]) -> str:
        """Finds the GGUF file whose name is the quantisation, or else the one whose name ends with it."""
        files = _gguf_models(listed)
        ending = re.escape(stem(str(self.quantisation)))
        for start in ("^", "/", "[-.]"):  # the whole path, the whole file name, or the end of the file name
            matching = [file for file in files if re.search(f"{start}{ending}$", stem(file), re.IGNORECASE)]
            if matching:
                break
        if len(set(map(stem, matching))) != 1:
            raise ModelError(
                f"{self.repository} has {'several' if matching else 'no'} GGUF files that end with "
                f"{self.quantisation}. {self._choices(matching or files)}"
            )
        return min(matching, key=len)  # a repository may have a file both whole and in shards

    def gguf(self, weights: bool) -> "Path | RemoteGguf":
        """Returns the model's GGUF file. Without `weights`, a file that is not cached stays on the hub."""
        listing = self._listing()
        location = self._gguf(listing, self._choose(listing.sizes), weights)
        if isinstance(location, Path) and (snapshot := self._cached_snapshot(listing.commit)):
            self._use_when_offline(snapshot, has_weights=True)
        return location

    def gguf_beside(
        self, choose: Callable[[Iterable[str], str], str | None], weights: bool
    ) -> "Path | RemoteGguf | None":
        """Returns another GGUF file of the repository, or None if `choose` picks none.

        `choose` is called with the names of all the repository's files, and the name of the model's own file.
        """
        listing = self._listing()
        chosen = choose(listing.sizes, self._choose(listing.sizes))
        return self._gguf(listing, chosen, weights) if chosen else None

    def _gguf(self, listing: Listing, file: str, weights: bool) -> "Path | RemoteGguf":
        shards = shard_names(file)
        snapshot = self._cached_snapshot(listing.commit)
        if missing := [shard for shard in shards if shard not in listing.sizes]:
            raise ModelError(f"The shard {missing[0]} of {self.name} is missing.")
        if weights or (snapshot and all((snapshot / shard).exists() for shard in shards)):
            paths = [self._download(listing.commit, shard) for shard in shards]
            return paths[0]
        return RemoteGguf(self, listing, shards[0])

    def source(self, file: str) -> "_RemoteSource":
        """Returns one of the repository's files, to be read without downloading all of it."""
        return _RemoteSource(self, self._listing(), file)


def _suffixes(folder: Path) -> set[str]:
    return {file.suffix for file in folder.rglob("*")}


def _gguf_models(files: Iterable[str]) -> list[str]:
    return [file for file in files if file.endswith(".gguf") and not _NOT_A_MODEL.search(file)]


class _RemoteSource:
    """A `ByteSource` that reads a file on the hub with range requests."""

    def __init__(self, model: HubModel, listing: Listing, file: str) -> None:
        self._model = model
        self._path = f"{model.repository}@{listing.commit}/{file}"
        self.name = f"{model.repository}/{file}"
        self.size = listing.sizes[file]

    def read(self, offset: int, size: int) -> bytes:
        with self._model.explaining_errors():
            data: bytes = hub.HfFileSystem().cat_file(
                self._path, offset, offset + size, size=self.size, cache_type="none"
            )
        # A mirror that ignores ranges sends the whole file.
        return data[offset : offset + size] if len(data) > size else data


@dataclass(frozen=True)
class RemoteGguf:
    """A GGUF file that has not been downloaded. Its header can be read from the hub."""

    model: HubModel
    listing: Listing
    first_shard: str

    @property
    def identity(self) -> str:
        return f"{self.model.repository} {self.listing.commit} {self.first_shard}"

    def open(self) -> GgufFile:
        return GgufFile(self.first_shard, partial(_RemoteSource, self.model, self.listing))
