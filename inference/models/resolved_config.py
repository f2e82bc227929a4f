"""A text model's configuration with transformers' defaults filled in and its RoPE worked out.

A family reads it just as it reads transformers' own, so a guest needs neither transformers nor torch.
"""

import json
from typing import Any

from inference.models.families.family import ResolvedConfig, rope_of
from inference.models.network.steps import Rope


def _fields(config: Any) -> dict[str, Any]:
    """Returns a configuration's public fields, including those that it also has under another name."""
    aliases = {alias: getattr(config, alias) for alias in config.attribute_map}
    return {name: value for name, value in config.to_dict().items() if not name.startswith("_")} | aliases


def resolved_json(config: Any) -> str:
    """Serialises a transformers configuration as its common fields, each layer's changes, and its RoPEs."""
    text_config = config.get_text_config()
    common = _fields(text_config)
    layers = []
    ropes = {}
    for layer in range(text_config.num_hidden_layers):
        layer_config = text_config.per_layer_config[layer]
        fields = _fields(layer_config)
        layers.append({name: value for name, value in fields.items() if value != common.get(name)})
        layer_type = "" if "rope_type" in text_config.rope_parameters else text_config.layer_types[layer]
        rope = rope_of(layer_config, layer_type or None, may_be_partial=True)
        ropes[layer_type] = (rope.frequencies, rope.scale)
    tied = text_config.tie_word_embeddings or getattr(config, "tie_word_embeddings", False)
    return json.dumps({"common": common | {"tie_word_embeddings": tied}, "layers": layers, "ropes": ropes})


def read_resolved(content: bytes) -> ResolvedConfig:
    """Reads what `resolved_json` wrote."""
    parts = json.loads(content)
    ropes = {
        layer_type: Rope(tuple(frequencies), scale)
        for layer_type, (frequencies, scale) in parts["ropes"].items()
    }
    common = parts["common"] | {"ropes": ropes}
    layers = [ResolvedConfig(**common | changes) for changes in parts["layers"]]
    # As in transformers, a layer's configuration can be looked up by its index or by its type.
    by_type = dict(zip(common.get("layer_types") or (), layers, strict=False))
    return ResolvedConfig(**common | {"per_layer_config": dict(enumerate(layers)) | by_type})
