"""Gemma 4.

Like Gemma 3, it mixes sliding-window and full attention, and normalises each block's input and output. Its
full-attention layers have larger heads, and its last layers may read the KV of earlier ones. Some sizes add
experts beside the MLP, and others add an embedding for each layer.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from inference.models.families import gemma3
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
from inference.models.families.llama import gate_up
from inference.models.gguf.metadata import ConfigDict, MetadataReader
from inference.models.gguf.names import TensorLayout, expert_layouts, module_layouts
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.network import Network
from inference.models.network.steps import Activation, Cache, Value

_DISABLING_DIVISOR = 1e20  # a GGUF file switches a RoPE frequency off by dividing it by more than this


class Decoder:
    """Writes Gemma 4's layers into `net`. The model and its assistant, a draft head, both consist of them."""

    def __init__(self, config: Any, borrowed_caches: Mapping[str, Cache] = {}) -> None:
        """An assistant gives its verifier's KV as `borrowed_caches`, keyed by layer type."""
        require_activation(config.hidden_activation, Activation.GELU)
        self.config = config
        self.net = Builder(config.rms_norm_eps)
        self.layer_types = layer_types_of(config, SLIDING, FULL)
        self.windows = {SLIDING: config.sliding_window, FULL: config.max_position_embeddings}
        self.ropes = {
            layer_type: rope_of(config.per_layer_config[layer_type], layer_type)
            for layer_type in set(self.layer_types)
        }
        # From this layer on, a layer writes no KV, and reads the latest cache of its own type.
        self._first_shared = config.num_hidden_layers - config.num_kv_shared_layers
        self._latest_caches = dict(borrowed_caches)
        types_with_kv = {*self.layer_types[: max(self._first_shared, 0)], *borrowed_caches}
        if lacking := set(self.layer_types) - types_with_kv:
            raise UnsupportedError(f"shared KV that no layer of {min(lacking)} writes")

    def _attention(self, source: Value, layer: int) -> Value:
        net = self.net
        layer_type = self.layer_types[layer]
        layer_config = self.config.per_layer_config[layer]
        head_dim = layer_config.head_dim
        rope = self.ropes[layer_type]
        heights = {"self_attn.q_proj": layer_config.num_attention_heads * head_dim}
        if layer < self._first_shared:
            heights["self_attn.k_proj"] = layer_config.num_key_value_heads * head_dim
            if not (layer_type == FULL and self.config.attention_k_eq_v):
                heights["self_attn.v_proj"] = layer_config.num_key_value_heads * head_dim
        q, *kv = net.linears(source, heights)
        if kv:
            k, v = kv[0], kv[-1]  # without a v_proj, k_proj gives the values too
            k = net.rotate(net.norm(k, "self_attn.k_norm", head_dim), head_dim, rope)
            v = net.norm(v, None, head_dim)
            self._latest_caches[layer_type] = net.store(k, v, head_dim)
        else:
            net.allow_unused("self_attn.k_proj", "self_attn.v_proj", "self_attn.k_norm")
        q = net.rotate(net.norm(q, "self_attn.q_norm", head_dim), head_dim, rope)
        attended = net.attend(q, self._latest_caches[layer_type], self.windows[layer_type], scale=1.0)
        return net.linear(attended, "self_attn.o_proj", source.width)

    def _feed_forward(self, x: Value, layer: int) -> Value:
        net, config = self.net, self.config
        width = config.intermediate_size
        if config.use_double_wide_mlp and layer >= self._first_shared:
            width *= 2
        activated = gate_up(net, net.norm(x, "pre_feedforward_layernorm"), width, Activation.GELU)
        dense = net.linear(activated, "mlp.down_proj", x.width)
        if not getattr(config, "enable_moe_block", False):
            return dense
        router_input = net.scale(net.norm(x, net.vector("router.scale", x.width)), x.width**-0.5)
        sparse = net.experts(
            net.norm(x, "pre_feedforward_layernorm_2"),
            net.linear(router_input, "router.proj", config.num_experts),
            "experts",
            width=config.moe_intermediate_size,
            active=config.top_k_experts,
            activation=Activation.GELU,
            scales=net.vector("router.per_expert_scale", config.num_experts),
        )
        dense = net.norm(dense, "post_feedforward_layernorm_1")
        return net.add(dense, net.norm(sparse, "post_feedforward_layernorm_2"))

    def _per_layer_inputs(self, x: Value) -> list[Value]:
        """Returns each layer's extra input, which mixes a per-layer embedding with a projection of `x`.

        The list is empty for a model that has no per-layer embeddings.
        """
        net, config = self.net, self.config
        input_width = getattr(config, "hidden_size_per_layer_input", 0)
        if not input_width:
            return []
        if config.vocab_size_per_layer_input != config.vocab_size:
            raise UnsupportedError("per-layer embeddings for another number of tokens")
        widths = [input_width] * config.num_hidden_layers
        embedded = net.scale(net.embed("embed_tokens_per_layer", sum(widths)), input_width**0.5)
        projected = net.scale(net.linear(x, "per_layer_model_projection", sum(widths)), x.width**-0.5)
        mixed = net.add(net.norm(projected, "per_layer_projection_norm", input_width), embedded)
        return net.scale(mixed, 2**-0.5).split(*widths)

    def run(self, x: Value) -> Value:
        """Passes the residual stream `x` through all layers and the final norm."""
        net = self.net
        per_layer_inputs = self._per_layer_inputs(x)
        for layer in net.layers(self.config.num_hidden_layers):
            attended = self._attention(net.norm(x, "input_layernorm"), layer)
            net.add(x, net.norm(attended, "post_attention_layernorm"))
            net.add(x, net.norm(self._feed_forward(x, layer), "post_feedforward_layernorm"))
            if per_layer_inputs:
                layer_input = per_layer_inputs[layer]
                gate = net.linear(x, "per_layer_input_gate", layer_input.width)
                gated = net.gate(gate, layer_input, Activation.GELU)
                projected = net.linear(gated, "per_layer_projection", x.width)
                net.add(x, net.norm(projected, "post_per_layer_input_norm"))
            net.scale(x, net.vector("layer_scalar", 1))
        return net.norm(x, "norm")

    def architecture(self, network: Network) -> Architecture:
        return build_architecture(self.config.per_layer_config[0], network, self.config.intermediate_size)


