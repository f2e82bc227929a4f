"""Phi-3 and Phi-4. They are Llama with fused projections, and RoPE may rotate only a part of each head."""

from typing import Any

from inference.models.families.family import (
    Family,
    attention_shape_of,
    build_architecture,
    require_activation,
    rope_of,
)
from inference.models.families.llama import attend
from inference.models.gguf.metadata import LONG_ROPE_FACTORS, SHORT_ROPE_FACTORS, ConfigDict, MetadataReader
from inference.models.gguf.names import DECODER, module_layouts
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation

_GGUF_TENSORS = DECODER | module_layouts(attn_qkv="self_attn.qkv_proj", ffn_up="mlp.gate_up_proj")


def _describe(config: Any) -> Architecture:
    require_activation(config.hidden_act, Activation.SILU)
    attention = attention_shape_of(config, rope_of(config, may_be_partial=True))
    qkv_widths = attention.query_width, attention.kv_width, attention.kv_width
    window = config.sliding_window or config.max_position_embeddings
    ffn = config.intermediate_size

    net = Builder(config.rms_norm_eps)
    x = net.embed("embed_tokens", config.hidden_size)
    for _ in net.layers(config.num_hidden_layers):
        qkv = net.linear(net.norm(x, "input_layernorm"), "self_attn.qkv_proj", sum(qkv_widths))
        net.add_linear(x, attend(net, qkv.split(*qkv_widths), attention, window), "self_attn.o_proj")

        normed = net.norm(x, "post_attention_layernorm")
        gate, up = net.linear(normed, "mlp.gate_up_proj", 2 * ffn).split(ffn, ffn)
        net.add_linear(x, net.gate(gate, up, Activation.SILU), "mlp.down_proj")
    return build_architecture(config, net.finish(net.norm(x, "norm")), ffn)


def _config_from_gguf(metadata: MetadataReader) -> ConfigDict:
    rotary_dim = metadata.size("rope.dimension_count", metadata.head_dim)
    original_context = metadata.size("rope.scaling.original_context_length", metadata.size("context_length"))
    rope = metadata.rope() | {"partial_rotary_factor": rotary_dim / metadata.head_dim}
    if SHORT_ROPE_FACTORS in metadata.file.tensors:
        rope |= {
            "rope_type": "longrope",
            "short_factor": metadata.rope_factors(SHORT_ROPE_FACTORS, rotary_dim),
            "long_factor": metadata.rope_factors(LONG_ROPE_FACTORS, rotary_dim),
            "attention_factor": metadata.get("rope.scaling.attn_factor", 1.0),
            "original_max_position_embeddings": original_context,
        }
    return metadata.decoder("phi3", "Phi3ForCausalLM", rotary_dim=rotary_dim) | {
        "intermediate_size": metadata.size("feed_forward_length"),
        "original_max_position_embeddings": original_context,
        "rope_parameters": rope,
        "sliding_window": metadata.get("attention.sliding_window") or None,
        "pad_token_id": None,
    }


FAMILY = Family(
    model_types=("phi3",),
    describe=_describe,
    gguf_architectures=("phi3",),
    config_from_gguf=_config_from_gguf,
    gguf_tensors=lambda _: _GGUF_TENSORS,
)
