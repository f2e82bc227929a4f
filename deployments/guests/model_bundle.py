"""Packs the draft model into files for a guest, and lays those files out again on the guest.

Only data is sent: the weights, a configuration and a tokenizer. A guest never gets a chat template, an index
of shards or a file name.
"""

import hashlib
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgspec

from inference.models.architecture import architecture_of, read_config
from inference.models.distilled import CONFIG, read_draft_config, write_excerpt
from inference.models.gguf.file import shard_names
from inference.models.resolved_config import read_resolved, resolved_json
from inference.models.sources.cache import CONVERTED, cached
from inference.models.sources.cache_index import Use
from inference.models.sources.resolve import LOOKUP, converted, open_weights, small_files, weights_path
from inference.models.translation import Translation
from inference.sampler.stage_grammars import read_tokenizer_json, tokenizer_json
from inference.spec import StageSpec
from protocol.guests import File, FileKind, Welcome, label_of

# A distilled draft shares some of its verifier's files. On a guest, they go in this subfolder of the draft's.
_VERIFIER_FOLDER = "verifier"
_RESOLVED_CONFIG = "settled-config.json"
_TRANSLATION, _OWN_TOKENIZER_FOLDER = "translation.json", "own-tokenizer"


class ModelBundle(NamedTuple):
    """A draft model as a list of files, with the settings that a guest must run it under."""

    welcome: Welcome
    paths: dict[str, Path]  # The path of each file in `welcome` on this machine, by its digest.


class _SourceFile(NamedTuple):
    """A file on the server that belongs in a bundle."""

    kind: FileKind
    path: Path


def _text_file(spec: StageSpec, kind: FileKind, text: str) -> _SourceFile:
    """Returns a file in the cache that holds this text, so that it can be sent like any other file."""
    content = text.encode()

    def write(folder: Path) -> None:
        (folder / "content.json").write_bytes(content)

    name = f"{CONVERTED}/text-{hashlib.sha256(content).hexdigest()[:16]}"
    folder = cached(name, write, Use(spec.name, "converted", f"{kind} for guests"))
    return _SourceFile(kind, folder / "content.json")


def _weight_files(path: Path) -> list[_SourceFile]:
    """Lists the shards of a GGUF file, or the safetensors files of a folder."""
    if path.is_file():
        return [_SourceFile("gguf", Path(shard)) for shard in shard_names(str(path))]
    return [_SourceFile("weights", file) for file in sorted(set(open_weights(path).files.values()))]


def _verifier_excerpt(spec: StageSpec) -> Path:
    """Returns a file with only those weights of the verifier that a distilled draft reads."""
    assert spec.shape
    verifier = weights_path(spec.verifier)
    first_file = verifier if verifier.is_file() else min(verifier.glob("*.safetensors"))
    folder = converted(first_file, "excerpt", partial(write_excerpt, verifier, spec.shape.tied))
    return folder / "model.safetensors"


def _source_files(spec: StageSpec) -> list[_SourceFile]:
    """Lists every file that a guest needs, with the weights first."""
    if spec.model == LOOKUP or spec.is_head:  # Then there is nothing for a guest to draft with.
        return []
    path = weights_path(spec.model)
    files = _weight_files(path)
    config_model = spec.model
    if read_draft_config(path):  # A distilled draft's architecture is derived from its verifier's.
        files.append(_SourceFile("distilled", path / CONFIG))
        files.append(_SourceFile("lent", _verifier_excerpt(spec)))
        config_model = spec.verifier
    config = resolved_json(read_config(config_model, small_files(config_model)))
    files.append(_text_file(spec, "config", config))
    files.append(_text_file(spec, "tokenizer", tokenizer_json(spec)))
    if spec.translation:
        translation = msgspec.json.encode(spec.translation).decode()
        files.append(_text_file(spec, "translation", translation))
        files.append(_text_file(spec, "own-tokenizer", read_tokenizer_json(spec.model)))
    return files


def pack(spec: StageSpec) -> ModelBundle:
    """Makes the bundle of a draft model, on the server. It reads every file to compute its digest."""
    assert spec.context
    files = []
    paths = {}
    for kind, path in _source_files(spec):
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
            files.append(File(kind, digest, size=stream.tell()))
        paths[digest] = path
    welcome = Welcome(
        files=files,
        width=spec.width,
        context=spec.context,
        end_tokens=spec.end_tokens,
        dtype=spec.dtype,  # type: ignore[arg-type]
        prefix_cache=spec.prefix_cache,
        recall=spec.recall,
        characters=spec.characters,
        model=label_of(spec.name),
    )
    return ModelBundle(welcome, paths)


def _file_names(files: list[File]) -> list[str]:
    """Chooses the name that each file gets on the guest, which is the name that the loaders expect."""
    totals = Counter(file.kind for file in files)
    config_prefix = f"{_VERIFIER_FOLDER}/" if totals["distilled"] else ""
    counts = Counter[str]()
    names = []
    for file in files:
        counts[file.kind] += 1
        shard = f"-{counts[file.kind]:05}-of-{totals[file.kind]:05}" if totals[file.kind] > 1 else ""
        name_by_kind = {
            "gguf": f"draft{shard}.gguf",
            "weights": f"model{shard}.safetensors",
            "config": f"{config_prefix}{_RESOLVED_CONFIG}",
            "tokenizer": f"{config_prefix}tokenizer.json",
            "translation": _TRANSLATION,
            "own-tokenizer": f"{_OWN_TOKENIZER_FOLDER}/tokenizer.json",
            "distilled": CONFIG,
            "lent": f"{_VERIFIER_FOLDER}/model.safetensors",
        }
        names.append(name_by_kind[file.kind])
    return names


def unpack(bundle: ModelBundle, threads: int) -> StageSpec:
    """Links a bundle's files into a model folder, on the guest, and returns the spec that loads it.

    The spec's `verifier` is the folder that has the tokenizer, and any weights that the draft shares with
    its verifier.
    """
    welcome = bundle.welcome
    names = _file_names(welcome.files)

    def link_files(folder: Path) -> None:
        file_by_name = dict(zip(names, welcome.files, strict=True))  # If a name repeats, its last file wins.
        for name, file in file_by_name.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).symlink_to(bundle.paths[file.digest].absolute())

    cache_key = hashlib.sha256(repr((welcome.files, bundle.paths)).encode()).hexdigest()[:16]
    folder = cached(f"guest/model-{cache_key}", link_files, Use(welcome.model, "guest", "folder"))
    model = folder / names[0] if welcome.files[0].kind == "gguf" else folder
    distilled = read_draft_config(folder)
    config_folder = folder / _VERIFIER_FOLDER if distilled else folder
    shape = architecture_of("the draft", read_resolved((config_folder / _RESOLVED_CONFIG).read_bytes()))
    translation = None
    if (folder / _TRANSLATION).exists():
        translation = msgspec.json.decode((folder / _TRANSLATION).read_bytes(), type=Translation)
    return StageSpec(
        str(model),
        dtype=welcome.dtype,
        threads=threads,
        prefix_cache=welcome.prefix_cache,
        context=welcome.context,
        width=welcome.width,
        shape=distilled.architecture(shape) if distilled else shape,
        verifier=str(config_folder),
        recall=welcome.recall,
        characters=welcome.characters,
        end_tokens=welcome.end_tokens,
        translation=translation,
        tokenizer=str(folder / _OWN_TOKENIZER_FOLDER),
    )
