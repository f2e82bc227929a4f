"""Gemma 3.

Unlike Llama, it normalises each block's output as well as its input, and its sliding-window layers have a
RoPE of their own.
"""

from collections.abc import Mapping
from typing import Any

from inference.models.families.family import (
    FULL,
    SLIDING,
    Family,
    UnsupportedError,
    build_architecture,
    layer_types_of,
    require_activation,
    rope_of,
)
from inference.models.families.llama import gate_up, project_qkv
from inference.models.gguf.metadata import ConfigDict, MetadataReader
from inference.models.gguf.names import DECODER, TensorLayout, module_layouts, with_norm_offset
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation

_NORM_OFFSET = 1.0  # a norm multiplies by 1 + weight
_FULL_ATTENTION_INTERVAL = 6  # in layers, if a GGUF file gives no pattern
# The 27B model has another attention scale, which no GGUF key gives. llama.cpp also goes by its layer count.
_LAYERS_OF_27B = 62
GGUF_TENSORS = DECODER | module_layouts(
    post_attention_norm="post_attention_layernorm",
    ffn_norm="pre_feedforward_layernorm",
    post_ffw_norm="post_feedforward_layernorm",
)


def _describe(config: Any) -> Architecture:
    if config.use_bidirectional_attention:
        raise UnsupportedError("bidirectional attention")
    if config.attn_logit_softcapping:
        raise UnsupportedError("attn_logit_softcapping")
    require_activation(config.hidden_activation, Activation.GELU)
    layer_types = layer_types_of(config, SLIDING, FULL)
    ropes = {layer_type: rope_of(config, layer_type) for layer_type in set(layer_types)}
    windows = {SLIDING: config.sliding_window, FULL: config.max_position_embeddings}
    hidden = config.hidden_size
    head_dim = config.head_dim
    query_width = config.num_attention_heads * head_dim
    kv_width = config.num_key_value_heads * head_dim

    net = Builder(config.rms_norm_eps, _NORM_OFFSET)
    x = net.scale(net.embed("embed_tokens", hidden), hidden**0.5)
    for layer in net.layers(config.num_hidden_layers):
        layer_type = layer_types[layer]
        q, k, v = project_qkv(net, net.norm(x, "input_layernorm"), query_width, kv_width)
        q = net.rotate(net.norm(q, "self_attn.q_norm", head_dim), head_dim, ropes[layer_type])
        k = net.rotate(net.norm(k, "self_attn.k_norm", head_dim), head_dim, ropes[layer_type])
        cache = net.store(k, v, head_dim)
        attended = net.attend(q, cache, windows[layer_type], scale=config.query_pre_attn_scalar**-0.5)
        attention_output = net.linear(attended, "self_attn.o_proj", hidden)
        net.add(x, net.norm(attention_output, "post_attention_layernorm"))

        normed = net.norm(x, "pre_feedforward_layernorm")
        activated = gate_up(net, normed, config.intermediate_size, Activation.GELU)
        mlp_output = net.linear(activated, "mlp.down_proj", hidden)
        net.add(x, net.norm(mlp_output, "post_feedforward_layernorm"))
    network = net.finish(net.norm(x, "norm"), config.final_logit_softcapping, fits_float16=False)
    return build_architecture(config, network, config.intermediate_size)


def layer_types_from_gguf(metadata: MetadataReader, interval: int = _FULL_ATTENTION_INTERVAL) -> list[str]:
    """Returns each layer's type. A file has either a flag for each layer, or the interval of full layers."""
    pattern = metadata.get("attention.sliding_window_pattern", interval)
    layers = range(metadata.layers)
    if not metadata.get("attention.sliding_window"):
        return [FULL for _ in layers]
    if isinstance(pattern, list):
        flags = metadata.per_layer("attention.sliding_window_pattern")
        return [SLIDING if slides else FULL for slides in flags]
    return [FULL if pattern and (layer + 1) % pattern == 0 else SLIDING for layer in layers]


def _config_from_gguf(metadata: MetadataReader) -> ConfigDict:
    metadata.expect("attn_logit_softcapping", 0)
    config = metadata.decoder("gemma3_text", "Gemma3ForCausalLM")
    if metadata.layers == _LAYERS_OF_27B:
        query_pre_attn_scalar = config["hidden_size"] // config["num_attention_heads"]
    else:
        query_pre_attn_scalar = config["head_dim"]
    return config | {
        "intermediate_size": metadata.size("feed_forward_length"),
        "layer_types": layer_types_from_gguf(metadata),
        "sliding_window": metadata.get("attention.sliding_window") or config["max_position_embeddings"],
        "rope_parameters": {FULL: metadata.rope(), SLIDING: metadata.sliding_rope()},
        "query_pre_attn_scalar": query_pre_attn_scalar,
        "final_logit_softcapping": metadata.get("final_logit_softcapping") or None,
    }


def _gguf_tensors(config: ConfigDict) -> Mapping[str, TensorLayout]:
    return with_norm_offset(GGUF_TENSORS, _NORM_OFFSET)


FAMILY = Family(
    model_types=("gemma3", "gemma3_text"),
    describe=_describe,
    gguf_architectures=("gemma3",),
    config_from_gguf=_config_from_gguf,
    gguf_tensors=_gguf_tensors,
)
