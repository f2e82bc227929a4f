"""Gemma 4. Full layers have larger heads, and the last layers may read earlier ones' KV.

Some sizes add experts beside the MLP, and others an embedding for each layer.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from inference.models.families import gemma3
from inference.models.families.family import (
    Family,
    UnsupportedError,
    activation_named,
    layer_types,
    rope_of,
    sizes_of,
)
from inference.models.families.gemma3 import FULL, SLIDING
from inference.models.families.llama import gated
from inference.models.gguf.keys import Config, Keys
from inference.models.gguf.names import Stored, experts, modules
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.network import Network
from inference.models.network.steps import Activation, Cache, Value

_GELU = Activation.GELU
_UNTURNED = 1e20  # a file divides a frequency by more than this to switch it off


class Layers:
    def __init__(self, config: Any, borrowed: Mapping[str, Cache] = {}) -> None:
        """`borrowed` is another model's KV, by the kind of layer."""
        activation_named(config.hidden_activation, _GELU)
        self.config, self.net = config, Builder(config.rms_norm_eps)
        self.kinds = layer_types(config, SLIDING, FULL)
        self.windows = {SLIDING: config.sliding_window, FULL: config.max_position_embeddings}
        self.ropes = {kind: rope_of(config.per_layer_config[kind], kind) for kind in set(self.kinds)}
        self.first_shared = config.num_hidden_layers - config.num_kv_shared_layers
        self.caches: dict[str, Cache] = dict(borrowed)  # the latest of each kind
        if lacking := set(self.kinds) - {*self.kinds[: max(self.first_shared, 0)], *borrowed}:
            raise UnsupportedError(f"shared KV that no layer of {min(lacking)} writes")

    def attention(self, source: Value, layer: int) -> Value:
        net, kind, sizes = self.net, self.kinds[layer], self.config.per_layer_config[layer]
        size, rope = sizes.head_dim, self.ropes[kind]
        heights = {"self_attn.q_proj": sizes.num_attention_heads * size}
        if layer < self.first_shared:
            heights["self_attn.k_proj"] = sizes.num_key_value_heads * size
            if not (kind == FULL and self.config.attention_k_eq_v):
                heights["self_attn.v_proj"] = sizes.num_key_value_heads * size
        q, *kv = net.linears(source, heights)
        if kv:  # with one projection, it gives both
            k = net.rotate(net.norm(kv[0], "self_attn.k_norm", size), size, rope)
            self.caches[kind] = net.store(k, net.norm(kv[-1], None, size), size)
        else:
            net.pass_over("self_attn.k_proj", "self_attn.v_proj", "self_attn.k_norm")
        q = net.rotate(net.norm(q, "self_attn.q_norm", size), size, rope)
        attended = net.attend(q, self.caches[kind], self.windows[kind], scale=1.0)
        return net.linear(attended, "self_attn.o_proj", source.width)

    def feed_forward(self, x: Value, layer: int) -> Value:
        net, config = self.net, self.config
        doubled = config.use_double_wide_mlp and layer >= self.first_shared
        width = config.intermediate_size * (2 if doubled else 1)
        inner = gated(net, net.norm(x, "pre_feedforward_layernorm"), width, _GELU)
        dense = net.linear(inner, "mlp.down_proj", x.width)
        if not getattr(config, "enable_moe_block", False):
            return dense
        routed_by = net.scale(net.norm(x, net.vector("router.scale", x.width)), x.width**-0.5)
        sparse = net.experts(
            net.norm(x, "pre_feedforward_layernorm_2"),
            net.linear(routed_by, "router.proj", config.num_experts),
            "experts",
            width=config.moe_intermediate_size,
            active=config.top_k_experts,
            activation=_GELU,
            scales=net.vector("router.per_expert_scale", config.num_experts),
        )
        dense = net.norm(dense, "post_feedforward_layernorm_1")
        return net.add(dense, net.norm(sparse, "post_feedforward_layernorm_2"))

    def layer_inputs(self, x: Value) -> list[Value]:
        """For each layer, the token's own embedding and a projection of x, mixed."""
        net, config = self.net, self.config
        if not (size := getattr(config, "hidden_size_per_layer_input", 0)):
            return []
        if config.vocab_size_per_layer_input != config.vocab_size:
            raise UnsupportedError("per-layer embeddings for another number of tokens")
        width = config.num_hidden_layers * size
        embedded = net.scale(net.embed("embed_tokens_per_layer", width), size**0.5)
        projected = net.scale(net.linear(x, "per_layer_model_projection", width), x.width**-0.5)
        mixed = net.add(net.norm(projected, "per_layer_projection_norm", size), embedded)
        return net.scale(mixed, 2**-0.5).split(*[size] * config.num_hidden_layers)

    def run(self, x: Value) -> Value:
        """All the layers, and the final norm."""
        net, inputs = self.net, self.layer_inputs(x)
        for layer in net.layers(self.config.num_hidden_layers):
            attended = self.attention(net.norm(x, "input_layernorm"), layer)
            net.add(x, net.norm(attended, "post_attention_layernorm"))
            net.add(x, net.norm(self.feed_forward(x, layer), "post_feedforward_layernorm"))
            if inputs:
                gate = net.linear(x, "per_layer_input_gate", inputs[layer].width)
                own = net.linear(net.gate(gate, inputs[layer], _GELU), "per_layer_projection", x.width)
                net.add(x, net.norm(own, "post_per_layer_input_norm"))
            net.scale(x, net.vector("layer_scalar", 1))
        return net.norm(x, "norm")

    def architecture(self, network: Network) -> Architecture:
        config, windows = self.config, [self.windows[kind] for kind in self.kinds]
        rope = self.ropes[self.kinds[0]]
        return sizes_of(
            config.per_layer_config[0], config.intermediate_size, rope, windows.__getitem__, network
        )


