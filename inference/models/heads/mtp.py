"""Qwen3.5's layer for multi-token prediction (MTP). It has its own KV, so it must read the prompt too.

Its tensors are in the verifier's own files, or in a GGUF file beside them whose name begins with `mtp-`.
"""

import json
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from inference.models.checkpoint import checkpoint_files, checkpoint_tensors, weight_map
from inference.models.errors import ModelError
from inference.models.families import qwen3_5
from inference.models.gguf.config import MappedTensor, map_tensors, model_config
from inference.models.gguf.file import GgufFile
from inference.models.gguf.metadata import MetadataReader
from inference.models.gguf.names import module_layouts, with_norm_offset
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Value
from inference.models.safetensors_file import read_tensors
from inference.models.shared_weights import BorrowingWeights, mapped_tensors
from inference.models.sources.resolve import MTP, find, is_on_a_hub, open_gguf, small_files, weights_path
from inference.models.weights import EMBEDDING, HEAD, NORM, Weights
from protocol.messages import common_prefix_length

_SAFETENSORS_NAME = re.compile(r"(?:.*\.)?mtp\.(.*)")  # matches any tensor of the MTP layer
_GGUF_MARKER = re.compile(r"blk\.\d+\.nextn\.eh_proj\.weight")  # matches a tensor that every MTP layer has
_FILE_PREFIX = "mtp-"
_GGUF_TENSORS = module_layouts(**{
    "nextn.eh_proj": "model.fc",
    "nextn.enorm": "model.pre_fc_norm_embedding",
    "nextn.hnorm": "model.pre_fc_norm_hidden",
    "nextn.shared_head_norm": "model.mtp_norm",
    "nextn.embed_tokens": "model.mtp_embedding",
    "nextn.shared_head_head": "model.mtp_output",
})  # fmt: skip
# Each of the model's tensors here is replaced by the MTP layer's own, if the GGUF file has that.
_OVERRIDES = {
    NORM: "model.mtp_norm.weight",
    EMBEDDING: "model.mtp_embedding.weight",
    HEAD: "model.mtp_output.weight",
}


def mixed_input(net: Builder, width: int) -> Value:
    """Returns the layer's input: one projection of the token's embedding and the previous hidden state."""
    embedded = net.norm(net.embed("embed_tokens", width), "pre_fc_norm_embedding")
    hidden = net.norm(net.hidden_state(width), "pre_fc_norm_hidden")
    return net.linear(net.join(embedded, hidden), "fc", width)


def matches(name: str) -> bool:
    """Returns whether `name` is `mtp`, or the path of a file that holds only MTP layers."""
    return name == MTP or (Path(name).name.startswith(_FILE_PREFIX) and Path(name).is_file())


def _holds_layers(file: GgufFile) -> bool:
    return any(map(_GGUF_MARKER.fullmatch, file.tensors))


def _closest_mtp_file(files: Iterable[str], model_file: str) -> str | None:
    """Returns the `mtp-` file whose name has the longest prefix in common with the model's.

    That is the file with the model's quantisation, if there is one.
    """

    def likeness(file: str) -> int:
        name = Path(file).name.removeprefix(_FILE_PREFIX)
        return common_prefix_length(name.encode(), Path(model_file).name.encode())

    mtp_files = [file for file in sorted(files) if Path(file).match(f"{_FILE_PREFIX}*.gguf")]
    return max(filter(likeness, mtp_files), key=likeness, default=None)


def _file_beside(verifier: str, weights: bool) -> GgufFile | None:
    """Opens the `mtp-` file in the verifier's folder or repository, if there is one."""
    if not is_on_a_hub(verifier):
        path = weights_path(verifier)
        closest = _closest_mtp_file(map(str, path.parent.iterdir()), path.name)
        return GgufFile(closest) if closest else None
    from inference.models.sources.hub import HubModel

    location = HubModel.named(verifier).gguf_beside(_closest_mtp_file, weights)
    return open_gguf(location) if location else None


def _gguf_with_layers(verifier: str, weights: bool) -> GgufFile | None:
    """Opens the GGUF file that holds the MTP layers: the verifier's own, or else the one beside it."""
    file = open_gguf(find(verifier, weights=weights))
    return file if _holds_layers(file) else _file_beside(verifier, weights)


