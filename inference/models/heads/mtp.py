"""Qwen3.5's layer for multi-token prediction (MTP). It has KV of its own, so it must read the prompt too."""

import json
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from inference.models.checkpoint import checkpoint_files, checkpoint_tensors, weight_map
from inference.models.errors import ModelError
from inference.models.families import qwen3_5
from inference.models.gguf.config import Located, located_tensors, model_config
from inference.models.gguf.file import GgufFile
from inference.models.gguf.keys import Keys
from inference.models.gguf.names import modules, with_norm_offset
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Value
from inference.models.safetensors_file import read_tensors
from inference.models.shared_weights import BorrowingWeights, located
from inference.models.sources.resolve import MTP, find, is_on_a_hub, small_files, weights_path
from inference.models.weights import EMBEDDING, HEAD, NORM, Weights
from protocol.messages import common_prefix_length

_IN_A_CHECKPOINT = re.compile(r"(?:.*\.)?mtp\.(.*)")
_IN_A_FILE = re.compile(r"blk\.\d+\.nextn\.eh_proj\.weight")
_FILE_PREFIX = "mtp-"
_GGUF_TENSORS = modules(**{
    "nextn.eh_proj": "model.fc",
    "nextn.enorm": "model.pre_fc_norm_embedding",
    "nextn.hnorm": "model.pre_fc_norm_hidden",
    "nextn.shared_head_norm": "model.own_norm",
    "nextn.embed_tokens": "model.own_embedding",
    "nextn.shared_head_head": "model.own_output",
})  # fmt: skip
_INSTEAD_OF = {
    NORM: "own_norm",
    EMBEDDING: "own_embedding",
    HEAD: "own_output",
}  # the model's, if it has them


def mixed_input(net: Builder, width: int) -> Value:
    embedded = net.norm(net.embed("embed_tokens", width), "pre_fc_norm_embedding")
    hidden = net.norm(net.hidden_state(width), "pre_fc_norm_hidden")
    return net.linear(net.join(embedded, hidden), "fc", width)


def is_one(name: str) -> bool:
    """`mtp`, or the path of a file with only those layers."""
    return name == MTP or (Path(name).name.startswith(_FILE_PREFIX) and Path(name).is_file())


def _holds_layers(file: GgufFile) -> bool:
    return any(map(_IN_A_FILE.fullmatch, file.tensors))


def _nearest(files: Iterable[str], model: str) -> str | None:
    """The `mtp-` file whose name goes on most like the model's. So it has its quantisation, if one does."""

    def likeness(file: str) -> int:
        return common_prefix_length(
            Path(file).name.removeprefix(_FILE_PREFIX).encode(), Path(model).name.encode()
        )

    named = [file for file in sorted(files) if Path(file).match(f"{_FILE_PREFIX}*.gguf")]
    return max(filter(likeness, named), key=likeness, default=None)


def _file_beside(verifier: str, weights: bool) -> GgufFile | None:
    if not is_on_a_hub(verifier):
        path = weights_path(verifier)
        nearest = _nearest(map(str, path.parent.iterdir()), path.name)
        return GgufFile(nearest) if nearest else None
    from inference.models.sources.hub import HubModel

    found = HubModel.named(verifier).gguf_beside(_nearest, weights)
    return None if not found else GgufFile(found) if isinstance(found, Path) else found.open()


def _gguf_file(verifier: str, weights: bool) -> GgufFile | None:
    """The verifier's own, or else the one beside it."""
    found = find(verifier, weights=weights)
    own = GgufFile(found) if isinstance(found, Path) else found.open()
    return own if _holds_layers(own) else _file_beside(verifier, weights)


def _tensor_names(verifier: str, folder: Path) -> Iterable[str]:
    if (files := checkpoint_files(folder)) and all(file.exists() for file in files):
        return [tensor.name for tensor in checkpoint_tensors(folder)]
    if files or not is_on_a_hub(verifier):
        return weight_map(folder)
    from inference.models.sources.hub import HubModel

    return [tensor.name for tensor in read_tensors(HubModel.named(verifier).source("model.safetensors"))]


def has_layers(verifier: str) -> bool:
    """By its tensors. A fine-tune's configuration still counts the layers that transformers has dropped."""
    folder = small_files(verifier)
    if json.loads((folder / "config.json").read_bytes()).get("model_type") not in qwen3_5.FAMILY.model_types:
        return False
    if find(verifier, weights=False) != folder:
        return bool(_gguf_file(verifier, weights=False))
    parts = {
        found[1] for name in _tensor_names(verifier, folder) if (found := _IN_A_CHECKPOINT.fullmatch(name))
    }
    return {"fc.weight", "layers.0.self_attn.o_proj.weight"} <= parts


def describe(name: str, verifier: str, config: Any, shape: Architecture) -> Architecture:
    if config.model_type not in qwen3_5.FAMILY.model_types or (name == MTP and not has_layers(verifier)):
        raise ModelError(
            f"{verifier} has no MTP layers that Tandem runs: those of Qwen3.5 and later, in its own files or "
            f"in an {_FILE_PREFIX}*.gguf beside it. `tandem distill --head` trains a head for any model."
        )
    net = Builder(shape.norm_eps, qwen3_5.NORM_OFFSET)
    x = mixed_input(net, shape.hidden)
    for _ in net.layers(1):
        qwen3_5.add_attention(net, x, shape)
        qwen3_5.add_feed_forward(net, x, config)
    output = net.norm(x, "norm")  # the next step reads it from after this norm, as it does the verifier's
    return replace(shape, windows=(shape.context,), network=net.finish(output, hidden_out=output))


def _from_gguf(file: GgufFile) -> dict[str, Located]:
    keys = Keys(file)
    if file.architecture not in qwen3_5.FAMILY.gguf_architectures or not _holds_layers(file):
        raise ModelError(f"{file.name} holds no MTP layers of Qwen3.5 or later.")
    own = with_norm_offset(_GGUF_TENSORS, qwen3_5.NORM_OFFSET)
    known = {**qwen3_5.FAMILY.gguf_tensors(model_config(file)), **own}
    found = located_tensors(keys, known, range(keys.layers, keys.layers + 1))
    for name in (EMBEDDING, HEAD):  # a file beside the model has copies of these
        found.pop(name, None)
    instead = {name: f"model.{other}.weight" for name, other in _INSTEAD_OF.items()}
    return found | {name: found[other] for name, other in instead.items() if other in found}


def open_head(name: str, verifier: str, lender: Weights) -> BorrowingWeights:
    if name == MTP and lender.folder.is_dir():
        renamed = {
            _IN_A_CHECKPOINT.sub(r"model.\1", name): name
            for name in lender.tensors
            if _IN_A_CHECKPOINT.match(name)
        }
        tensors = located(lender)
        return BorrowingWeights(lender.folder, {own: tensors[name] for own, name in renamed.items()}, lender)
    file = _gguf_file(verifier, weights=True) if name == MTP else GgufFile(name)
    if not file:
        raise ModelError(f"The {_FILE_PREFIX}*.gguf beside {verifier} is gone.")
    return BorrowingWeights(Path(file.name), _from_gguf(file), lender)
