"""SmolLM3, which is Llama with no RoPE in every fourth layer."""

from typing import Any

from inference.models.families.family import (
    FULL,
    SLIDING,
    Family,
    attention_shape_of,
    build_architecture,
    layer_types_of,
    require_activation,
    rope_of,
)
from inference.models.families.llama import (
    add_attention,
    add_mlp,
    llama_config_from_gguf,
    permuted_gguf_tensors,
)
from inference.models.gguf.metadata import ConfigDict, MetadataReader
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation

_NO_ROPE_INTERVAL = 4  # A GGUF file does not record it, and llama.cpp assumes this one too.


def _describe(config: Any) -> Architecture:
    require_activation(config.hidden_act, Activation.SILU)
    layer_types = layer_types_of(config, SLIDING, FULL)
    windows = {SLIDING: config.sliding_window, FULL: config.max_position_embeddings}
    rope = rope_of(config)

    net = Builder(config.rms_norm_eps)
    x = net.embed("embed_tokens", config.hidden_size)
    for layer in net.layers(config.num_hidden_layers):
        has_rope = config.no_rope_layers[layer]  # Despite the list's name, 1 means that RoPE is used.
        attention = attention_shape_of(config, rope if has_rope else None)
        add_attention(net, x, attention, windows[layer_types[layer]], qk_norm=False)
        add_mlp(net, x, config.intermediate_size)
    return build_architecture(config, net.finish(net.norm(x, "norm")), config.intermediate_size)


def _config_from_gguf(metadata: MetadataReader) -> ConfigDict:
    config = llama_config_from_gguf(metadata, "smollm3", "SmolLM3ForCausalLM")
    return config | {"no_rope_layer_interval": _NO_ROPE_INTERVAL, "pad_token_id": None}


FAMILY = Family(
    model_types=("smollm3",),
    describe=_describe,
    gguf_architectures=("smollm3",),
    config_from_gguf=_config_from_gguf,
    gguf_tensors=permuted_gguf_tensors,
)
