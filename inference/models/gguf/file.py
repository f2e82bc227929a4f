"""A GGUF model: one file, or the shards of one."""

import os
import re
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gguf
import numpy as np

from inference.models import ModelError
from inference.models.damage import incomplete
from inference.models.gguf.header import Source, Tensor, read_header

_SHARD_SUFFIX = re.compile(r"-\d{5}-of-(\d{5})\.gguf$")


def shard_names(name: str) -> list[str]:
    """All the files of the model that the file `name` belongs to, in order."""
    if not (suffix := _SHARD_SUFFIX.search(name)) or not (count := int(suffix[1])):
        return [name]
    return [f"{name[: suffix.start()]}-{index + 1:05}-of-{count:05}.gguf" for index in range(count)]


def stem(name: str) -> str:
    """A file's name, less its shard number and its ending."""
    return _SHARD_SUFFIX.sub("", name).removesuffix(".gguf")


class LocalSource:
    """Read, not mapped: the pages then count against no process's memory."""

    def __init__(self, path: str) -> None:
        self.name = path
        try:
            self._descriptor = os.open(path, os.O_RDONLY)
        except FileNotFoundError:
            raise ModelError(f"The shard {path} is missing. Download it beside the others.") from None
        except OSError as error:
            raise ModelError(f"{path} can't be opened: {error.strerror}.") from error
        weakref.finalize(self, os.close, self._descriptor)
        self.size = os.fstat(self._descriptor).st_size

    def read(self, offset: int, size: int) -> bytes:
        if len(data := os.pread(self._descriptor, size, offset)) < size:
            raise incomplete(self.name, "it has shrunk since it was opened")
        return data


class GgufFile:
    def __init__(self, name: str | Path, open_shard: Callable[[str], Source] = LocalSource) -> None:
        """`name` is any of its shards."""
        shards = [open_shard(shard) for shard in shard_names(str(name))]
        headers = [read_header(shard) for shard in shards]
        self.name = shards[0].name
        self.metadata: dict[str, Any] = headers[0][0]
        self.tensors = {tensor.name: tensor for _, tensors in headers for tensor in tensors}
        if (count := self.metadata.get("split.count") or 1) != len(shards):
            raise ModelError(
                f"{self.name} is one of {count} shards, and the others can't be found from its name. "
                f"They must be named NAME-00001-of-{count:05}.gguf and so on."
            )

    def __getitem__(self, key: str) -> Any:
        if key not in self.metadata:
            raise ModelError(f"{self.name} lacks the key {key}.")
        return self.metadata[key]

    @property
    def architecture(self) -> str:
        return str(self["general.architecture"])


def read_rows(tensor: Tensor, start: int, stop: int) -> np.ndarray:
    """Their bytes, one row each. A vector is one row."""
    data = tensor.source.read(tensor.offset + start * tensor.row_bytes, (stop - start) * tensor.row_bytes)
    return np.frombuffer(data, np.uint8).reshape(stop - start, -1)


def decode(tensor: Tensor, rows: np.ndarray) -> np.ndarray:
    """From the bytes of rows to float32."""
    try:
        return gguf.dequantize(rows, tensor.type)
    except NotImplementedError:
        raise ModelError(
            f"{tensor.source.name} holds {tensor.name} as {tensor.type.name}, which can't be decoded."
        ) from None
