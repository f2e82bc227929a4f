"""Gemma 4's assistant: a few narrow layers that have only queries, and attend to the verifier's KV.

So it needs nothing of a history but its last token. All its steps after one verdict see the same keys: those
up to the token before that one.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from inference.models.architecture import read_config
from inference.models.errors import ModelError
from inference.models.families import gemma4
from inference.models.families.family import UnsupportedError
from inference.models.families.gemma3 import SLIDING
from inference.models.gguf.config import located_tensors
from inference.models.gguf.file import GgufFile
from inference.models.gguf.keys import Keys
from inference.models.gguf.names import modules
from inference.models.network.architecture import Architecture
from inference.models.network.steps import Attend
from inference.models.shared_weights import BorrowingWeights, located
from inference.models.sources.resolve import find, weights_path
from inference.models.weights import EMBEDDING, HEAD, Weights

_MODEL_TYPES = ("gemma4_assistant", "gemma4_unified_assistant")
_GGUF_ARCHITECTURE = "gemma4-assistant"
_PROJECTIONS = ("pre_projection", "post_projection")


def _source(name: str) -> Path | GgufFile:
    found = find(name, weights=False)
    if isinstance(found, Path):
        return found if found.is_dir() else GgufFile(found)
    return found.open()


def is_one(name: str) -> bool:
    if isinstance(source := _source(name), GgufFile):
        return source.metadata.get("general.architecture") == _GGUF_ARCHITECTURE
    try:
        return json.loads((source / "config.json").read_bytes())["model_type"] in _MODEL_TYPES
    except (OSError, ValueError, LookupError, TypeError):
        return False  # reading it as a model will say why


def _keys(file: GgufFile) -> Keys:
    """Its file counts all of its blocks as ones for multi-token prediction, which `Keys` would leave out."""
    file.metadata.pop(f"{_GGUF_ARCHITECTURE}.nextn_predict_layers", None)
    file.tensors = {name: each for name, each in file.tensors.items() if not name.startswith("masked_embd")}
    return Keys(file)


def _config(name: str) -> tuple[Any, int]:
    """Of its layers; and the width of the verifier that it was made for."""
    if isinstance(source := _source(name), Path):
        config = read_config(name, source)
        return config.get_text_config(), config.backbone_hidden_size
    from transformers import AutoConfig

    keys = _keys(source)
    fields = gemma4.FAMILY.config_from_gguf(keys) | {"num_kv_shared_layers": keys.layers}
    return AutoConfig.for_model(**fields), keys.size("embedding_length_out")


def describe(name: str, verifier: str, config: Any, shape: Architecture) -> Architecture:
    own, backbone = _config(name)
    is_gemma_4 = config.model_type in gemma4.FAMILY.model_types
    if not (is_gemma_4 and shape.network) or (backbone, own.vocab_size) != (shape.hidden, config.vocab_size):
        raise ModelError(
            f"{name} is the assistant of a Gemma 4 with a hidden size of {backbone:,} and "
            f"{own.vocab_size:,} tokens, which {verifier} is not."
        )
    attends = shape.network.each(Attend)
    caches = {kind: step.cache for kind, step in zip(config.layer_types, attends, strict=True)}
    layers = gemma4.Layers(own, caches)
    for kind in set(layers.kinds):
        sizes, cache = own.per_layer_config[kind], caches[kind]
        if sizes.head_dim != cache.head_dim or sizes.num_attention_heads % cache.heads:
            raise UnsupportedError(f"heads that don't fit the KV of {kind}")
        # A row stands at the last key's position, and its token at the next.
        layers.ropes[kind] = replace(layers.ropes[kind], shift=1)
    layers.windows[SLIDING] += 1  # transformers gives it the window's keys, and one more

    net = layers.net
    embedded = net.scale(net.embed("embed_tokens", backbone), backbone**0.5)
    x = net.linear(net.join(embedded, net.hidden_state(backbone)), "pre_projection", own.hidden_size)
    hidden = net.linear(output := layers.run(x), "post_projection", backbone)
    network = net.finish(output, fits_float16=False, hidden_out=hidden, borrowed=shape.network.caches)
    return layers.architecture(network)


def open_head(name: str, verifier: str, lender: Weights) -> BorrowingWeights:
    """Its own embedding is only its output layer. The clusters that may index that are passed over: the
    whole layer gives the best token, and the drafter cuts it in its own way."""
    if (path := weights_path(name)).is_dir():
        own = located(Weights(path))
        own |= {f"model.{each}.weight": own[key] for each in _PROJECTIONS if (key := f"{each}.weight") in own}
    else:
        keys, projections = _keys(GgufFile(path)), {f"nextn.{each}": f"model.{each}" for each in _PROJECTIONS}
        own = located_tensors(
            keys, {**gemma4.FAMILY.gguf_tensors({}), **modules(**projections)}, range(keys.layers)
        )
    if EMBEDDING not in own:
        raise ModelError(f"{path} lacks the tensor {EMBEDDING}.")
    own.setdefault(HEAD, own.pop(EMBEDDING))
    return BorrowingWeights(path, own, lender)
