"""Resolves a model's name to its location: a folder in transformers' layout, or a GGUF file."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from inference.models.errors import ModelError
from inference.models.sources.cache import CONVERTED, cached
from inference.models.sources.cache_index import Use, model_at

if TYPE_CHECKING:
    from inference.models.gguf.file import GgufFile
    from inference.models.sources.hub import RemoteGguf
    from inference.models.weights import Weights

LOOKUP, MTP = "lookup", "mtp"  # drafts that have no files of their own
# Raise this whenever the same GGUF header would give different small files, so that no old ones are used.
_SMALL_FILES_VERSION = 3
DEFAULT_MODEL, DEFAULT_DRAFT = "HuggingFaceTB/SmolLM2-135M-Instruct", "default-draft"
BUILT_IN = (DEFAULT_DRAFT, LOOKUP, MTP)


def is_on_a_hub(name: str) -> bool:
    is_path = name.startswith(("/", ".", "~")) or (name.endswith(".gguf") and ":" not in name)
    return not (name in BUILT_IN or is_path or Path(name).exists())


def pinned(name: str) -> str:
    """Ties a hub model's name to its current commit. Any other name is returned unchanged."""
    if not is_on_a_hub(name):
        return name
    from inference.models.sources.hub import HubModel

    return HubModel.named(name).pinned()


def find(name: str, *, weights: bool) -> "Path | RemoteGguf":
    """Returns a model's folder or GGUF file, downloading it if need be.

    Without `weights` nothing large is fetched, so a folder may lack them, and a GGUF file may be remote.
    """
    if name == DEFAULT_DRAFT:
        return Path(__file__).parents[1] / name
    path = Path(name).expanduser()
    if path.is_dir():
        return path.resolve()
    if path.is_file():
        # Links are not resolved, because shards in a hub's cache link to files that are named by their hash.
        return path.absolute()
    if not is_on_a_hub(name):
        raise ModelError(f"The model {name} does not exist on this machine.")

    from inference.models.sources.hub import HubModel

    model = HubModel.named(name)
    return model.gguf(weights) if model.quantisation else model.folder(weights)


def weights_path(name: str) -> Path:
    """Returns a model's folder or GGUF file on this machine, with its weights downloaded."""
    location = find(name, weights=True)
    assert isinstance(location, Path)
    return location


def open_gguf(location: "Path | RemoteGguf") -> "GgufFile":
    """Reads the header of a GGUF file, whether it is on this machine or on a hub."""
    from inference.models.gguf.file import GgufFile

    return GgufFile(location) if isinstance(location, Path) else location.open()


def open_weights(path: Path, tied: bool = False) -> "Weights":
    """Opens a folder or a GGUF file. `tied` applies only to a folder, since a GGUF file's tensors show it."""
    from inference.models.gguf.weights import GgufWeights
    from inference.models.weights import Weights

    return GgufWeights(path) if path.is_file() else Weights(path, tied)


def _model_files(path: Path) -> list[Path]:
    from inference.models.gguf.file import shard_names

    files = map(Path, shard_names(str(path))) if path.is_file() else sorted(path.iterdir())
    return [file for file in files if file.is_file()]


def identity_of(name: str) -> str:
    """Returns a string that changes whenever any of the model's files on this machine does."""
    if name in (LOOKUP, MTP):
        return name
    location = find(name, weights=False)
    if not isinstance(location, Path):
        return location.identity
    return repr([(file, file.stat().st_size, file.stat().st_mtime_ns) for file in _model_files(location)])


def converted(source: "Path | RemoteGguf", kind: str, build: Callable[[Path], None]) -> Path:
    """Returns a folder that `build` makes from a file of weights. It is made again when any shard changes."""
    from inference.models.gguf.file import shard_names

    if isinstance(source, Path):
        shards = [path for path in map(Path, shard_names(str(source))) if path.exists()]
        identity = str([(path.resolve(), path.stat().st_size, path.stat().st_mtime_ns) for path in shards])
        model, file = model_at(source), source.name
    else:
        identity = source.identity
        model, file = source.model.repository, Path(source.first_shard).name
    name = f"{CONVERTED}/gguf-{hashlib.sha256(identity.encode()).hexdigest()[:16]}-{kind}"
    return cached(name, build, Use(model, "converted", f"{file} {kind.partition('-')[0]}"))


def small_files(name: str) -> Path:
    """Returns a folder with the configuration and the tokenizer. A GGUF file's are made from its header."""
    location = find(name, weights=False)
    if isinstance(location, Path) and location.is_dir():
        return location

    def write(folder: Path) -> None:
        from inference.models.gguf.small_files import write_small_files

        write_small_files(open_gguf(location), folder)

    return converted(location, f"config-{_SMALL_FILES_VERSION}", write)
