"""Notices that a model's files have changed since the server started, so that no restart mixes two models."""

import hashlib
import os
import secrets
import socket
from dataclasses import dataclass
from pathlib import Path

from inference.models.checkpoint import checkpoint_files
from inference.models.errors import WeightsChanged
from inference.models.gguf.file import shard_names
from inference.models.sources.cache import cached_result

_SAMPLES, _SAMPLE_BYTES = 512, 256  # how many samples of each weights file are hashed, and their size
# These are the small files that can change the generated text.
_SMALL_FILES = (
    "*config.json", "*.index.json", "tokenizer*", "tekken.json", "vocab.json", "merges.txt", "*tokens*.json",
    "chat_template.*", "additional_chat_templates/*",
)  # fmt: skip


def weight_files(path: Path) -> list[Path]:
    """Returns the existing weight files of a model's folder, or the shards of a GGUF file."""
    files = map(Path, shard_names(str(path))) if path.is_file() else checkpoint_files(path)
    return [file for file in files if file.exists()]


def _digest(path: Path) -> str:
    """Hashes the small files, and samples from throughout the weights. Every node gets the same result."""
    digest = hashlib.sha256()
    for file in sorted({file for pattern in _SMALL_FILES for file in path.glob(pattern) if file.is_file()}):
        digest.update(file.read_bytes())
    for file in weight_files(path):
        size = file.stat().st_size
        with file.open("rb", buffering=0) as stream:
            for offset in range(0, size, max(size // _SAMPLES, _SAMPLE_BYTES)):
                digest.update(os.pread(stream.fileno(), _SAMPLE_BYTES, offset))
    return digest.hexdigest()


@dataclass(frozen=True)
class FileStamp:
    """A record of a model's files at the time that the server started."""

    digest: str
    start: str  # a random id for this start of the server

    @classmethod
    def of(cls, path: Path) -> "FileStamp":
        stamp = cls(_digest(path), secrets.token_hex(8))
        stamp._has_same_times(path)  # the first call records the times
        return stamp

    def _has_same_times(self, path: Path) -> bool:
        """Compares the weights' sizes and times with those that this node first saw since the start."""
        times = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in weight_files(path)]
        return cached_result("file-times", f"{self.start} {socket.gethostname()}", lambda: times) == times

    def check(self, path: Path) -> None:
        """Raises WeightsChanged if the files differ from those that were recorded."""
        if _digest(path) != self.digest or not self._has_same_times(path):
            raise WeightsChanged(
                f"The files at {path} are not those that Tandem started with. "
                "Put those back with their times, or restart it."
            )
