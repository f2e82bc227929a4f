"""Finds models that could draft for a verifier: those on this machine, and then its family's smallest."""

import hashlib
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgspec

from inference.models.checkpoint import checkpoint_tensors
from inference.models.errors import ModelError
from inference.models.gguf.file import GgufFile, shard_names
from inference.models.sources.cache import remembered
from inference.models.sources.resolve import identity_of, small_files

# By the verifier's name. The first that matches holds.
_FAMILIES = (
    (r"smollm2", "HuggingFaceTB/SmolLM2-135M-Instruct", 135e6),
    (r"qwen2\.5.?coder", "Qwen/Qwen2.5-Coder-0.5B-Instruct", 0.49e9),
    (r"qwen2", "Qwen/Qwen2.5-0.5B-Instruct", 0.49e9),
    (r"qwen3\.[5-9]", "Qwen/Qwen3.5-0.8B", 0.8e9),
    (r"qwen3", "Qwen/Qwen3-0.6B", 0.6e9),
    (r"llama.?3", "meta-llama/Llama-3.2-1B-Instruct", 1.2e9),
    (r"gemma.?3", "google/gemma-3-270m-it", 0.27e9),
)
_LARGEST_SHARE, _BEST_SHARE = 0.45, 0.1  # of the verifier's parameters
_COMPARED_TOKENS = 4096  # for a first look. `check_pair` compares them all
_MOST_LOOKED_AT = 32
_MOST_BYTES = 4  # of a parameter


class _Look(NamedTuple):
    parameters: int
    vocabulary: str  # a digest of its first tokens


def _digest(tokens: list[str]) -> str:
    return hashlib.sha256(repr(tokens[:_COMPARED_TOKENS]).encode(errors="replace")).hexdigest()


def _vocabulary(folder: Path) -> str:
    described = msgspec.json.decode((folder / "tokenizer.json").read_bytes())
    ids = described["model"]["vocab"] | {each["content"]: each["id"] for each in described["added_tokens"]}
    return _digest(sorted(ids, key=ids.get))


def _look_at(path: Path) -> _Look | None:
    with suppress(ModelError, OSError, LookupError, TypeError, msgspec.DecodeError):
        if path.is_file():
            file = GgufFile(path)
            tensors, vocabulary = list(file.tensors.values()), _digest(file["tokenizer.ggml.tokens"])
        else:
            tensors, vocabulary = checkpoint_tensors(path), _vocabulary(path)
        return _Look(sum(math.prod(tensor.shape) for tensor in tensors), vocabulary) if tensors else None
    return None


def _models_in(folder: Path) -> Iterator[Path]:
    with suppress(OSError):
        for path in sorted(folder.iterdir()):
            is_gguf = path.suffix == ".gguf" and path.name == Path(shard_names(path.name)[0]).name
            if path.is_file() if is_gguf else any(path.glob("*.safetensors")):
                yield path


def _on_disk(verifier: str) -> dict[str, Path]:
    """Beside the verifier, and in the hub's cache. Each is under the name to give it by."""
    from huggingface_hub.constants import HF_HUB_CACHE

    found: dict[str, Path] = {}
    if Path(verifier).exists():
        found |= {str(path): path for path in _models_in(Path(verifier).absolute().parent)}
    for ref in sorted(Path(HF_HUB_CACHE).glob("models--*/refs/main")):
        name = ref.parents[1].name.removeprefix("models--").replace("--", "/")
        snapshot = ref.parents[1] / "snapshots" / ref.read_text().strip()
        if any(snapshot.glob("*.safetensors")):
            found[name] = snapshot
        found |= {f"{name}:{path.name}": path for path in _models_in(snapshot) if path.is_file()}
    return found


def _bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in ([path] if path.is_file() else path.glob("*.safetensors")))


def _at_hand(verifier: str, parameters: int) -> list[str]:
    """The nearest to the best size first, and of those the smallest file."""
    most, ranks = _LARGEST_SHARE * parameters, {}
    own = remembered("vocabularies", identity_of(verifier), lambda: _vocabulary(small_files(verifier)))
    small = [(name, path) for name, path in _on_disk(verifier).items() if _bytes(path) <= _MOST_BYTES * most]
    for name, path in small[:_MOST_LOOKED_AT]:
        look = remembered("looks", identity_of(str(path)), partial(_look_at, path))
        if look and look.vocabulary == own and look.parameters <= most:
            ranks[name] = abs(math.log(look.parameters / parameters / _BEST_SHARE)), _bytes(path)
    return sorted(ranks, key=ranks.__getitem__)


def candidates(verifier: str, parameters: int | None) -> list[str]:
    """The best first. It asks no hub. `parameters` are the verifier's, if they are known."""
    found = []
    if parameters:
        with suppress(ModelError, OSError, LookupError, TypeError):
            found = _at_hand(verifier, parameters)
    for pattern, name, size in _FAMILIES:
        if re.search(pattern, verifier, re.IGNORECASE):
            is_small = size <= _LARGEST_SHARE * (parameters or math.inf)
            return [*found, name] if is_small and name not in found else found
    return found
