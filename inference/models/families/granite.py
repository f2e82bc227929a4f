"""Dense Granite. It is Llama with four constant factors: on the embeddings, scores, blocks and logits."""

from typing import Any

from inference.models.families.family import (
    Family,
    attention_shape_of,
    build_architecture,
    require_activation,
    rope_of,
)
from inference.models.families.llama import (
    attend,
    gate_up,
    llama_config_from_gguf,
    permuted_gguf_tensors,
    project_qkv,
)
from inference.models.gguf.metadata import ConfigDict, MetadataReader
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.steps import Activation


def _describe(config: Any) -> Architecture:
    require_activation(config.hidden_act, Activation.SILU)
    attention = attention_shape_of(config, rope_of(config))
    hidden, block_factor = config.hidden_size, float(config.residual_multiplier)

    net = Builder(config.rms_norm_eps)
    x = net.scale(net.embed("embed_tokens", hidden), float(config.embedding_multiplier))
    for _ in net.layers(config.num_hidden_layers):
        qkv = project_qkv(net, net.norm(x, "input_layernorm"), attention.query_width, attention.kv_width)
        attended = attend(net, qkv, attention, config.max_position_embeddings, config.attention_multiplier)
        net.add(x, net.scale(net.linear(attended, "self_attn.o_proj", hidden), block_factor))

        normed = net.norm(x, "post_attention_layernorm")
        activated = gate_up(net, normed, config.intermediate_size, Activation.SILU)
        net.add(x, net.scale(net.linear(activated, "mlp.down_proj", hidden), block_factor))
    # The output layer has no bias, so dividing its input divides the logits.
    output = net.scale(net.norm(x, "norm"), 1 / config.logits_scaling)
    return build_architecture(config, net.finish(output), config.intermediate_size)


def _config_from_gguf(metadata: MetadataReader) -> ConfigDict:
    # In this architecture, false means that there is no RoPE.
    metadata.expect("rope.scaling.finetuned", True)
    factors = {
        "attention_multiplier": metadata.get("attention.scale") or metadata.head_dim**-0.5,
        "embedding_multiplier": metadata.get("embedding_scale") or 1.0,
        "residual_multiplier": metadata.get("residual_scale") or 1.0,
        "logits_scaling": metadata.get("logit_scale") or 1.0,
    }
    return llama_config_from_gguf(metadata, "granite", "GraniteForCausalLM") | factors


FAMILY = Family(
    model_types=("granite",),
    describe=_describe,
    gguf_architectures=("granite",),
    config_from_gguf=_config_from_gguf,
    gguf_tensors=permuted_gguf_tensors,
)