def _describe(config: Any) -> Architecture:
    if config.use_bidirectional_attention == "all":
        raise UnsupportedError("bidirectional attention")
    layers, hidden = Layers(config), config.hidden_size
    net = layers.net
    output = layers.run(net.scale(net.embed("embed_tokens", hidden), hidden**0.5))
    return layers.architecture(net.finish(output, config.final_logit_softcapping, fits_float16=False))


def _full_rope(keys: Keys) -> Config:
    """Only the first of its frequencies turn."""
    divisors = np.array(keys.rope_divisors() or [1.0])
    turned = int((divisors == 1).sum())
    if not (divisors[turned:] > _UNTURNED).all():
        raise keys.refusal("RoPE factors that are not proportional")
    keys.expect("rope.scaling.factor", 1)
    return {
        "rope_type": "proportional",
        "rope_theta": keys.rope_base,
        "partial_rotary_factor": turned / len(divisors),
    }


def _config_from_gguf(keys: Keys) -> Config:
    kinds, kv_heads = gemma3.sliding_layers(keys), keys.each_layer("attention.head_count_kv")
    widths, head_dim = keys.each_layer("feed_forward_length"), keys.size("attention.key_length_swa")
    for key in ("attention.value_length_swa", "rope.dimension_count_swa"):
        keys.expect(key, head_dim)
    if kinds[-1] != FULL:
        raise keys.refusal("a window in its last layer")
    config, full = keys.decoder("gemma4_text", "Gemma4ForCausalLM", kv_heads[0]), kinds.index(FULL)
    larger = {"head_dim": config["head_dim"], "num_key_value_heads": kv_heads[full]}
    config |= {
        "head_dim": head_dim,
        "per_layer_config": {str(layer): larger for layer, kind in enumerate(kinds) if kind == FULL},
        "layer_types": kinds,
        "sliding_window": keys.size("attention.sliding_window"),
        "rope_parameters": {FULL: _full_rope(keys), SLIDING: keys.sliding_rope()},
        "attention_k_eq_v": f"blk.{full}.attn_v.weight" not in keys.file.tensors,
        "num_kv_shared_layers": keys.get("attention.shared_kv_layers", 0),
        "intermediate_size": widths[0],
        "use_double_wide_mlp": widths[-1] != widths[0],
        "hidden_size_per_layer_input": keys.get("embedding_length_per_layer_input", 0),
        "vocab_size_per_layer_input": config["vocab_size"],
        "final_logit_softcapping": keys.get("final_logit_softcapping") or None,
    }
    if keys.get("expert_count"):
        count, active, width = keys.experts()
        config |= {
            "enable_moe_block": True,
            "num_experts": count,
            "top_k_experts": active,
            "moe_intermediate_size": width,
        }
    return config


_GGUF_TENSORS = (
    gemma3.GGUF_TENSORS
    | experts("experts")
    | modules(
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
        "layer_output_scale.weight": Stored("layer_scalar"),
        "ffn_gate_inp.scale": Stored("router.scale"),
        "ffn_down_exps.scale": Stored("router.per_expert_scale"),
    }
)
FAMILY = Family(
    ("gemma4", "gemma4_text", "gemma4_unified", "gemma4_unified_text"),
    _describe,
    ("gemma4",),
    _config_from_gguf,
    lambda _: _GGUF_TENSORS,
)
