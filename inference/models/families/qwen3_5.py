"""Qwen3.5, dense or with experts. Most layers are gated delta nets, and the others gated attention.

Its RoPE has sections for time, height and width. In text those positions are equal, so it is the plain one.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from inference.models.families import qwen3_moe
from inference.models.families.family import (
    Family,
    UnsupportedError,
    activation_named,
    layer_types,
    rope_of,
    sizes_of,
)
from inference.models.families.llama import add_mlp, gated, project_qkv
from inference.models.gguf.keys import Config, Keys
from inference.models.gguf.names import Stored, modules, with_norm_offset
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation, DeltaShape, Rope, Value

_RECURRENT, _FULL = "linear_attention", "full_attention"
NORM_OFFSET = 1.0  # but for the delta net's own norm
_FULL_EVERY = 4  # layers
_SPARSE = "qwen3_5_moe_text"


def _add_delta_net(net: Builder, x: Value, shape: DeltaShape) -> None:
    heads, values = shape.value_heads, shape.value_heads * shape.value_dim
    parts = {"z": values, "qkv": shape.channels, "b": heads, "a": heads}
    heights = {f"linear_attn.in_proj_{part}": height for part, height in parts.items()}
    projected = net.fused(net.norm(x, "input_layernorm"), heights)
    gate, inputs = projected.split(values, shape.inputs)
    recalled = net.delta_net(inputs, "linear_attn", shape)
    normed = net.norm(recalled, net.vector("linear_attn.norm.weight", shape.value_dim), shape.value_dim)
    net.add_linear(x, net.gate(gate, normed, Activation.SILU), "linear_attn.out_proj")


def add_attention(net: Builder, x: Value, shape: Architecture) -> None:
    size, rope = shape.head_dim, Rope(shape.frequencies, shape.rope_scale)
    queries, keys = shape.heads * size, shape.kv_heads * size
    both, k, v = project_qkv(net, net.norm(x, "input_layernorm"), 2 * queries, keys)
    by_head = np.arange(both.width).reshape(shape.heads, 2, size)  # each has its query, and then its gate
    q, gate = net.select(both, by_head.swapaxes(0, 1).ravel().tolist()).split(queries, queries)
    q = net.rotate(net.norm(q, "self_attn.q_norm", size), size, rope)
    k = net.rotate(net.norm(k, "self_attn.k_norm", size), size, rope)
    attended = net.attend(q, net.store(k, v, size), shape.context, size**-0.5)
    net.add_linear(x, net.gate(gate, attended, Activation.SIGMOID), "self_attn.o_proj")


def _add_experts(net: Builder, x: Value, config: Any) -> None:
    normed = net.norm(x, "post_attention_layernorm")
    inner = gated(net, normed, config.shared_expert_intermediate_size, Activation.SILU, "mlp.shared_expert")
    shared = net.linear(inner, "mlp.shared_expert.down_proj", x.width)
    gate = net.select(net.linear(normed, "mlp.shared_expert_gate", 1), [0] * x.width)
    routed = qwen3_moe.mixture(net, normed, config, renormalise=True)
    net.add(x, net.add(routed, net.gate(gate, shared, Activation.SIGMOID)))


def add_feed_forward(net: Builder, x: Value, config: Any) -> None:
    if config.model_type == _SPARSE:
        _add_experts(net, x, config)
    else:
        add_mlp(net, x, config.intermediate_size)


def _delta_shape(config: Mapping[str, Any]) -> DeltaShape:
    fields = ("num_key_heads", "num_value_heads", "key_head_dim", "value_head_dim", "conv_kernel_dim")
    return DeltaShape(*(config[f"linear_{field}"] for field in fields))


def _describe(config: Any) -> Architecture:
    activation_named(config.hidden_act, Activation.SILU)
    kinds, delta = layer_types(config, _RECURRENT, _FULL), _delta_shape(vars(config))
    sparse = config.model_type == _SPARSE
    if _FULL not in kinds:
        raise UnsupportedError("no layer of attention")
    if delta.value_heads % delta.key_heads:
        raise UnsupportedError(f"{delta.value_heads} value heads to {delta.key_heads} key heads")
    ffn = config.num_experts_per_tok * config.moe_intermediate_size if sparse else config.intermediate_size
    shape = sizes_of(config, ffn, rope_of(config, may_be_partial=True), lambda _: None)

    net = Builder(shape.norm_eps, NORM_OFFSET)
    x = net.embed("embed_tokens", shape.hidden)
    for layer in net.layers(shape.layers):
        if kinds[layer] == _RECURRENT:
            _add_delta_net(net, x, delta)
        else:
            add_attention(net, x, shape)
        add_feed_forward(net, x, config)
    return replace(shape, network=net.finish(net.norm(x, "norm")))


def _config_from_gguf(keys: Keys) -> Config:
    turned, value_heads = keys.size("rope.dimension_count"), keys.size("ssm.time_step_rank")
    if keys.file.architecture == "qwen35moe":
        config = keys.decoder("qwen3_5_moe_text", "Qwen3_5MoeForCausalLM", turned=turned)
        config |= qwen3_moe.experts_from_gguf(keys)
        config["shared_expert_intermediate_size"] = keys.size("expert_shared_feed_forward_length")
    else:
        config = keys.decoder("qwen3_5_text", "Qwen3_5ForCausalLM", turned=turned)
        config["intermediate_size"] = keys.size("feed_forward_length")
    interval = keys.size("full_attention_interval", _FULL_EVERY)
    recurrent = [(layer + 1) % interval for layer in range(keys.layers)]
    if keys.get("attention.recurrent_layers") is not None:
        recurrent = keys.each_layer("attention.recurrent_layers")
    return config | {
        "layer_types": [_RECURRENT if flag else _FULL for flag in recurrent],
        "rope_parameters": keys.rope() | {"partial_rotary_factor": turned / config["head_dim"]},
        "linear_conv_kernel_dim": keys.size("ssm.conv_kernel"),
        "linear_key_head_dim": keys.size("ssm.state_size"),
        "linear_value_head_dim": keys.size("ssm.inner_size") // value_heads,
        "linear_num_key_heads": keys.size("ssm.group_count"),
        "linear_num_value_heads": value_heads,
    }


def _delta_net_tensors(shape: DeltaShape) -> dict[str, Stored]:
    """In transformers the value heads of one key head lie together. A file deals them out in turn."""
    sharing = max(shape.value_heads // shape.key_heads, 1)
    key_head, member = np.divmod(np.arange(shape.value_heads), sharing)
    heads = member * shape.key_heads + key_head
    values = (heads[:, None] * shape.value_dim + np.arange(shape.value_dim)).ravel()
    first_value = shape.channels - len(values)
    channels = np.concatenate([np.arange(first_value), first_value + values])
    return {
        "attn_qkv.weight": Stored("linear_attn.in_proj_qkv.weight", rows=channels),
        "attn_gate.weight": Stored("linear_attn.in_proj_z.weight", rows=values),
        "ssm_beta.weight": Stored("linear_attn.in_proj_b.weight", rows=heads),
        "ssm_alpha.weight": Stored("linear_attn.in_proj_a.weight", rows=heads),
        "ssm_conv1d.weight": Stored("linear_attn.conv1d.weight", rows=channels, restore=lambda w: w[:, None]),
        "ssm_a": Stored("linear_attn.A_log", rows=heads, restore=lambda a: np.log(-a)),
        "ssm_dt.bias": Stored("linear_attn.dt_bias", rows=heads),
        "ssm_norm.weight": Stored("linear_attn.norm.weight"),
        "ssm_out.weight": Stored("linear_attn.out_proj.weight", inputs=values if sharing > 1 else None),
    }


def _gguf_tensors(config: Config) -> Mapping[str, Stored]:
    named = qwen3_moe.GGUF_TENSORS | modules(
        post_attention_norm="post_attention_layernorm",
        ffn_gate_shexp="mlp.shared_expert.gate_proj",
        ffn_up_shexp="mlp.shared_expert.up_proj",
        ffn_down_shexp="mlp.shared_expert.down_proj",
    )
    del named["ffn_norm.weight"]  # here that norm has the other name
    named["ffn_gate_inp_shexp.weight"] = Stored("mlp.shared_expert_gate.weight", is_row=True)
    return with_norm_offset(named, NORM_OFFSET) | _delta_net_tensors(_delta_shape(config))


FAMILY = Family(
    ("qwen3_5", "qwen3_5_text", "qwen3_5_moe", "qwen3_5_moe_text"),
    _describe,
    ("qwen35", "qwen35moe"),
    _config_from_gguf,
    _gguf_tensors,
)
