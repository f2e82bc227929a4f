"""Qwen3.5, dense or with experts. Most of its layers are gated delta nets, and the rest gated attention.

Its RoPE has sections for time, height and width. In text those three positions are equal, so a plain RoPE
gives the same result.
"""

from collections.abc import Mapping
from decimal import Context, Decimal
from typing import Any

import numpy as np

from inference.models.families import qwen3_moe
from inference.models.families.family import (
    FULL,
    AttentionShape,
    Family,
    UnsupportedError,
    attention_shape_of,
    build_architecture,
    layer_types_of,
    require_activation,
    rope_of,
)
from inference.models.families.llama import add_mlp, attend, gate_up, project_qkv
from inference.models.gguf.metadata import ConfigDict, MetadataReader
from inference.models.gguf.names import TensorLayout, module_layouts, with_norm_offset
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation, DeltaShape, Value

NORM_OFFSET = 1.0  # every norm but the delta net's own multiplies by 1 + weight
_RECURRENT = "linear_attention"  # transformers' name for a delta net's layer type
_FULL_ATTENTION_INTERVAL = 4  # in layers, if a GGUF file gives none
_MOE_MODEL_TYPE = "qwen3_5_moe_text"


def _delta_shape(config: Mapping[str, Any]) -> DeltaShape:
    return DeltaShape(
        key_heads=config["linear_num_key_heads"],
        value_heads=config["linear_num_value_heads"],
        key_dim=config["linear_key_head_dim"],
        value_dim=config["linear_value_head_dim"],
        taps=config["linear_conv_kernel_dim"],
    )


def attention_shape(config: Any) -> AttentionShape:
    return attention_shape_of(config, rope_of(config, may_be_partial=True))


def _add_delta_net(net: Builder, x: Value, delta: DeltaShape) -> None:
    """Adds a gated delta net's output to the residual stream `x`."""
    value_width = delta.value_heads * delta.value_dim
    heights = {
        "linear_attn.in_proj_z": value_width,
        "linear_attn.in_proj_qkv": delta.channels,
        "linear_attn.in_proj_b": delta.value_heads,
        "linear_attn.in_proj_a": delta.value_heads,
    }
    projected = net.fused(net.norm(x, "input_layernorm"), heights)
    gate, inputs = projected.split(value_width, delta.inputs)
    output = net.delta_net(inputs, "linear_attn", delta)
    normed = net.norm(output, net.vector("linear_attn.norm.weight", delta.value_dim), delta.value_dim)
    net.add_linear(x, net.gate(gate, normed, Activation.SILU), "linear_attn.out_proj")


def add_attention(net: Builder, x: Value, attention: AttentionShape, window: int) -> None:
    """Adds a gated attention block's output to the residual stream `x`."""
    head_dim = attention.head_dim
    query_width = attention.query_width
    q_and_gate, k, v = project_qkv(net, net.norm(x, "input_layernorm"), 2 * query_width, attention.kv_width)
    # q_proj gives each head's query and then that head's gate. This order puts all the queries first.
    columns = np.arange(q_and_gate.width).reshape(attention.heads, 2, head_dim).swapaxes(0, 1)
    q, gate = net.select(q_and_gate, columns.ravel().tolist()).split(query_width, query_width)
    q = net.norm(q, "self_attn.q_norm", head_dim)
    k = net.norm(k, "self_attn.k_norm", head_dim)
    attended = attend(net, (q, k, v), attention, window)
    net.add_linear(x, net.gate(gate, attended, Activation.SIGMOID), "self_attn.o_proj")


def _add_experts(net: Builder, x: Value, config: Any) -> None:
    """Adds the outputs of the routed experts and of one gated, shared expert to the residual stream `x`."""
    normed = net.norm(x, "post_attention_layernorm")
    shared_width = config.shared_expert_intermediate_size
    activated = gate_up(net, normed, shared_width, Activation.SILU, "mlp.shared_expert")
    shared = net.linear(activated, "mlp.shared_expert.down_proj", x.width)
    scalar_gate = net.linear(normed, "mlp.shared_expert_gate", 1)
    gate = net.select(scalar_gate, [0] * x.width)  # repeats the one column across the row
    routed = qwen3_moe.routed_experts(net, normed, config, renormalise=True)
    net.add(x, net.add(routed, net.gate(gate, shared, Activation.SIGMOID)))


def add_feed_forward(net: Builder, x: Value, config: Any) -> None:
    """Adds the output of the MLP, or of the experts, to the residual stream `x`."""
    if config.model_type == _MOE_MODEL_TYPE:
        _add_experts(net, x, config)
    else:
        add_mlp(net, x, config.intermediate_size)


def _describe(config: Any) -> Architecture:
    require_activation(config.hidden_act, Activation.SILU)
    layer_types = layer_types_of(config, _RECURRENT, FULL)
    delta = _delta_shape(vars(config))
    if FULL not in layer_types:
        raise UnsupportedError("no layer of attention")
    if delta.value_heads % delta.key_heads:
        raise UnsupportedError(f"{delta.value_heads} value heads to {delta.key_heads} key heads")
    attention = attention_shape(config)

    net = Builder(config.rms_norm_eps, NORM_OFFSET)
    x = net.embed("embed_tokens", config.hidden_size)
    for layer in net.layers(config.num_hidden_layers):
        if layer_types[layer] == _RECURRENT:
            _add_delta_net(net, x, delta)
        else:
            add_attention(net, x, attention, window=config.max_position_embeddings)
        add_feed_forward(net, x, config)
    network = net.finish(net.norm(x, "norm"))

    if config.model_type == _MOE_MODEL_TYPE:
        ffn = config.num_experts_per_tok * config.moe_intermediate_size
    else:
        ffn = config.intermediate_size
    return build_architecture(config, network, ffn)


