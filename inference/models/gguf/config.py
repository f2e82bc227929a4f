"""Translates a GGUF file's metadata and tensor names into those of transformers."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from inference.models.architecture import architecture_of
from inference.models.errors import ForeignArchitectureError, ModelError
from inference.models.families.registry import BY_GGUF_ARCHITECTURE
from inference.models.gguf.file import GgufFile
from inference.models.gguf.metadata import ROPE_TENSORS, ConfigDict, MetadataReader
from inference.models.gguf.names import EXPERT, TensorLayout
from inference.models.network.network import Network
from inference.models.tensors import Tensor
from inference.models.weights import HEAD

# Each pattern splits a tensor's name into its layer's number, which may be empty, and the rest.
_GGUF_NAME = re.compile(r"(?:blk\.(\d+)\.)?(.*)", re.DOTALL)
_TRANSFORMERS_NAME = re.compile(r"(?:model\.layers\.(\d+)\.)?(.*)")


class MappedTensor(NamedTuple):
    """A tensor in a file, with the layout that turns it into transformers' form."""

    tensor: Tensor  # for an expert, only that expert's part of the stacked tensor
    layout: TensorLayout


def model_config(file: GgufFile) -> ConfigDict:
    """Returns a file's configuration. Raises ModelError naming anything that it can't express."""
    family = BY_GGUF_ARCHITECTURE.get(file.architecture)
    if not family:
        raise ForeignArchitectureError(
            f"The torch engine can't run {file.name}: it uses the architecture {file.architecture}, "
            f"not one of {', '.join(BY_GGUF_ARCHITECTURE)}."
        )
    metadata = MetadataReader(file)
    config = family.config_from_gguf(metadata)
    metadata.refuse_unread()
    return config


def _split_experts(name: str, stack: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Yields the name and the tensor of each expert's matrix in a stack, which is [expert, row, input].

    An expert's rows may be those of its gate projection followed by those of its up projection.
    """
    names = [name.replace("gate_up", part) for part in ("gate", "up")] if "gate_up" in name else [name]
    matrix = replace(stack, shape=(stack.shape[1] // len(names), stack.shape[2]))
    for index in range(stack.shape[0] * len(names)):
        expert, part = divmod(index, len(names))
        yield (
            names[part].replace(EXPERT, str(expert)),
            replace(matrix, offset=stack.offset + index * matrix.nbytes),
        )


def model_tensors(file: GgufFile, config: ConfigDict) -> dict[str, MappedTensor]:
    """Returns the tensors of a file's model, keyed by transformers' names."""
    layouts = BY_GGUF_ARCHITECTURE[file.architecture].gguf_tensors(config)
    metadata = MetadataReader(file)
    return map_tensors(metadata, layouts, range(metadata.layers))


def map_tensors(
    metadata: MetadataReader, layouts: Mapping[str, TensorLayout], blocks: range
) -> dict[str, MappedTensor]:
    """Returns the tensors of `blocks` and those outside any block, keyed by transformers' names.

    The first of `blocks` becomes layer 0. Raises ModelError for a tensor that has no layout.
    """
    mapped = {}
    for tensor in metadata.file.tensors.values():
        block, part = _GGUF_NAME.findall(tensor.name)[0]
        in_another_block = block and int(block) not in blocks and int(block) < metadata.size("block_count")
        if part in ROPE_TENSORS or in_another_block:
            continue
        layout = layouts.get(part)
        is_stacked = len(tensor.shape) == 3
        if not layout or (EXPERT in layout.name) != is_stacked:
            raise metadata.refusal(f"the tensor {tensor.name}")
        name = layout.name
        if block and not part.startswith("nextn."):  # a head's `nextn` tensors belong to no layer
            name = f"model.layers.{int(block) - blocks.start}.{name}"
        if layout.is_row:
            tensor = replace(tensor, shape=(1, math.prod(tensor.shape)))
        if is_stacked:
            for expert_name, expert_tensor in _split_experts(name, tensor):
                mapped[expert_name] = MappedTensor(expert_tensor, layout)
        else:
            mapped[name] = MappedTensor(tensor, layout)
    return mapped


def _network(file: GgufFile, config: ConfigDict) -> Network:
    from transformers import AutoConfig

    try:
        parsed = AutoConfig.for_model(**config)
    except Exception as error:  # transformers' checks raise errors with no common base class
        raise ModelError(f"The configuration of {file.name} can't be read: {error}") from error
    return architecture_of(file.name, parsed).network


def _expected_shapes(network: Network, config: ConfigDict) -> dict[str, tuple[int, ...]]:
    """Returns the shape of every tensor that the model needs, including the output layer and the biases."""
    shapes = network.tensors(config["vocab_size"])
    if not config["tie_word_embeddings"]:
        shapes[HEAD] = (config["vocab_size"], config["hidden_size"])
    for matrix in network.matrices():
        is_qkv = len(matrix.names) == 3
        has_bias = config.get("attention_bias" if "self_attn" in matrix.names[0] else "mlp_bias")
        if has_bias or (is_qkv and config["model_type"] == "qwen2"):
            for name, height in zip(matrix.names, matrix.heights, strict=True):
                shapes[f"{name}.bias"] = (height,)
    return shapes


def _name_in_file(file: GgufFile, config: ConfigDict, name: str) -> str:
    """Translates transformers' name for a tensor back to the GGUF name, for an error message."""
    layer, part = _TRANSFORMERS_NAME.findall(name)[0]
    part = re.sub(r"(?<=experts\.)\d+", EXPERT, part)
    layouts = BY_GGUF_ARCHITECTURE[file.architecture].gguf_tensors(config)
    gguf_part = next((gguf_name for gguf_name, layout in layouts.items() if layout.name == part), part)
    return f"blk.{layer}.{gguf_part}" if layer else gguf_part


def check_tensors(file: GgufFile, config: ConfigDict) -> None:
    """Raises ModelError unless the file has exactly the tensors that `config` calls for."""
    present = model_tensors(file, config)
    network = _network(file, config)
    expected = _expected_shapes(network, config)
    for name, shape in expected.items():
        if name not in present:
            raise ModelError(f"{file.name} lacks the tensor {_name_in_file(file, config, name)}.")
        tensor, layout = present[name]
        # A network states a convolution's weights as a flat vector, and the file has a row for each channel.
        is_flattened = len(shape) == 1 and layout.rows is not None and len(layout.rows) == tensor.shape[0]
        actual = (math.prod(tensor.shape),) if is_flattened else tensor.shape
        if actual != shape:
            raise ModelError(
                f"In {file.name}, {tensor.name} has the shape {tensor.shape}, and should have {shape}."
            )
    if unknown := present.keys() - expected.keys() - set(network.unused):
        raise MetadataReader(file).refusal(f"the tensor {present[min(unknown)].tensor.name}")
