"""OLMo 2 and OLMo 3.

They normalise each block's output in place of its input, and all the heads' queries or keys together. OLMo 3
adds sliding-window layers, whose RoPE is not scaled.
"""

from typing import Any

from inference.models.families.family import (
    FULL,
    SLIDING,
    Family,
    attention_shape_of,
    build_architecture,
    layer_types_of,
    require_activation,
    rope_of,
)
from inference.models.families.gemma3 import layer_types_from_gguf
from inference.models.families.llama import attend, gate_up, llama_config_from_gguf, project_qkv
from inference.models.gguf.metadata import ConfigDict, MetadataReader
from inference.models.gguf.names import DECODER, module_layouts
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation

_FULL_ATTENTION_INTERVAL = 4  # in layers, if a GGUF file gives no pattern
_GGUF_TENSORS = DECODER | module_layouts(
    post_attention_norm="post_attention_layernorm", post_ffw_norm="post_feedforward_layernorm"
)


def _describe(config: Any) -> Architecture:
    require_activation(config.hidden_act, Activation.SILU)
    if config.model_type == "olmo3":
        layer_types = layer_types_of(config, SLIDING, FULL)
        ropes = {layer_type: rope_of(config, layer_type) for layer_type in set(layer_types)}
    else:
        layer_types = [FULL] * config.num_hidden_layers
        ropes = {FULL: rope_of(config)}
    hidden = config.hidden_size

    net = Builder(config.rms_norm_eps)
    x = net.embed("embed_tokens", hidden)
    for layer in net.layers(config.num_hidden_layers):
        attention = attention_shape_of(config, ropes[layer_types[layer]])
        window = config.sliding_window if layer_types[layer] == SLIDING else config.max_position_embeddings
        q, k, v = project_qkv(net, x, attention.query_width, attention.kv_width)
        qkv = net.norm(q, "self_attn.q_norm"), net.norm(k, "self_attn.k_norm"), v
        attention_output = net.linear(attend(net, qkv, attention, window), "self_attn.o_proj", hidden)
        net.add(x, net.norm(attention_output, "post_attention_layernorm"))

        activated = gate_up(net, x, config.intermediate_size, Activation.SILU)
        net.add(x, net.norm(net.linear(activated, "mlp.down_proj", hidden), "post_feedforward_layernorm"))
    return build_architecture(config, net.finish(net.norm(x, "norm")), config.intermediate_size)


def _config_from_gguf(metadata: MetadataReader) -> ConfigDict:
    """Both versions have the architecture olmo2. A file with a sliding window is of OLMo 3."""
    window = metadata.get("attention.sliding_window")
    if not window:
        return llama_config_from_gguf(metadata, "olmo2", "Olmo2ForCausalLM")
    config = llama_config_from_gguf(metadata, "olmo3", "Olmo3ForCausalLM")
    unscaled = {"rope_type": "default", "rope_theta": metadata.rope_base}
    return config | {
        "sliding_window": window,
        "layer_types": layer_types_from_gguf(metadata, _FULL_ATTENTION_INTERVAL),
        "rope_parameters": {FULL: config["rope_parameters"], SLIDING: unscaled},
    }


FAMILY = Family(
    model_types=("olmo2", "olmo3"),
    describe=_describe,
    gguf_architectures=("olmo2",),
    config_from_gguf=_config_from_gguf,
    gguf_tensors=lambda _: _GGUF_TENSORS,
)
