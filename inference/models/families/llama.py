"""Llama, Mistral, Ministral, Qwen2 and Qwen3, which differ only in sizes, biases, windows and norms on the
heads."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from inference.models.families.family import Family, activation_named, rope_of, sizes_of
from inference.models.gguf.keys import Config, Keys
from inference.models.gguf.names import DECODER, Stored
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.network import Network
from inference.models.network.steps import Activation, Rope, Value

FIRST_HEAD_NORM = "model.layers.0.self_attn.q_norm.weight"
# Mistral's files say llama.
_GGUF_HEADS = {"llama": "LlamaForCausalLM", "qwen2": "Qwen2ForCausalLM", "qwen3": "Qwen3ForCausalLM"}


def project_qkv(net: Builder, source: Value, queries: int, keys: int) -> list[Value]:
    heights = {"self_attn.q_proj": queries, "self_attn.k_proj": keys, "self_attn.v_proj": keys}
    return net.linears(source, heights)


def gated(net: Builder, source: Value, width: int, activation: Activation, name: str = "mlp") -> Value:
    """An MLP, up to its last projection."""
    gate, up = net.linears(source, {f"{name}.gate_proj": width, f"{name}.up_proj": width})
    return net.gate(gate, up, activation)


def add_attention(net: Builder, x: Value, shape: Architecture, layer: int, head_norms: bool) -> None:
    size, rope = shape.head_dim, Rope(shape.frequencies, shape.rope_scale)
    q, k, v = project_qkv(net, net.norm(x, "input_layernorm"), shape.heads * size, shape.kv_heads * size)
    if head_norms:
        q, k = net.norm(q, "self_attn.q_norm", size), net.norm(k, "self_attn.k_norm", size)
    cache = net.store(net.rotate(k, size, rope), v, size)
    attended = net.attend(net.rotate(q, size, rope), cache, shape.windows[layer], size**-0.5)
    net.add_linear(x, attended, "self_attn.o_proj")


def add_mlp(net: Builder, x: Value, width: int) -> None:
    normed = net.norm(x, "post_attention_layernorm")
    net.add_linear(x, gated(net, normed, width, Activation.SILU), "mlp.down_proj")


def network(shape: Architecture, head_norms: bool) -> Network:
    net = Builder(shape.norm_eps)
    x = net.embed("embed_tokens", shape.hidden)
    for layer in net.layers(shape.layers):
        add_attention(net, x, shape, layer, head_norms)
        add_mlp(net, x, shape.ffn)
    return net.finish(net.norm(x, "norm"))


def _describe(config: Any) -> Architecture:
    def window(layer: int) -> int | None:
        slides = config.model_type in ("mistral", "ministral3")
        if config.model_type.startswith("qwen") or config.model_type == "ministral":
            slides = config.layer_types[layer] == "sliding_attention"
        return config.sliding_window if slides else None

    activation_named(config.hidden_act, Activation.SILU)
    shape = sizes_of(config, config.intermediate_size, rope_of(config), window)
    if config.model_type == "ministral3" and config.rope_parameters.get("llama_4_scaling_beta"):
        # Its queries are scaled by 1 + β log(1 + ⌊position / original context⌋), which is 1 up to there.
        return replace(
            shape, context=min(shape.context, config.rope_parameters["original_max_position_embeddings"])
        )
    return shape


def _config_from_gguf(keys: Keys) -> Config:
    keys.expect("expert_count", 0)
    keys.get("attention.sliding_window")  # Mistral's files may have one, and llama.cpp passes over it too
    return keys.decoder(keys.file.architecture, _GGUF_HEADS[keys.file.architecture]) | {
        "intermediate_size": keys.size("feed_forward_length"),
        "rope_parameters": keys.rope(),
        "attention_bias": "blk.0.attn_output.bias" in keys.file.tensors,
        "mlp_bias": "blk.0.ffn_down.bias" in keys.file.tensors,
    }


def _gguf_tensors(config: Config) -> Mapping[str, Stored]:
    """RoPE turns pairs of rows. In a llama file they are neighbours; in transformers, half a head apart."""
    tensors = dict(DECODER)
    if config["model_type"] == "llama":
        for name, heads in (("attn_q", "num_attention_heads"), ("attn_k", "num_key_value_heads")):
            pairs = np.arange(config[heads] * config["head_dim"]).reshape(config[heads], -1, 2)
            for part in (f"{name}.weight", f"{name}.bias"):
                tensors[part] = tensors[part]._replace(rows=pairs.swapaxes(1, 2).ravel())
    return tensors


FAMILY = Family(
    ("llama", "mistral", "qwen2", "qwen3", "mistral3", "ministral", "ministral3"),
    _describe,
    tuple(_GGUF_HEADS),
    _config_from_gguf,
    _gguf_tensors,
)