def _layer_types_from_gguf(metadata: MetadataReader) -> list[str]:
    """Returns each layer's type. A file has either a flag for each layer, or the interval of full layers."""
    interval = metadata.size("full_attention_interval", _FULL_ATTENTION_INTERVAL)
    if metadata.get("attention.recurrent_layers") is not None:
        return [_RECURRENT if flag else FULL for flag in metadata.per_layer("attention.recurrent_layers")]
    return [FULL if (layer + 1) % interval == 0 else _RECURRENT for layer in range(metadata.layers)]


def _config_from_gguf(metadata: MetadataReader) -> ConfigDict:
    rotary_dim = metadata.size("rope.dimension_count")
    value_heads = metadata.size("ssm.time_step_rank")
    if metadata.file.architecture == "qwen35moe":
        config = metadata.decoder(_MOE_MODEL_TYPE, "Qwen3_5MoeForCausalLM", rotary_dim=rotary_dim)
        config |= qwen3_moe.experts_from_gguf(metadata)
        config["shared_expert_intermediate_size"] = metadata.size("expert_shared_feed_forward_length")
    else:
        config = metadata.decoder("qwen3_5_text", "Qwen3_5ForCausalLM", rotary_dim=rotary_dim)
        config["intermediate_size"] = metadata.size("feed_forward_length")
    return config | {
        "layer_types": _layer_types_from_gguf(metadata),
        "rope_parameters": metadata.rope() | {"partial_rotary_factor": rotary_dim / config["head_dim"]},
        "linear_conv_kernel_dim": metadata.size("ssm.conv_kernel"),
        "linear_key_head_dim": metadata.size("ssm.state_size"),
        "linear_value_head_dim": metadata.size("ssm.inner_size") // value_heads,
        "linear_num_key_heads": metadata.size("ssm.group_count"),
        "linear_num_value_heads": value_heads,
    }


def _log_rates(stored: np.ndarray) -> np.ndarray:
    """Returns A_log, which a GGUF file stores as −exp(A_log).

    numpy's logarithm depends on the CPU in its last bit, and `decimal`'s is correctly rounded.
    """
    context = Context(traps=[])  # so that a damaged value gives NaN, as it would in numpy
    return np.array([float(context.ln(Decimal(-value))) for value in stored.tolist()], np.float32)


def _delta_net_tensors(delta: DeltaShape) -> dict[str, TensorLayout]:
    """Returns the layouts of a delta net's tensors, which undo the converter's reordering of value heads.

    In transformers, the value heads that share a key head are neighbours. A GGUF file has the first value
    head of every key head, then the second of every key head, and so on.
    """
    group_size = max(delta.value_heads // delta.key_heads, 1)
    key_head, index_in_group = np.divmod(np.arange(delta.value_heads), group_size)
    head_order = index_in_group * delta.key_heads + key_head
    value_order = (head_order[:, None] * delta.value_dim + np.arange(delta.value_dim)).ravel()
    first_value = delta.channels - len(value_order)  # the queries and keys come first, and keep their order
    channel_order = np.concatenate([np.arange(first_value), first_value + value_order])
    return {
        "attn_qkv.weight": TensorLayout("linear_attn.in_proj_qkv.weight", rows=channel_order),
        "attn_gate.weight": TensorLayout("linear_attn.in_proj_z.weight", rows=value_order),
        "ssm_beta.weight": TensorLayout("linear_attn.in_proj_b.weight", rows=head_order),
        "ssm_alpha.weight": TensorLayout("linear_attn.in_proj_a.weight", rows=head_order),
        "ssm_conv1d.weight": TensorLayout(
            "linear_attn.conv1d.weight", rows=channel_order, restore=lambda weight: weight[:, None]
        ),
        # The file holds −exp(A_log).
        "ssm_a": TensorLayout("linear_attn.A_log", rows=head_order, restore=_log_rates),
        "ssm_dt.bias": TensorLayout("linear_attn.dt_bias", rows=head_order),
        "ssm_norm.weight": TensorLayout("linear_attn.norm.weight"),
        "ssm_out.weight": TensorLayout(
            "linear_attn.out_proj.weight", inputs=value_order if group_size > 1 else None
        ),
    }


def _gguf_tensors(config: ConfigDict) -> Mapping[str, TensorLayout]:
    layouts = qwen3_moe.GGUF_TENSORS | module_layouts(
        post_attention_norm="post_attention_layernorm",
        ffn_gate_shexp="mlp.shared_expert.gate_proj",
        ffn_up_shexp="mlp.shared_expert.up_proj",
        ffn_down_shexp="mlp.shared_expert.down_proj",
    )
    del layouts["ffn_norm.weight"]  # this family's files call that norm post_attention_norm
    layouts["ffn_gate_inp_shexp.weight"] = TensorLayout("mlp.shared_expert_gate.weight", is_row=True)
    return with_norm_offset(layouts, NORM_OFFSET) | _delta_net_tensors(_delta_shape(config))


FAMILY = Family(
    model_types=("qwen3_5", "qwen3_5_text", "qwen3_5_moe", _MOE_MODEL_TYPE),
    describe=_describe,
    gguf_architectures=("qwen35", "qwen35moe"),
    config_from_gguf=_config_from_gguf,
    gguf_tensors=_gguf_tensors,
)
