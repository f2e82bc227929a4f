"""Qwen3 with a mixture of experts in place of the MLP."""

from dataclasses import replace
from typing import Any

from inference.models.families.family import Family, UnsupportedError, activation_named, rope_of, sizes_of
from inference.models.families.llama import add_attention, add_mlp
from inference.models.gguf.keys import Config, Keys
from inference.models.gguf.names import DECODER, experts, modules
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation, Value

GGUF_TENSORS = DECODER | experts("mlp.experts") | modules(ffn_gate_inp="mlp.gate")


def mixture(net: Builder, source: Value, config: Any, renormalise: bool) -> Value:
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
    activation_named(config.hidden_act, Activation.SILU)
    active_width = config.num_experts_per_tok * config.moe_intermediate_size
    shape = sizes_of(config, active_width, rope_of(config), lambda _: config.sliding_window)

    net = Builder(shape.norm_eps)
    x = net.embed("embed_tokens", shape.hidden)
    for layer in net.layers(shape.layers):
        add_attention(net, x, shape, layer, head_norms=True)
        if layer in config.mlp_only_layers or (layer + 1) % config.decoder_sparse_step:
            add_mlp(net, x, config.intermediate_size)
        else:
            net.add(x, mixture(net, net.norm(x, "post_attention_layernorm"), config, config.norm_topk_prob))
    return replace(shape, network=net.finish(net.norm(x, "norm")))


def experts_from_gguf(keys: Keys) -> Config:
    count, active, width = keys.experts()
    return {"num_experts": count, "num_experts_per_tok": active, "moe_intermediate_size": width}


def _config_from_gguf(keys: Keys) -> Config:
    config = keys.decoder("qwen3_moe", "Qwen3MoeForCausalLM") | experts_from_gguf(keys)
    return config | {"rope_parameters": keys.rope(), "norm_topk_prob": True}


FAMILY = Family(("qwen3_moe",), _describe, ("qwen3moe",), _config_from_gguf, lambda _: GGUF_TENSORS)
