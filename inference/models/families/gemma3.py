"""Gemma 3. Each block's output is normed too, and layers with a window have a RoPE of their own."""

from collections.abc import Mapping
from typing import Any

from inference.models.families.family import (
    Family,
    UnsupportedError,
    activation_named,
    layer_types,
    rope_of,
    sizes_of,
)
from inference.models.families.llama import gated, project_qkv
from inference.models.gguf.keys import Config, Keys
from inference.models.gguf.names import DECODER, Stored, modules, with_norm_offset
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation

SLIDING, FULL = "sliding_attention", "full_attention"
_NORM_OFFSET = 1.0
_FULL_EVERY = 6  # layers
_LAYERS_OF_27B = 62  # by which llama.cpp knows that model, whose scale no key gives
GGUF_TENSORS = DECODER | modules(
    post_attention_norm="post_attention_layernorm",
    ffn_norm="pre_feedforward_layernorm",
    post_ffw_norm="post_feedforward_layernorm",
)


def _describe(config: Any) -> Architecture:
    if config.use_bidirectional_attention:
        raise UnsupportedError("bidirectional attention")
    if config.attn_logit_softcapping:
        raise UnsupportedError("attn_logit_softcapping")
    activation = activation_named(config.hidden_activation, Activation.GELU)
    kinds = layer_types(config, SLIDING, FULL)
    ropes = {kind: rope_of(config, kind) for kind in set(kinds)}
    windows = {SLIDING: config.sliding_window, FULL: config.max_position_embeddings}
    hidden, size = config.hidden_size, config.head_dim
    queries, keys = config.num_attention_heads * size, config.num_key_value_heads * size

    net = Builder(config.rms_norm_eps, _NORM_OFFSET)
    x = net.scale(net.embed("embed_tokens", hidden), hidden**0.5)
    for layer in net.layers(config.num_hidden_layers):
        rope, window = ropes[kinds[layer]], windows[kinds[layer]]
        q, k, v = project_qkv(net, net.norm(x, "input_layernorm"), queries, keys)
        q = net.rotate(net.norm(q, "self_attn.q_norm", size), size, rope)
        k = net.rotate(net.norm(k, "self_attn.k_norm", size), size, rope)
        attended = net.attend(q, net.store(k, v, size), window, config.query_pre_attn_scalar**-0.5)
        net.add(x, net.norm(net.linear(attended, "self_attn.o_proj", hidden), "post_attention_layernorm"))

        inner = gated(net, net.norm(x, "pre_feedforward_layernorm"), config.intermediate_size, activation)
        net.add(x, net.norm(net.linear(inner, "mlp.down_proj", hidden), "post_feedforward_layernorm"))
    network = net.finish(net.norm(x, "norm"), config.final_logit_softcapping, fits_float16=False)
    return sizes_of(config, config.intermediate_size, ropes[kinds[0]], lambda at: windows[kinds[at]], network)


def sliding_layers(keys: Keys) -> list[str]:
    """Each layer's type. The file gives either a flag for each, or how often one is full."""
    pattern, layers = keys.get("attention.sliding_window_pattern", _FULL_EVERY), range(keys.layers)
    if not keys.get("attention.sliding_window"):
        return [FULL for _ in layers]
    if isinstance(pattern, list):
        return [SLIDING if slides else FULL for slides in keys.each_layer("attention.sliding_window_pattern")]
    return [FULL if pattern and (layer + 1) % pattern == 0 else SLIDING for layer in layers]


def _config_from_gguf(keys: Keys) -> Config:
    keys.expect("attn_logit_softcapping", 0)
    config = keys.decoder("gemma3_text", "Gemma3ForCausalLM")
    hidden_a_head = config["hidden_size"] // config["num_attention_heads"]
    return config | {
        "intermediate_size": keys.size("feed_forward_length"),
        "layer_types": sliding_layers(keys),
        "sliding_window": keys.get("attention.sliding_window") or config["max_position_embeddings"],
        "rope_parameters": {FULL: keys.rope(), SLIDING: keys.sliding_rope()},
        "query_pre_attn_scalar": hidden_a_head if keys.layers == _LAYERS_OF_27B else config["head_dim"],
        "final_logit_softcapping": keys.get("final_logit_softcapping") or None,
    }


def _gguf_tensors(config: Config) -> Mapping[str, Stored]:
    return with_norm_offset(GGUF_TENSORS, _NORM_OFFSET)


FAMILY = Family(("gemma3", "gemma3_text"), _describe, ("gemma3",), _config_from_gguf, _gguf_tensors)
