"""Gemma 4's assistant: a draft head of a few narrow layers, whose queries attend to the verifier's KV.

It has no KV of its own, so the last token is all that it needs of a sequence. All of its steps within one
round see the same keys, which are those of the tokens before that last one.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from inference.models.architecture import read_config
from inference.models.errors import ModelError
from inference.models.families import gemma4
from inference.models.families.family import SLIDING, UnsupportedError
from inference.models.gguf.config import map_tensors
from inference.models.gguf.file import GgufFile
from inference.models.gguf.metadata import MetadataReader
from inference.models.gguf.names import module_layouts
from inference.models.network.architecture import Architecture
from inference.models.network.steps import Attend
from inference.models.shared_weights import BorrowingWeights, mapped_tensors
from inference.models.sources.resolve import find, open_gguf, weights_path
from inference.models.weights import EMBEDDING, HEAD, Weights

_MODEL_TYPES = ("gemma4_assistant", "gemma4_unified_assistant")
_GGUF_ARCHITECTURE = "gemma4-assistant"
_PROJECTIONS = ("pre_projection", "post_projection")


def _folder_or_gguf(name: str) -> Path | GgufFile:
    location = find(name, weights=False)
    if isinstance(location, Path) and location.is_dir():
        return location
    return open_gguf(location)


def matches(name: str) -> bool:
    source = _folder_or_gguf(name)
    if isinstance(source, GgufFile):
        return source.metadata.get("general.architecture") == _GGUF_ARCHITECTURE
    try:
        return json.loads((source / "config.json").read_bytes())["model_type"] in _MODEL_TYPES
    except (OSError, ValueError, LookupError, TypeError):
        return False  # the folder is then read as an ordinary model, which reports what is wrong


def _metadata(file: GgufFile) -> MetadataReader:
    """Returns a reader for an assistant's file, after dropping what would mislead the reader."""
    # The file counts all of its blocks as multi-token prediction, and the reader would leave those out.
    file.metadata.pop(f"{_GGUF_ARCHITECTURE}.nextn_predict_layers", None)
    # These are the clusters that index the output layer. `open_head` says why they are not used.
    file.tensors = {
        name: tensor for name, tensor in file.tensors.items() if not name.startswith("masked_embd")
    }
    return MetadataReader(file)


def _read_config(name: str) -> tuple[Any, int]:
    """Returns the configuration of the assistant's layers, and the hidden size of the verifier it fits."""
    source = _folder_or_gguf(name)
    if isinstance(source, Path):
        config = read_config(name, source)
        return config.get_text_config(), config.backbone_hidden_size
    from transformers import AutoConfig

    metadata = _metadata(source)
    fields = gemma4.FAMILY.config_from_gguf(metadata) | {"num_kv_shared_layers": metadata.layers}
    return AutoConfig.for_model(**fields), metadata.size("embedding_length_out")


def describe(name: str, verifier: str, verifier_config: Any, verifier_shape: Architecture) -> Architecture:
    config, verifier_hidden = _read_config(name)
    if (
        verifier_config.model_type not in gemma4.FAMILY.model_types
        or verifier_shape.hidden != verifier_hidden
        or verifier_config.vocab_size != config.vocab_size
    ):
        raise ModelError(
            f"{name} is the assistant of a Gemma 4 with a hidden size of {verifier_hidden:,} and "
            f"{config.vocab_size:,} tokens, which {verifier} is not."
        )
    # Each layer reads the same cache as the verifier's last layer of its type.
    attend_steps = zip(verifier_config.layer_types, verifier_shape.network.each(Attend), strict=True)
    caches = {layer_type: step.cache for layer_type, step in attend_steps}
    decoder = gemma4.Decoder(config, caches)
    for layer_type in set(decoder.layer_types):
        layer_config = config.per_layer_config[layer_type]
        cache = caches[layer_type]
        if layer_config.head_dim != cache.head_dim or layer_config.num_attention_heads % cache.heads:
            raise UnsupportedError(f"heads that don't fit the KV of {layer_type}")
        # A row has the position of the last key, but its token belongs one position later.
        decoder.ropes[layer_type] = replace(decoder.ropes[layer_type], shift=1)
    decoder.windows[SLIDING] += 1  # transformers lets the assistant see one key more than the window

    net = decoder.net
    embedded = net.scale(net.embed("embed_tokens", verifier_hidden), verifier_hidden**0.5)
    joined = net.join(embedded, net.hidden_state(verifier_hidden))
    output = decoder.run(net.linear(joined, "pre_projection", config.hidden_size))
    hidden = net.linear(output, "post_projection", verifier_hidden)
    network = net.finish(
        output, fits_float16=False, hidden_out=hidden, borrowed=verifier_shape.network.caches
    )
    return decoder.architecture(network)


def open_head(name: str, verifier: str, verifier_weights: Weights) -> BorrowingWeights:
    """Finds the assistant's tensors. Its own embedding serves only as its output layer.

    A checkpoint may also have clusters that index the output layer. They are ignored, because the whole layer
    gives the best token, and the drafter prunes the layer in its own way.
    """
    path = weights_path(name)
    if path.is_dir():
        tensors = mapped_tensors(Weights(path))
        for projection in _PROJECTIONS:
            if f"{projection}.weight" in tensors:
                tensors[f"model.{projection}.weight"] = tensors[f"{projection}.weight"]
    else:
        metadata = _metadata(GgufFile(path))
        projections = {f"nextn.{projection}": f"model.{projection}" for projection in _PROJECTIONS}
        layouts = gemma4.GGUF_TENSORS | module_layouts(**projections)
        tensors = map_tensors(metadata, layouts, range(metadata.layers))
    if EMBEDDING not in tensors:
        raise ModelError(f"{path} lacks the tensor {EMBEDDING}.")
    tensors.setdefault(HEAD, tensors.pop(EMBEDDING))
    return BorrowingWeights(path, tensors, verifier_weights)
