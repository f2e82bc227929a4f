"""A GGUF model: one file, or the shards of one."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from inference.models.errors import ModelError
from inference.models.gguf.header import read_header
from inference.models.gguf.variants import to_usual_form
from inference.models.tensors import ByteSource, LocalFile

_SHARD_SUFFIX = re.compile(r"-\d{5}-of-(\d{5})\.gguf$")


def shard_names(name: str) -> list[str]:
    """Returns the names of all shards of the model that the file `name` belongs to, in order."""
    suffix = _SHARD_SUFFIX.search(name)
    if not suffix or int(suffix[1]) == 0:
        return [name]
    count = int(suffix[1])
    return [f"{name[: suffix.start()]}-{index + 1:05}-of-{count:05}.gguf" for index in range(count)]


def stem(name: str) -> str:
    """Returns a file's name without its shard number and its extension."""
    return _SHARD_SUFFIX.sub("", name).removesuffix(".gguf")


class GgufFile:
    """The metadata and the tensors of a GGUF model, over all of its shards."""

    def __init__(self, name: str | Path, open_shard: Callable[[str], ByteSource] = LocalFile) -> None:
        """`name` may be any of the shards."""
        shards = [open_shard(shard) for shard in shard_names(str(name))]
        headers = [read_header(shard) for shard in shards]
        self.name = shards[0].name
        self.metadata: dict[str, Any] = headers[0].metadata
        self.tensors = {tensor.name: tensor for header in headers for tensor in header.tensors}
        to_usual_form(self.metadata, self.tensors)
        count = self.metadata.get("split.count") or 1
        if count != len(shards):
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
