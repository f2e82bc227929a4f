"""Llama, Mistral, Ministral, Qwen2 and Qwen3.

They differ only in their sizes, their biases, their sliding windows, and whether they normalise each query
and key head. Other families reuse the blocks that are defined here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from inference.models.families.family import (
    SLIDING,
    AttentionShape,
    Family,
    attention_shape_of,
    build_architecture,
    require_activation,
    rope_of,
)
from inference.models.gguf.metadata import ConfigDict, MetadataReader
from inference.models.gguf.names import DECODER, TensorLayout
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation, Value

# transformers' model class for each GGUF architecture. Mistral's files have the architecture llama.
_MODEL_CLASSES = {"llama": "LlamaForCausalLM", "qwen2": "Qwen2ForCausalLM", "qwen3": "Qwen3ForCausalLM"}


def project_qkv(net: Builder, source: Value, query_width: int, kv_width: int) -> list[Value]:
    """Returns the queries, keys and values, which one fused projection computes."""
    heights = {"self_attn.q_proj": query_width, "self_attn.k_proj": kv_width, "self_attn.v_proj": kv_width}
    return net.linears(source, heights)


def gate_up(net: Builder, source: Value, width: int, activation: Activation, name: str = "mlp") -> Value:
    """Returns activation(gate_proj(source)) × up_proj(source), the input of a gated MLP's `down_proj`."""
    gate, up = net.linears(source, {f"{name}.gate_proj": width, f"{name}.up_proj": width})
    return net.gate(gate, up, activation)


def attend(
    net: Builder, qkv: Sequence[Value], attention: AttentionShape, window: int, scale: float = 0
) -> Value:
    """Rotates the queries and keys, caches the KV, and attends. The default `scale` is 1 / √head_dim."""
    q, k, v = qkv
    head_dim, rope = attention.head_dim, attention.rope
    cache = net.store(net.rotate(k, head_dim, rope) if rope else k, v, head_dim)
    return net.attend(net.rotate(q, head_dim, rope) if rope else q, cache, window, scale or head_dim**-0.5)


def add_attention(net: Builder, x: Value, attention: AttentionShape, window: int, qk_norm: bool) -> None:
    """Adds a pre-norm attention block's output to the residual stream `x`."""
    normed = net.norm(x, "input_layernorm")
    q, k, v = project_qkv(net, normed, attention.query_width, attention.kv_width)
    if qk_norm:
        q = net.norm(q, "self_attn.q_norm", attention.head_dim)
        k = net.norm(k, "self_attn.k_norm", attention.head_dim)
    net.add_linear(x, attend(net, (q, k, v), attention, window), "self_attn.o_proj")


def add_mlp(net: Builder, x: Value, width: int) -> None:
    """Adds a pre-norm SwiGLU block's output to the residual stream `x`."""
    normed = net.norm(x, "post_attention_layernorm")
    net.add_linear(x, gate_up(net, normed, width, Activation.SILU), "mlp.down_proj")


def _window(config: Any, layer: int) -> int:
    """Returns how many tokens back a layer attends."""
    if config.model_type in ("qwen2", "qwen3", "ministral"):
        slides = config.layer_types[layer] == SLIDING
    else:
        slides = config.model_type in ("mistral", "ministral3")
    if slides and config.sliding_window:
        return int(config.sliding_window)
    return int(config.max_position_embeddings)


def _describe(config: Any) -> Architecture:
    require_activation(config.hidden_act, Activation.SILU)
    attention = attention_shape_of(config, rope_of(config))

    net = Builder(config.rms_norm_eps)
    x = net.embed("embed_tokens", config.hidden_size)
    for layer in net.layers(config.num_hidden_layers):
        add_attention(net, x, attention, _window(config, layer), qk_norm=config.model_type == "qwen3")
        add_mlp(net, x, config.intermediate_size)
    shape = build_architecture(config, net.finish(net.norm(x, "norm")), config.intermediate_size)

    if config.model_type == "ministral3" and config.rope_parameters.get("llama_4_scaling_beta"):
        # This model scales its queries by 1 + β log(1 + ⌊position / original context⌋). No step computes
        # that factor, so the context ends where the factor stops being 1.
        original_context = config.rope_parameters["original_max_position_embeddings"]
        return replace(shape, context=min(shape.context, original_context))
    return shape


def llama_config_from_gguf(metadata: MetadataReader, model_type: str, model_class: str) -> ConfigDict:
    tensors = metadata.file.tensors
    metadata.expect("expert_count", 0)
    return metadata.decoder(model_type, model_class) | {
        "intermediate_size": metadata.size("feed_forward_length"),
        "rope_parameters": metadata.rope(),
        "attention_bias": "blk.0.attn_output.bias" in tensors,
        "mlp_bias": "blk.0.ffn_down.bias" in tensors,
    }


def _config_from_gguf(metadata: MetadataReader) -> ConfigDict:
    architecture = metadata.file.architecture
    metadata.get("attention.sliding_window")  # Mistral's files may have this key, which llama.cpp ignores too
    return llama_config_from_gguf(metadata, architecture, _MODEL_CLASSES[architecture])


def permuted_gguf_tensors(config: ConfigDict) -> Mapping[str, TensorLayout]:
    """Returns the tensors' layouts, which undo the converter's permutation of the query and key rows.

    RoPE rotates rows in pairs. The two rows of a pair are neighbours in a file of the architecture llama, and
    half a head apart in transformers.
    """
    layouts = dict(DECODER)
    for module, heads_field in (("attn_q", "num_attention_heads"), ("attn_k", "num_key_value_heads")):
        heads = config[heads_field]
        pairs = np.arange(heads * config["head_dim"]).reshape(heads, -1, 2)
        for name in (f"{module}.weight", f"{module}.bias"):
            layouts[name] = layouts[name]._replace(rows=pairs.swapaxes(1, 2).ravel())
    return layouts


def _gguf_tensors(config: ConfigDict) -> Mapping[str, TensorLayout]:
    return permuted_gguf_tensors(config) if config["model_type"] == "llama" else DECODER


FAMILY = Family(
    model_types=("llama", "mistral", "qwen2", "qwen3", "mistral3", "ministral", "ministral3"),
    describe=_describe,
    gguf_architectures=tuple(_MODEL_CLASSES),
    config_from_gguf=_config_from_gguf,
    gguf_tensors=_gguf_tensors,
)
