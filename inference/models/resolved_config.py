"""A text model's configuration with transformers' defaults filled in and its RoPE worked out.

A family describes its model from that as from the original, so a guest needs neither transformers nor torch.
"""

import json
from typing import Any

from inference.models.families.family import ResolvedConfig, rope_of
from inference.models.network.steps import Rope


def _fields(config: Any) -> dict[str, Any]:
    aliases = {alias: getattr(config, alias) for alias in config.attribute_map}
    return {name: value for name, value in config.to_dict().items() if not name.startswith("_")} | aliases


def settled_json(config: Any) -> str:
    text = config.get_text_config()
    tied = text.tie_word_embeddings or getattr(config, "tie_word_embeddings", False)
    common, layers, ropes = _fields(text), [], {}
    for layer in range(text.num_hidden_layers):
        own = text.per_layer_config[layer]
        layers.append({name: value for name, value in _fields(own).items() if value != common.get(name)})
        kind = "" if "rope_type" in text.rope_parameters else text.layer_types[layer]
        rope = rope_of(own, kind or None, may_be_partial=True)
        ropes[kind] = rope.frequencies, rope.scale
    return json.dumps({"common": common | {"tie_word_embeddings": tied}, "layers": layers, "ropes": ropes})


def read_settled(content: bytes) -> ResolvedConfig:
    parts = json.loads(content)
    ropes = {kind: Rope(tuple(frequencies), scale) for kind, (frequencies, scale) in parts["ropes"].items()}
    common = parts["common"] | {"ropes": ropes}
    layers = [ResolvedConfig(**common | own) for own in parts["layers"]]
    by_kind = dict(zip(common.get("layer_types") or (), layers, strict=False))
    return ResolvedConfig(**common | {"per_layer_config": dict(enumerate(layers)) | by_kind})
