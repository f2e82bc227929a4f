"""Decides which safetensors files in a folder make up its model, and which copy of a tensor is used.

The result is what transformers would load. A folder that could mean two models is refused.
"""

import json
from collections.abc import Collection
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from inference.models.errors import ModelError
from inference.models.safetensors_file import read_tensors
from inference.models.tensors import LocalFile, Tensor

_SINGLE, _INDEX = "model.safetensors", "model.safetensors.index.json"


def _read_json(file: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read_bytes())) if file.exists() else {}
    except (ValueError, TypeError) as error:
        raise ModelError(f"{file} can't be read: {error}") from None


def _named_in_config(folder: Path) -> str | None:
    return _read_json(folder / "config.json").get("transformers_weights")


def weight_map(folder: Path) -> dict[str, str]:
    """Returns the file of each tensor, if the folder has an index."""
    index = _named_in_config(folder) or _INDEX
    return _read_json(folder / index).get("weight_map", {}) if index.endswith(".json") else {}


def _conflict(folder: Path, first: str, second: str) -> ModelError:
    return ModelError(f"{folder} has both {first} and {second}. Move the stale one out of the folder.")


def checkpoint_names(folder: Path, present: Collection[str]) -> list[str]:
    """Picks the checkpoint's files from the `present` names, which need not have been downloaded yet."""
    named = _named_in_config(folder)
    indexed = sorted(set(weight_map(folder).values()))
    if named:
        return indexed or [named]
    if _SINGLE in present and _SINGLE not in indexed:
        if shards := [name for name in indexed if name in present]:
            raise _conflict(folder, _SINGLE, f"{_INDEX}, with {shards[0]}")
        return [_SINGLE]
    return indexed or sorted(name for name in present if fnmatch(name, "model*.safetensors"))


def checkpoint_files(folder: Path) -> list[Path]:
    """Returns the checkpoint's files. Those that an index or the configuration names may be missing."""
    present = [str(file.relative_to(folder)) for file in folder.glob("*.safetensors")]
    return [folder / name for name in checkpoint_names(folder, present)]


def checkpoint_tensors(folder: Path) -> list[Tensor]:
    """Returns the checkpoint's tensors. If several files hold one, the index says which copy is used."""
    index = weight_map(folder)
    tensors: dict[str, Tensor] = {}
    file_of: dict[str, str] = {}
    for file in checkpoint_files(folder):
        if not file.exists():
            raise ModelError(f"{file} is missing or can't be read.")
        name = str(file.relative_to(folder))
        for tensor in read_tensors(LocalFile(str(file))):
            earlier_file = file_of.get(tensor.name)
            indexed_file = index.get(tensor.name)
            # transformers reads model.safetensors alone, whatever the index says.
            index_is_overruled = _SINGLE in (earlier_file, name) and indexed_file != _SINGLE
            if earlier_file and (not indexed_file or index_is_overruled):
                raise _conflict(folder, f"{tensor.name} in {earlier_file}", f"a copy in {name}")
            if not earlier_file or name == indexed_file:
                tensors[tensor.name] = tensor
                file_of[tensor.name] = name
    return list(tensors.values())
