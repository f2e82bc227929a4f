"""Qwen3 with a mixture of experts in place of the MLP. Its attention is that of Qwen3, in `llama.py`."""

from typing import Any

from inference.models.families.family import (
    Family,
    UnsupportedError,
    attention_shape_of,
    build_architecture,
    require_activation,
    rope_of,
)
from inference.models.families.llama import add_attention, add_mlp
from inference.models.gguf.metadata import ConfigDict, MetadataReader
from inference.models.gguf.names import DECODER, expert_layouts, module_layouts
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation, Value

GGUF_TENSORS = DECODER | expert_layouts("mlp.experts") | module_layouts(ffn_gate_inp="mlp.gate")


def routed_experts(net: Builder, source: Value, config: Any, renormalise: bool) -> Value:
    """Returns the weighted sum of the outputs of the experts that the router picks for each token."""
    if not 0 < config.num_experts_per_tok <= config.num_experts:
        raise UnsupportedError(f"{config.num_experts_per_tok} of {config.num_experts} experts a token")
    return net.experts(
        source,
        net.linear(source, "mlp.gate", config.num_experts),
        "mlp.experts",
        width=config.moe_intermediate_size,
        active=config.num_experts_per_tok,
        activation=Activation.SILU,
        renormalise=renormalise,
    )


def _describe(config: Any) -> Architecture:
    require_activation(config.hidden_act, Activation.SILU)
    attention = attention_shape_of(config, rope_of(config))
    window = config.sliding_window or config.max_position_embeddings

    net = Builder(config.rms_norm_eps)
    x = net.embed("embed_tokens", config.hidden_size)
    for layer in net.layers(config.num_hidden_layers):
        add_attention(net, x, attention, window, qk_norm=True)
        has_experts = layer not in config.mlp_only_layers and (layer + 1) % config.decoder_sparse_step == 0
        if has_experts:
            normed = net.norm(x, "post_attention_layernorm")
            net.add(x, routed_experts(net, normed, config, renormalise=config.norm_topk_prob))
        else:
            add_mlp(net, x, config.intermediate_size)
    network = net.finish(net.norm(x, "norm"))
    return build_architecture(config, network, ffn=config.num_experts_per_tok * config.moe_intermediate_size)


def experts_from_gguf(metadata: MetadataReader) -> ConfigDict:
    """Returns the configuration's fields for the routed experts."""
    return {
        "num_experts": metadata.size("expert_count"),
        "num_experts_per_tok": metadata.size("expert_used_count"),
        "moe_intermediate_size": metadata.size("expert_feed_forward_length"),
    }


def _config_from_gguf(metadata: MetadataReader) -> ConfigDict:
    config = metadata.decoder("qwen3_moe", "Qwen3MoeForCausalLM") | experts_from_gguf(metadata)
    return config | {"rope_parameters": metadata.rope(), "norm_topk_prob": True}


FAMILY = Family(
    model_types=("qwen3_moe",),
    describe=_describe,
    gguf_architectures=("qwen3moe",),
    config_from_gguf=_config_from_gguf,
    gguf_tensors=lambda _: GGUF_TENSORS,
)
