"""Finds a verifier's possible drafts: models on this machine, its family's smallest, or a general one."""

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
from inference.models.sources.cache import cached_result
from inference.models.sources.resolve import DEFAULT_MODEL, identity_of, small_files

# Each entry is a pattern for the verifier's name, a draft on the hub, and that draft's parameter count.
# The first entry that matches is used.
_HUB_DRAFTS = (
    (r"smollm2", "HuggingFaceTB/SmolLM2-135M-Instruct", 135e6),
    (r"qwen2\.5.?coder", "Qwen/Qwen2.5-Coder-0.5B-Instruct", 0.49e9),
    (r"qwen2", "Qwen/Qwen2.5-0.5B-Instruct", 0.49e9),
    (r"qwen3\.[5-9]", "Qwen/Qwen3.5-0.8B", 0.8e9),
    (r"qwen3", "Qwen/Qwen3-0.6B", 0.6e9),
    (r"llama.?3", "meta-llama/Llama-3.2-1B-Instruct", 1.2e9),
    (r"gemma.?3", "google/gemma-3-270m-it", 0.27e9),
)
# This model drafts for any verifier through translation. That is less often right, so it must be far smaller.
_GENERAL_DRAFT, _GENERAL_DRAFT_PARAMETERS, _LARGEST_GENERAL_SHARE = DEFAULT_MODEL, 135e6, 0.15
_LARGEST_SHARE, _BEST_SHARE = 0.45, 0.1  # a draft's size, as a share of the verifier's parameters
_COMPARED_TOKENS = 4096  # enough for a first selection, since `check_pair` later compares all tokens
_MAX_MODELS_READ = 32
_MAX_BYTES_PER_PARAMETER = 4


class _ModelSummary(NamedTuple):
    parameters: int
    vocabulary: str  # a digest of the first tokens


def _digest(tokens: list[str]) -> str:
    return hashlib.sha256(repr(tokens[:_COMPARED_TOKENS]).encode(errors="replace")).hexdigest()


def _vocabulary_digest(folder: Path) -> str:
    tokenizer = msgspec.json.decode((folder / "tokenizer.json").read_bytes())
    ids = tokenizer["model"]["vocab"] | {token["content"]: token["id"] for token in tokenizer["added_tokens"]}
    return _digest(sorted(ids, key=ids.get))


def _summarise(path: Path) -> _ModelSummary | None:
    """Reads a model's size and vocabulary from its headers. Returns None if it is not a readable model."""
    with suppress(ModelError, OSError, LookupError, TypeError, msgspec.DecodeError):
        if path.is_file():
            file = GgufFile(path)
            tensors = list(file.tensors.values())
            vocabulary = _digest(file["tokenizer.ggml.tokens"])
        else:
            tensors = checkpoint_tensors(path)
            vocabulary = _vocabulary_digest(path)
        if tensors:
            return _ModelSummary(sum(math.prod(tensor.shape) for tensor in tensors), vocabulary)
    return None


def _models_in(folder: Path) -> Iterator[Path]:
    """Yields the GGUF files and the safetensors folders in a folder. Of shards, it yields only the first."""
    with suppress(OSError):
        for path in sorted(folder.iterdir()):
            if path.suffix == ".gguf" and path.name == Path(shard_names(path.name)[0]).name:
                is_model = path.is_file()
            else:
                is_model = any(path.glob("*.safetensors"))
            if is_model:
                yield path


def _local_models(verifier: str) -> dict[str, Path]:
    """Returns the models beside the verifier and in the hub's cache, by the names that a user would give."""
    from huggingface_hub.constants import HF_HUB_CACHE

    models: dict[str, Path] = {}
    if Path(verifier).exists():
        models |= {str(path): path for path in _models_in(Path(verifier).absolute().parent)}
    for ref in sorted(Path(HF_HUB_CACHE).glob("models--*/refs/main")):
        name = ref.parents[1].name.removeprefix("models--").replace("--", "/")
        snapshot = ref.parents[1] / "snapshots" / ref.read_text().strip()
        if any(snapshot.glob("*.safetensors")):
            models[name] = snapshot
        models |= {f"{name}:{path.name}": path for path in _models_in(snapshot) if path.is_file()}
    return models


def _size_on_disk(path: Path) -> int:
    files = [path] if path.is_file() else path.glob("*.safetensors")
    return sum(file.stat().st_size for file in files)


def _local_candidates(verifier: str, parameters: int) -> list[str]:
    """Returns the small models on this machine that have the verifier's vocabulary.

    The one nearest to the best size comes first. Between models of one size, the smaller file comes first.
    """
    max_parameters = _LARGEST_SHARE * parameters
    vocabulary = cached_result(
        "vocabularies", identity_of(verifier), lambda: _vocabulary_digest(small_files(verifier))
    )
    small_models = [
        (name, path)
        for name, path in _local_models(verifier).items()
        if _size_on_disk(path) <= _MAX_BYTES_PER_PARAMETER * max_parameters
    ]
    ranks = {}
    for name, path in small_models[:_MAX_MODELS_READ]:
        summary = cached_result("model-summaries", identity_of(str(path)), partial(_summarise, path))
        if summary and summary.vocabulary == vocabulary and summary.parameters <= max_parameters:
            distance_from_best = abs(math.log(summary.parameters / parameters / _BEST_SHARE))
            ranks[name] = (distance_from_best, _size_on_disk(path))
    return sorted(ranks, key=ranks.__getitem__)


def candidates(verifier: str, parameters: int | None) -> list[str]:
    """Returns the names of possible drafts, best first, without asking a hub.

    `parameters` is the verifier's parameter count, if that is known.
    """
    names = []
    if parameters:
        with suppress(ModelError, OSError, LookupError, TypeError):
            names = _local_candidates(verifier, parameters)
    for pattern, hub_draft, draft_parameters in _HUB_DRAFTS:
        if re.search(pattern, verifier, re.IGNORECASE):
            is_small = draft_parameters <= _LARGEST_SHARE * (parameters or math.inf)
            if is_small and hub_draft not in names:
                names.append(hub_draft)
            break
    is_small = _LARGEST_GENERAL_SHARE * (parameters or math.inf) >= _GENERAL_DRAFT_PARAMETERS
    if is_small and _GENERAL_DRAFT not in names:
        names.append(_GENERAL_DRAFT)
    return names
