"""A GGUF file's metadata as a transformers configuration, and its tensors under transformers' names."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from inference.models.architecture import architecture_of
from inference.models.errors import ForeignArchitectureError, ModelError
from inference.models.families.registry import BY_GGUF_ARCHITECTURE
from inference.models.gguf.file import GgufFile
from inference.models.gguf.metadata import ROPE_FACTORS, ConfigDict, MetadataReader
from inference.models.gguf.names import EXPERT, TensorLayout
from inference.models.tensors import Tensor
from inference.models.weights import HEAD

_IN_A_FILE = re.compile(r"(?:blk\.(\d+)\.)?(.*)", re.DOTALL)
_IN_TRANSFORMERS = re.compile(r"(?:model\.layers\.(\d+)\.)?(.*)")


class MappedTensor(NamedTuple):
    tensor: Tensor  # of an expert, just its part
    layout: TensorLayout


def model_config(file: GgufFile) -> ConfigDict:
    """Refuses, by name, whatever the configuration could not express."""
    if not (family := BY_GGUF_ARCHITECTURE.get(file.architecture)):
        raise ForeignArchitectureError(
            f"The torch engine can't run {file.name}: it uses the architecture {file.architecture}, "
            f"not one of {', '.join(BY_GGUF_ARCHITECTURE)}."
        )
    config = family.config_from_gguf(keys := MetadataReader(file))
    keys.refuse_unread()
    return config


def _each_expert(name: str, stack: Tensor) -> Iterator[tuple[str, Tensor]]:
    """`stack` is [expert, row, input]. It may hold the rows of both the gate and the up projection."""
    names = [name.replace("gate_up", part) for part in ("gate", "up")] if "gate_up" in name else [name]
    matrix = replace(stack, shape=(stack.shape[1] // len(names), stack.shape[2]))
    for index in range(stack.shape[0] * len(names)):
        expert, part = divmod(index, len(names))
        yield (
            names[part].replace(EXPERT, str(expert)),
            replace(matrix, offset=stack.offset + index * matrix.nbytes),
        )


def model_tensors(file: GgufFile, config: ConfigDict) -> dict[str, MappedTensor]:
    """By transformers' names."""
    known = BY_GGUF_ARCHITECTURE[file.architecture].gguf_tensors(config)
    return map_tensors(keys := MetadataReader(file), known, range(keys.layers))


def map_tensors(
    keys: MetadataReader, known: Mapping[str, TensorLayout], blocks: range
) -> dict[str, MappedTensor]:
    """Those outside any block, and those of `blocks`, which become the layers from 0 on."""
    found = {}
    for tensor in keys.file.tensors.values():
        block, part = _IN_A_FILE.findall(tensor.name)[0]
        if part == ROPE_FACTORS or (
            block and int(block) not in blocks and int(block) < keys.size("block_count")
        ):
            continue
        if not (stored := known.get(part)) or (EXPERT in stored.name) != (len(tensor.shape) == 3):
            raise keys.refusal(f"the tensor {tensor.name}")
        in_a_layer = block and not part.startswith("nextn.")
        name = f"model.layers.{int(block) - blocks.start}.{stored.name}" if in_a_layer else stored.name
        if stored.is_row:
            tensor = replace(tensor, shape=(1, math.prod(tensor.shape)))
        for own_name, own in _each_expert(name, tensor) if EXPERT in name else [(name, tensor)]:
            found[own_name] = MappedTensor(own, stored)
    return found


def _expected_shapes(
    file: GgufFile, config: ConfigDict
) -> tuple[dict[str, tuple[int, ...]], tuple[str, ...]]:
    """By transformers' names. Then the names of any that may be there unused."""
    from transformers import AutoConfig

    try:
        parsed = AutoConfig.for_model(**config)
    except Exception as error:  # transformers' checks have no common base
        raise ModelError(f"The configuration of {file.name} can't be read: {error}") from error
    network = architecture_of(file.name, parsed).network
    shapes = network.tensors(config["vocab_size"])
    if not config["tie_word_embeddings"]:
        shapes[HEAD] = (config["vocab_size"], config["hidden_size"])
    for matrix in network.matrices():
        is_qkv = len(matrix.names) == 3
        biased = config.get("attention_bias" if "self_attn" in matrix.names[0] else "mlp_bias")
        if biased or (is_qkv and config["model_type"] == "qwen2"):
            shapes |= {
                f"{name}.bias": (height,) for name, height in zip(matrix.names, matrix.heights, strict=True)
            }
    return shapes, network.unused


def _name_in_file(file: GgufFile, config: ConfigDict, name: str) -> str:
    layer, part = _IN_TRANSFORMERS.findall(name)[0]
    part = re.sub(r"(?<=experts\.)\d+", EXPERT, part)
    known = BY_GGUF_ARCHITECTURE[file.architecture].gguf_tensors(config)
    own = next((own for own, stored in known.items() if stored.name == part), part)
    return f"blk.{layer}.{own}" if layer else own


def check_tensors(file: GgufFile, config: ConfigDict) -> None:
    """The file must have just those that `config` calls for."""
    found, (expected, unused) = model_tensors(file, config), _expected_shapes(file, config)
    for name, shape in expected.items():
        if name not in found:
            raise ModelError(f"{file.name} lacks the tensor {_name_in_file(file, config, name)}.")
        tensor, stored = found[name]
        flattened = len(shape) == 1 and stored.rows is not None and len(stored.rows) == tensor.shape[0]
        if ((math.prod(tensor.shape),) if flattened else tensor.shape) != shape:
            raise ModelError(
                f"In {file.name}, {tensor.name} has the shape {tensor.shape}, and should have {shape}."
            )
    if unknown := found.keys() - expected.keys() - set(unused):
        raise MetadataReader(file).refusal(f"the tensor {found[min(unknown)].tensor.name}")