def _tensor_names(verifier: str, folder: Path) -> Iterable[str]:
    """Lists a safetensors checkpoint's tensors without downloading its weights."""
    files = checkpoint_files(folder)
    if files and all(file.exists() for file in files):
        return [tensor.name for tensor in checkpoint_tensors(folder)]
    if files or not is_on_a_hub(verifier):
        return weight_map(folder)
    from inference.models.sources.hub import HubModel

    return [tensor.name for tensor in read_tensors(HubModel.named(verifier).source("model.safetensors"))]


def has_layers(verifier: str) -> bool:
    """Returns whether a model has MTP layers.

    The tensors decide, because a fine-tune's configuration still counts layers that transformers has dropped.
    """
    folder = small_files(verifier)
    if json.loads((folder / "config.json").read_bytes()).get("model_type") not in qwen3_5.FAMILY.model_types:
        return False
    is_gguf = find(verifier, weights=False) != folder
    if is_gguf:
        return _gguf_with_layers(verifier, weights=False) is not None
    name_matches = map(_SAFETENSORS_NAME.fullmatch, _tensor_names(verifier, folder))
    names = {match[1] for match in name_matches if match}
    return {"fc.weight", "layers.0.self_attn.o_proj.weight"} <= names


def describe(name: str, verifier: str, verifier_config: Any, verifier_shape: Architecture) -> Architecture:
    is_qwen3_5 = verifier_config.model_type in qwen3_5.FAMILY.model_types
    if not is_qwen3_5 or (name == MTP and not has_layers(verifier)):
        raise ModelError(
            f"{verifier} has no MTP layers that Tandem runs: those of Qwen3.5 and later, in its own files or "
            f"in an {_FILE_PREFIX}*.gguf beside it. `tandem distill --head` trains a head for any model."
        )
    attention = qwen3_5.attention_shape(verifier_config)
    net = Builder(verifier_shape.norm_eps, qwen3_5.NORM_OFFSET)
    x = mixed_input(net, verifier_shape.hidden)
    for _ in net.layers(1):
        qwen3_5.add_attention(net, x, attention, window=verifier_shape.context)
        qwen3_5.add_feed_forward(net, x, verifier_config)
    # The next step reads the hidden state from after the final norm, as the first step reads the verifier's.
    output = net.norm(x, "norm")
    return replace(verifier_shape, layers=1, network=net.finish(output, hidden_out=output))


def _tensors_from_gguf(file: GgufFile) -> dict[str, MappedTensor]:
    metadata = MetadataReader(file)
    if file.architecture not in qwen3_5.FAMILY.gguf_architectures or not _holds_layers(file):
        raise ModelError(f"{file.name} holds no MTP layers of Qwen3.5 or later.")
    layouts = {
        **qwen3_5.FAMILY.gguf_tensors(model_config(file)),
        **with_norm_offset(_GGUF_TENSORS, qwen3_5.NORM_OFFSET),
    }
    tensors = map_tensors(metadata, layouts, range(metadata.layers, metadata.layers + 1))
    for name in (EMBEDDING, HEAD):  # an `mtp-` file has copies of these, but the verifier's are shared
        tensors.pop(name, None)
    for name, override in _OVERRIDES.items():
        if override in tensors:
            tensors[name] = tensors[override]
    return tensors


def open_head(name: str, verifier: str, verifier_weights: Weights) -> BorrowingWeights:
    if name == MTP and verifier_weights.folder.is_dir():
        tensors = {
            _SAFETENSORS_NAME.sub(r"model.\1", tensor_name): tensor
            for tensor_name, tensor in mapped_tensors(verifier_weights).items()
            if _SAFETENSORS_NAME.match(tensor_name)
        }
        return BorrowingWeights(verifier_weights.folder, tensors, verifier_weights)
    file = _gguf_with_layers(verifier, weights=True) if name == MTP else GgufFile(name)
    if not file:
        raise ModelError(f"The {_FILE_PREFIX}*.gguf beside {verifier} is gone.")
    return BorrowingWeights(Path(file.name), _tensors_from_gguf(file), verifier_weights)