def _describe(config: Any) -> Architecture:
    if config.use_bidirectional_attention == "all":
        raise UnsupportedError("bidirectional attention")
    decoder = Decoder(config)
    net = decoder.net
    x = net.scale(net.embed("embed_tokens", config.hidden_size), config.hidden_size**0.5)
    network = net.finish(decoder.run(x), config.final_logit_softcapping, fits_float16=False)
    return decoder.architecture(network)


def _full_attention_rope(metadata: MetadataReader) -> ConfigDict:
    """Returns the RoPE of the full-attention layers, in which only the first few frequencies rotate."""
    divisors = np.array(metadata.rope_divisors() or [1.0])
    rotating = int((divisors == 1).sum())
    if not (divisors[rotating:] > _DISABLING_DIVISOR).all():
        raise metadata.refusal("RoPE factors that are not proportional")
    metadata.expect("rope.scaling.factor", 1)
    return {
        "rope_type": "proportional",
        "rope_theta": metadata.rope_base,
        "partial_rotary_factor": rotating / len(divisors),
    }


def _config_from_gguf(metadata: MetadataReader) -> ConfigDict:
    layer_types = gemma3.layer_types_from_gguf(metadata)
    kv_heads = metadata.per_layer("attention.head_count_kv")
    mlp_widths = metadata.per_layer("feed_forward_length")
    sliding_head_dim = metadata.size("attention.key_length_swa")
    for key in ("attention.value_length_swa", "rope.dimension_count_swa"):
        metadata.expect(key, sliding_head_dim)
    if layer_types[-1] != FULL:
        raise metadata.refusal("a window in its last layer")
    config = metadata.decoder("gemma4_text", "Gemma4ForCausalLM", kv_heads[0])
    # A file's plain head size is that of the full layers, and transformers' is that of the sliding ones.
    full_layers = [layer for layer, layer_type in enumerate(layer_types) if layer_type == FULL]
    full_layer_config = {"head_dim": config["head_dim"], "num_key_value_heads": kv_heads[full_layers[0]]}
    config |= {
        "head_dim": sliding_head_dim,
        "per_layer_config": {str(layer): full_layer_config for layer in full_layers},
        "layer_types": layer_types,
        "sliding_window": metadata.size("attention.sliding_window"),
        "rope_parameters": {FULL: _full_attention_rope(metadata), SLIDING: metadata.sliding_rope()},
        "attention_k_eq_v": f"blk.{full_layers[0]}.attn_v.weight" not in metadata.file.tensors,
        "num_kv_shared_layers": metadata.get("attention.shared_kv_layers", 0),
        "intermediate_size": mlp_widths[0],
        "use_double_wide_mlp": mlp_widths[-1] != mlp_widths[0],
        "hidden_size_per_layer_input": metadata.get("embedding_length_per_layer_input", 0),
        "vocab_size_per_layer_input": config["vocab_size"],
        "final_logit_softcapping": metadata.get("final_logit_softcapping") or None,
    }
    if metadata.get("expert_count"):
        config |= {
            "enable_moe_block": True,
            "num_experts": metadata.size("expert_count"),
            "top_k_experts": metadata.size("expert_used_count"),
            "moe_intermediate_size": metadata.size("expert_feed_forward_length"),
        }
    return config


GGUF_TENSORS = (
    gemma3.GGUF_TENSORS
    | expert_layouts("experts")
    | module_layouts(
        per_layer_token_embd="model.embed_tokens_per_layer",
        per_layer_model_proj="model.per_layer_model_projection",
        per_layer_proj_norm="model.per_layer_projection_norm",
        inp_gate="per_layer_input_gate",
        proj="per_layer_projection",
        post_norm="post_per_layer_input_norm",
        ffn_gate_inp="router.proj",
        pre_ffw_norm_2="pre_feedforward_layernorm_2",
        post_ffw_norm_1="post_feedforward_layernorm_1",
        post_ffw_norm_2="post_feedforward_layernorm_2",
    )
    | {
        "layer_output_scale.weight": TensorLayout("layer_scalar"),
        "ffn_gate_inp.scale": TensorLayout("router.scale"),
        "ffn_down_exps.scale": TensorLayout("router.per_expert_scale"),
    }
)
FAMILY = Family(
    model_types=("gemma4", "gemma4_text", "gemma4_unified", "gemma4_unified_text"),
    describe=_describe,
    gguf_architectures=("gemma4",),
    config_from_gguf=_config_from_gguf,
    gguf_tensors=lambda _: GGUF_TENSORS,
)
