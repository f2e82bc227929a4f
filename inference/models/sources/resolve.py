"""From a model's name to where it lies: a folder in transformers' layout, or a GGUF file."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING

from inference.models.errors import ModelError
from inference.models.sources.cache import CONVERTED, cached

if TYPE_CHECKING:
    from inference.models.gguf.file import GgufFile
    from inference.models.sources.hub import RemoteGguf
    from inference.models.weights import Weights

LOOKUP, MTP = "lookup", "mtp"  # drafts that have no files of their own
_DESCRIPTION = 2  # as CONVERTED, for what is written from a GGUF file's header alone
DEFAULT_MODEL, DEFAULT_DRAFT = "HuggingFaceTB/SmolLM2-135M-Instruct", "default-draft"
BUILT_IN = (DEFAULT_DRAFT, LOOKUP, MTP)


def is_on_a_hub(name: str) -> bool:
    is_path = name.startswith(("/", ".", "~")) or (name.endswith(".gguf") and ":" not in name)
    return not (name in BUILT_IN or is_path or Path(name).exists())


def pinned(name: str) -> str:
    """A hub's model at the commit that it stands for now. Any other name stays as it is."""
    if not is_on_a_hub(name):
        return name
    from inference.models.sources.hub import HubModel

    return HubModel.named(name).pinned()


def find(name: str, *, weights: bool) -> "Path | RemoteGguf":
    """Without `weights`, they may be absent: nothing large is fetched or built."""
    if name == DEFAULT_DRAFT:
        return Path(__file__).parents[1] / name
    path = Path(name).expanduser()
    if path.is_dir():
        return path.resolve()
    if path.is_file():
        return path.absolute()  # not resolved: shards in a hub's cache are links to files named by hash
    if not is_on_a_hub(name):
        raise ModelError(f"The model {name} does not exist on this machine.")

    from inference.models.sources.hub import HubModel

    model = HubModel.named(name)
    return model.gguf(weights) if model.quantisation else model.folder(weights)


def weights_path(name: str) -> Path:
    found = find(name, weights=True)
    assert isinstance(found, Path)
    return found


def open_gguf(location: "Path | RemoteGguf") -> "GgufFile":
    """Reads the header of a GGUF file, whether it is on this machine or on a hub."""
    from inference.models.gguf.file import GgufFile

    return GgufFile(location) if isinstance(location, Path) else location.open()


def open_weights(path: Path, tied: bool = False) -> "Weights":
    """`tied` is for a folder; a GGUF file shows it."""
    from inference.models.gguf.weights import GgufWeights
    from inference.models.weights import Weights

    return GgufWeights(path) if path.is_file() else Weights(path, tied)


def _model_files(path: Path) -> list[Path]:
    from inference.models.gguf.file import shard_names

    files = map(Path, shard_names(str(path))) if path.is_file() else sorted(path.iterdir())
    return [file for file in files if file.is_file()]


def identity_of(name: str) -> str:
    """It changes whenever any of the model's files on this machine does."""
    if name in (LOOKUP, MTP):
        return name
    if not isinstance(found := find(name, weights=False), Path):
        return found.identity
    return repr([(file, file.stat().st_size, file.stat().st_mtime_ns) for file in _model_files(found)])


def cache_name(gguf: "Path | RemoteGguf") -> str:
    """It changes whenever any shard does."""
    from inference.models.gguf.file import shard_names

    if isinstance(gguf, Path):
        shards = [path for path in map(Path, shard_names(str(gguf))) if path.exists()]
        identity = str([(path.resolve(), path.stat().st_size, path.stat().st_mtime_ns) for path in shards])
    else:
        identity = gguf.identity
    return f"{CONVERTED}/gguf-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"


def small_files(name: str) -> Path:
    """A folder with the configuration and the tokenizer. A GGUF file's are written from its header."""
    found = find(name, weights=False)
    if isinstance(found, Path) and found.is_dir():
        return found

    def describe(folder: Path) -> None:
        from inference.models.gguf.describe import write_description
        from inference.models.gguf.file import GgufFile

        write_description(GgufFile(found) if isinstance(found, Path) else found.open(), folder)

    return cached(f"{cache_name(found)}-config-{_DESCRIPTION}", describe)
