"""Models on a Hugging Face hub: OWNER/REPO, with :QUANTISATION for a GGUF file, and with @REVISION."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import huggingface_hub as hub
from huggingface_hub.errors import RevisionNotFoundError
from huggingface_hub.utils import build_hf_headers  # type: ignore[attr-defined]

from inference.models import ModelError
from inference.models.gguf.file import GgufFile, shard_names, stem

_SMALL_FILES = ["*.json", "*.jinja", "*.txt", "tokenizer.model"]
_TIMEOUT_S = 30
_PARTIAL_CONTENT = 206


@dataclass(frozen=True)
class HubModel:
    name: str
    repository: str
    quantisation: str | None
    revision: str | None

    @classmethod
    def named(cls, name: str) -> "HubModel":
        repository, *rest = re.split("([:@])", name)
        marks, values = rest[::2], rest[1::2]
        if len(set(marks)) < len(marks) or not all(values):
            raise ModelError(f"The model {name!r} is not of the form OWNER/REPO[:QUANTISATION][@REVISION].")
        given = dict(zip(marks, values, strict=True))
        return cls(name, repository, given.get(":"), given.get("@"))

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except ModelError:
            raise
        except RevisionNotFoundError as error:
            raise ModelError(f"{self.repository} has no revision {self.revision!r}.") from error
        except Exception as error:
            raise ModelError(
                f"The model {self.name!r} is not a demo, a folder or a GGUF file, "
                f"and the Hugging Face hub did not provide it: {error}"
            ) from error

    def _snapshot(self, patterns: list[str], local: bool = False) -> Path:
        found = hub.snapshot_download(
            self.repository, revision=self.revision, allow_patterns=patterns, local_files_only=local
        )
        return Path(found)

    def _listing(self) -> tuple[str, dict[str, int]]:
        """The commit, and its files with their sizes. With no hub in reach, those that are cached."""
        try:
            info = hub.model_info(
                self.repository, revision=self.revision, files_metadata=True, timeout=_TIMEOUT_S
            )
            return str(info.sha), {file.rfilename: file.size or 0 for file in info.siblings or ()}
        except RevisionNotFoundError:
            raise
        except Exception as error:
            try:
                folder = self._snapshot([], local=True)
            except OSError:
                raise error from None
        return folder.name, {str(f.relative_to(folder)): f.stat().st_size for f in folder.rglob("*.gguf")}

    def folder(self, weights: bool) -> Path:
        with self._asking():
            folder = self._snapshot([*_SMALL_FILES, "model*.safetensors"] if weights else _SMALL_FILES)
            if not (folder / "config.json").exists() and (files := _gguf_models(self._listing()[1])):
                raise ModelError(f"{self.name} holds GGUF files. {self._choices(files)}")
        return folder

    def _choices(self, files: list[str]) -> str:
        stems = ", ".join(sorted({stem(Path(file).name) for file in files})) or "none"
        return f"Write {self.repository}:QUANTISATION, with the end of one of these: {stems}."

    def _choose(self, sizes: dict[str, int]) -> str:
        files = _gguf_models(sizes)
        ending = re.compile(rf"(^|[-./]){re.escape(stem(str(self.quantisation)))}$", re.IGNORECASE)
        found = [file for file in files if ending.search(stem(file))]
        if len(set(map(stem, found))) != 1:
            raise ModelError(
                f"{self.repository} has {'several' if found else 'no'} GGUF files that end with "
                f"{self.quantisation}. {self._choices(found or files)}"
            )
        return min(found, key=len)  # a file may be there both whole and in shards

    def gguf(self, weights: bool) -> "Path | RemoteGguf":
        """Without `weights`, a file that is not at hand stays on the hub, and only its header is read."""
        with self._asking():
            commit, sizes = self._listing()
            shards = shard_names(self._choose(sizes))
            if missing := [shard for shard in shards if shard not in sizes]:
                raise ModelError(f"The shard {missing[0]} of {self.name} is missing.")
            at_hand = (
                hub.try_to_load_from_cache(self.repository, shard, revision=commit) for shard in shards
            )
            if weights or all(isinstance(path, str) for path in at_hand):
                return self._snapshot([glob.escape(shard) for shard in shards]) / shards[0]
        return RemoteGguf(self, commit, shards[0], sizes)

    def read(self, commit: str, file: str, offset: int, size: int) -> bytes:
        headers = build_hf_headers() | {"Range": f"bytes={offset}-{offset + size - 1}"}
        url = hub.hf_hub_url(self.repository, file, revision=commit)
        request = hub.get_session().stream(
            "GET", url, headers=headers, follow_redirects=True, timeout=_TIMEOUT_S
        )
        with self._asking(), request as response:
            hub.hf_raise_for_status(response)
            skipped = 0 if response.status_code == _PARTIAL_CONTENT else offset  # a mirror may ignore ranges
            data = bytearray()
            for chunk in response.iter_bytes():
                data += chunk
                if len(data) >= skipped + size:
                    return bytes(data[skipped : skipped + size])
            raise OSError(f"{file} ended early")


def _gguf_models(files: dict[str, int]) -> list[str]:
    """An mmproj file is a model's image encoder."""
    return [file for file in files if file.endswith(".gguf") and "mmproj" not in file.lower()]


class _RemoteSource:
    def __init__(self, remote: "RemoteGguf", file: str) -> None:
        self._remote, self._file = remote, file
        self.name, self.size = f"{remote.model.repository}/{file}", remote.sizes[file]

    def read(self, offset: int, size: int) -> bytes:
        return self._remote.model.read(self._remote.commit, self._file, offset, size)


@dataclass(frozen=True)
class RemoteGguf:
    model: HubModel
    commit: str
    first_shard: str
    sizes: dict[str, int]

    @property
    def identity(self) -> str:
        return f"{self.model.repository} {self.commit} {self.first_shard}"

    def open(self) -> GgufFile:
        return GgufFile(self.first_shard, partial(_RemoteSource, self))
