"""The draft model as files for a guest: packed on the server, and laid out again on the guest.

Only data goes: weights, a configuration and a tokenizer. Not a chat template, an index of shards, or any
name.
"""

import hashlib
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from inference.models.architecture import architecture_of, read_config
from inference.models.distilled import CONFIG, read_draft_config, write_excerpt
from inference.models.gguf.file import shard_names
from inference.models.resolved_config import read_settled, settled_json
from inference.models.sources.cache import cached
from inference.models.sources.resolve import cache_name, open_weights, small_files, weights_path
from inference.sampler.stage_grammars import tokenizer_json
from inference.spec import StageSpec
from protocol.guests import File, FileKind, Welcome

_LENDER = "verifier"  # the folder, within a distilled draft's, of what it borrows
_SETTLED = "settled-config.json"


class ModelBundle(NamedTuple):
    welcome: Welcome
    paths: dict[str, Path]  # by digest


def _text_file(text: str) -> Path:
    content = text.encode()

    def write(folder: Path) -> None:
        (folder / "content.json").write_bytes(content)

    return cached(f"parcels/{hashlib.sha256(content).hexdigest()[:16]}", write) / "content.json"


def _weights(path: Path) -> list[tuple[FileKind, Path]]:
    if path.is_file():
        return [("gguf", Path(shard)) for shard in shard_names(str(path))]
    return [("weights", file) for file in sorted(set(open_weights(path).files.values()))]


def _lent(spec: StageSpec) -> Path:
    assert spec.shape
    lender = weights_path(spec.verifier)
    first_file = lender if lender.is_file() else min(lender.glob("*.safetensors"))
    excerpt = cached(f"{cache_name(first_file)}-excerpt", partial(write_excerpt, lender, spec.shape.tied))
    return excerpt / "model.safetensors"


def _files(spec: StageSpec) -> list[tuple[FileKind, Path]]:
    path, described = weights_path(spec.model), spec.model
    files = _weights(path)
    if read_draft_config(path):
        files += [("distilled", path / CONFIG), ("lent", _lent(spec))]
        described = spec.verifier
    config = settled_json(read_config(described, small_files(described)))
    return [*files, ("config", _text_file(config)), ("tokenizer", _text_file(tokenizer_json(spec)))]


def pack(spec: StageSpec) -> ModelBundle:
    assert spec.context
    files, paths = [], {}
    for kind, path in _files(spec):
        with path.open("rb") as stream:
            files.append(File(kind, hashlib.file_digest(stream, "sha256").hexdigest(), stream.tell()))
        paths[files[-1].digest] = path
    settings = spec.width, spec.context, spec.end_tokens, spec.dtype, spec.prefix_cache, spec.recall
    return ModelBundle(Welcome(files, *settings), paths)  # type: ignore[arg-type]


def _names(files: list[File]) -> list[str]:
    totals, counts, names = Counter(file.kind for file in files), Counter[str](), []
    described = f"{_LENDER}/" if totals["distilled"] else ""
    for file in files:
        counts[file.kind] += 1
        shard = f"-{counts[file.kind]:05}-of-{totals[file.kind]:05}" if totals[file.kind] > 1 else ""
        by_kind = {
            "gguf": f"draft{shard}.gguf",
            "weights": f"model{shard}.safetensors",
            "config": f"{described}{_SETTLED}",
            "tokenizer": f"{described}tokenizer.json",
            "distilled": CONFIG,
            "lent": f"{_LENDER}/model.safetensors",
        }
        names.append(by_kind[file.kind])
    return names


def unpack(parcel: ModelBundle, threads: int) -> StageSpec:
    """The spec's `verifier` is a folder with the tokenizer, and with whatever the draft borrows."""
    welcome, names = parcel.welcome, _names(parcel.welcome.files)

    def lay_out(folder: Path) -> None:
        for name, file in dict(zip(names, welcome.files, strict=True)).items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).symlink_to(parcel.paths[file.digest].absolute())

    identity = hashlib.sha256(repr((welcome.files, parcel.paths)).encode()).hexdigest()[:16]
    folder = cached(f"guest/model-{identity}", lay_out)
    model = str(folder / names[0] if welcome.files[0].kind == "gguf" else folder)
    distilled = read_draft_config(folder)
    described = folder / _LENDER if distilled else folder
    shape = architecture_of("the draft", read_settled((described / _SETTLED).read_bytes()))
    spec = StageSpec(model, dtype=welcome.dtype, threads=threads, prefix_cache=welcome.prefix_cache)
    return replace(
        spec,
        context=welcome.context,
        width=welcome.width,
        shape=distilled.architecture(shape) if distilled else shape,
        verifier=str(described),
        recall=welcome.recall,
        end_tokens=welcome.end_tokens,
    )
