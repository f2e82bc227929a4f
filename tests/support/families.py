"""Small random models of the families beyond Llama, and GGUF files as llama.cpp's converter writes them."""

import copy
import math
import re

import gguf
import numpy as np
import torch
from gguf import GGMLQuantizationType as Type

from tests.support.blocks import random_rows
from tests.support.gguf_files import decoder_keys, interleave_rope_pairs, tensor_name_map, write_gguf
from tests.support.models import WIDTH, random_model

SLIDING, FULL, RECURRENT = "sliding_attention", "full_attention", "linear_attention"
_GEMMA = {"head_dim": 32, "sliding_window": 20, "tie_word_embeddings": True}
_GEMMA_4 = _GEMMA | {
    "global_head_dim": 64, "vocab_size_per_layer_input": WIDTH, "final_logit_softcapping": 8.0,
    "num_hidden_layers": 3, "layer_types": [SLIDING, SLIDING, FULL], "hidden_size_per_layer_input": 0,
}  # fmt: skip
_EXPERTS = {"num_experts": 6, "num_experts_per_tok": 2, "moe_intermediate_size": 64}
_QWEN_3_5 = {
    "head_dim": 32, "num_hidden_layers": 3, "layer_types": [RECURRENT, FULL, RECURRENT],
    "linear_num_key_heads": 2, "linear_num_value_heads": 4, "linear_key_head_dim": 64,
    "linear_value_head_dim": 64,
}  # fmt: skip
FAMILIES = {
    "gemma3": ("gemma3_text", _GEMMA | {
        "num_hidden_layers": 6, "query_pre_attn_scalar": 32,
        "rope_parameters": {
            FULL: {"rope_type": "linear", "factor": 8.0, "rope_theta": 1e6},
            SLIDING: {"rope_type": "default", "rope_theta": 1e4},
        },
    }),
    "gemma4": ("gemma4_text", _GEMMA_4 | {"attention_k_eq_v": True, "num_global_key_value_heads": 1}),
    "gemma4, experts": ("gemma4_text", _GEMMA_4 | {
        "enable_moe_block": True, "num_experts": 6, "top_k_experts": 2, "moe_intermediate_size": 64,
    }),
    "gemma4, shared KV, layer inputs": ("gemma4_text", _GEMMA_4 | {
        "num_hidden_layers": 5, "layer_types": [SLIDING, SLIDING, FULL, SLIDING, FULL],
        "num_kv_shared_layers": 2, "use_double_wide_mlp": True, "hidden_size_per_layer_input": 32,
    }),
    "qwen3_moe": ("qwen3_moe", _EXPERTS | {"head_dim": 32, "norm_topk_prob": True}),
    "qwen3_5": ("qwen3_5_text", _QWEN_3_5),
    "qwen3_5_moe": ("qwen3_5_moe_text", _QWEN_3_5 | _EXPERTS | {"shared_expert_intermediate_size": 32}),
    "smollm3": ("smollm3", {"head_dim": 32, "num_hidden_layers": 5, "tie_word_embeddings": True}),
    "granite": ("granite", {
        "head_dim": 16, "embedding_multiplier": 3.0, "attention_multiplier": 0.1, "residual_multiplier": 0.4,
        "logits_scaling": 0.7,
    }),
    "phi3": ("phi3", {"original_max_position_embeddings": 2048, "rope_parameters": {
        "rope_type": "longrope", "rope_theta": 1e4, "partial_rotary_factor": 0.75,
        "short_factor": [1.0, 1.25, 1.5, 2.0, 2.5, 3.0], "long_factor": [1.0, 2.0, 4.0, 8.0, 16.0, 32.0],
    }}),
    "olmo2": ("olmo2", {"head_dim": 16}),
    "olmo3": ("olmo3", {
        "head_dim": 16, "num_hidden_layers": 4, "sliding_window": 20, "rope_parameters": {
            FULL: {
                "rope_type": "yarn", "factor": 8.0, "original_max_position_embeddings": 1024,
                "rope_theta": 5e5,
            },
            SLIDING: {"rope_type": "default", "rope_theta": 5e5},
        },
    }),
}  # fmt: skip
_ARCHITECTURES = {
    "gemma3_text": "gemma3", "gemma4_text": "gemma4", "qwen3_moe": "qwen3moe", "qwen3_5_text": "qwen35",
    "qwen3_5_moe_text": "qwen35moe", "smollm3": "smollm3", "granite": "granite", "phi3": "phi3",
    "olmo2": "olmo2", "olmo3": "olmo2",
}  # fmt: skip
_SMALL = re.compile(
    r"norm|conv1d|\.gate\.|router|shared_expert_gate"
)  # matches tensors that are never quantised


def family_model(name, **changes):
    """Returns a small random model of one of FAMILIES, with weights that keep its activations in range."""
    kind, fields = FAMILIES[name]
    fields = copy.deepcopy(fields) | changes
    if kind == "phi3":  # Its heads have no size of their own, and its lists of factors need these to have 16.
        fields["num_attention_heads"] = fields.get("hidden_size", 64) // 16
    model = random_model(kind, **fields)
    for key, tensor in model.state_dict().items():
        if key.endswith(("scale", "layer_scalar")):
            tensor.normal_(1.0, 0.15)
        elif key.endswith("A_log"):  # some states then last for hundreds of tokens, and others for one
            tensor.copy_(torch.linspace(-5, 0.5, len(tensor), dtype=torch.float64))
        elif kind.startswith("gemma") and key.endswith("embed_tokens.weight"):
            tensor.normal_(0, 0.15)
        elif kind == "gemma4_text" and key.endswith("q_norm.weight"):  # nothing else scales its scores
            tensor.mul_(0.2)
        elif kind.startswith(("gemma3", "qwen3_5")) and re.search(r"(?<!attn\.)norm\.weight", key):
            tensor.sub_(1)  # these norms multiply by 1 + weight
    return model


def _gemma4_keys(config):
    sliding, full = config.per_layer_config[SLIDING], config.per_layer_config[FULL]
    layers = range(config.num_hidden_layers)
    first_doubled = len(layers) - config.num_kv_shared_layers if config.use_double_wide_mlp else len(layers)
    return {
        "feed_forward_length": [
            config.intermediate_size * (2 if layer >= first_doubled else 1) for layer in layers
        ],
        "attention.head_count_kv": [config.per_layer_config[layer].num_key_value_heads for layer in layers],
        "attention.key_length": full.head_dim,
        "attention.value_length": full.head_dim,
        "attention.key_length_swa": sliding.head_dim,
        "attention.value_length_swa": sliding.head_dim,
        "attention.shared_kv_layers": config.num_kv_shared_layers,
        "attention.sliding_window_pattern": [kind == SLIDING for kind in config.layer_types],
        "rope.dimension_count": full.head_dim,
        "rope.dimension_count_swa": sliding.head_dim,
        "embedding_length_per_layer_input": config.hidden_size_per_layer_input,
    }


def _qwen3_5_keys(config):
    pairs = config.head_dim // 8  # the number of pairs that RoPE rotates
    return {
        "ssm.conv_kernel": config.linear_conv_kernel_dim,
        "ssm.state_size": config.linear_key_head_dim,
        "ssm.group_count": config.linear_num_key_heads,
        "ssm.time_step_rank": config.linear_num_value_heads,
        "ssm.inner_size": config.linear_num_value_heads * config.linear_value_head_dim,
        "attention.recurrent_layers": [kind == RECURRENT for kind in config.layer_types],
        "full_attention_interval": 4,
        "rope.dimension_count": 2 * pairs,
        "rope.dimension_sections": [pairs - 2 * (pairs // 3), pairs // 3, pairs // 3, 0],
        "expert_shared_feed_forward_length": getattr(config, "shared_expert_intermediate_size", None),
    }


def _keys(config):
    kind, rope = config.model_type, config.rope_parameters
    keys = decoder_keys(config.per_layer_config[0] if kind == "gemma4_text" else config)
    keys["rope.freq_base"] = float(rope.get(FULL, rope)["rope_theta"])
    if kind.startswith("gemma"):
        keys |= {
            "attention.sliding_window": config.sliding_window,
            "rope.freq_base_swa": rope[SLIDING]["rope_theta"],
            "rope.scaling.type": "linear" if "factor" in rope[FULL] else None,
            "rope.scaling.factor": rope[FULL].get("factor"),
            "final_logit_softcapping": config.final_logit_softcapping,
        }
    if getattr(config, "num_experts", None):
        keys |= {
            "expert_count": config.num_experts,
            "expert_used_count": config.top_k_experts
            if kind == "gemma4_text"
            else config.num_experts_per_tok,
            "expert_feed_forward_length": config.moe_intermediate_size,
        }
    if kind == "granite":
        keys |= {
            "embedding_scale": config.embedding_multiplier,
            "attention.scale": config.attention_multiplier,
            "residual_scale": config.residual_multiplier,
            "logit_scale": config.logits_scaling,
        }
    if kind == "phi3":
        original = config.original_max_position_embeddings
        keys |= {
            "rope.dimension_count": 2 * len(rope["short_factor"]),
            "rope.scaling.original_context_length": original,
            "rope.scaling.attn_factor": math.sqrt(
                1 + math.log(config.max_position_embeddings / original, original)
            ),
            "attention.sliding_window": 0,
        }
    if kind == "olmo3":
        keys |= {
            "attention.sliding_window": config.sliding_window,
            "attention.sliding_window_pattern": [layer_type == SLIDING for layer_type in config.layer_types],
            "rope.scaling.type": "yarn",
            "rope.scaling.factor": rope[FULL]["factor"],
            "rope.scaling.original_context_length": rope[FULL]["original_max_position_embeddings"],
        }
    if kind == "gemma4_text":
        keys |= _gemma4_keys(config)
    if kind.startswith("qwen3_5"):
        keys |= _qwen3_5_keys(config)
    return keys


def _interleave_value_heads(config, name, tensor):
    def interleaved(x, dim=0):
        sizes = (
            config.linear_num_key_heads,
            config.linear_num_value_heads // config.linear_num_key_heads,
            -1,
        )
        return x.unflatten(dim, sizes).transpose(dim, dim + 1).flatten(dim, dim + 2)

    if "in_proj_qkv" in name or "conv1d" in name:
        values = 2 * config.linear_num_key_heads * config.linear_key_head_dim
        return torch.cat([tensor[:values], interleaved(tensor[values:])]).squeeze()
    return tensor if "norm" in name else interleaved(tensor, int("out_proj" in name))


def _rearranged(config, name, tensor):
    """Returns the tensors that the converter makes of this one, under the names that `gguf` looks up."""
    if config.model_type in ("smollm3", "granite") and name.endswith(("q_proj.weight", "k_proj.weight")):
        return {name: interleave_rope_pairs(tensor, config.head_dim)}
    if "linear_attn" in name:
        return {name.replace("dt_bias", "dt_proj.bias"): _interleave_value_heads(config, name, tensor)}
    if name.endswith("mlp.experts.gate_up_proj"):
        halves = zip(("gate", "up"), tensor.chunk(2, 1), strict=True)
        return {f"{name.replace('gate_up', part)}.weight": half for part, half in halves}
    if name.endswith(("_proj", "layer_scalar")):
        return {f"{name}.weight": tensor}
    name = name.replace("router.scale", "router.proj.scale").replace(
        "router.per_expert_scale", "experts.down_proj.scale"
    )
    return {name: tensor[0] if "shared_expert_gate" in name else tensor}


def _converted_values(config, name, tensor):
    if name.endswith("A_log"):
        return -tensor.double().exp().float()  # in float32, the last bit would depend on the CPU
    has_norm_offset = config.model_type.startswith(("gemma3", "qwen3_5")) and "linear_attn.norm" not in name
    return tensor + 1 if has_norm_offset and name.endswith("norm.weight") else tensor


def family_gguf(path, model, type_of=lambda name, inputs: "F32", keys=None, tensors=None, vocabulary=None):
    """Writes a model as a GGUF file, in which each matrix is random bytes of the type that `type_of` gives.

    The model's own matrices are set to those values, unless the model is on the `meta` device.
    """
    config = model.config
    rng = np.random.default_rng(0)
    stored = {}
    architecture = _ARCHITECTURES[config.model_type]
    names = tensor_name_map(architecture, config.num_hidden_layers)
    for name, tensor in model.state_dict().items():
        if name == "lm_head.weight" and config.tie_word_embeddings:
            continue
        if tensor.ndim == 1 or _SMALL.search(name):
            values = (
                torch.randn(tensor.shape) * 0.1 + name.endswith("norm.weight") if tensor.is_meta else tensor
            )
            parts = _rearranged(config, name, _converted_values(config, name, values))
            converted = {part_name: (part.contiguous().numpy(), None) for part_name, part in parts.items()}
        else:
            converted = {}
            places = torch.arange(tensor.numel(), device=tensor.device).view(tensor.shape)
            for part_name, part in _rearranged(config, name, places).items():
                *stack, inputs = part.shape
                kind = type_of(part_name, inputs)
                rows = random_rows(kind, (int(np.prod(stack)), inputs), rng, inputs**-0.5)
                converted[part_name] = (rows.reshape(*stack, -1), Type[kind])
                if not tensor.is_meta:
                    tensor.view(-1)[part.flatten()] = torch.tensor(
                        gguf.dequantize(rows, Type[kind])
                    ).flatten()
        stored |= {
            names.get_name(part_name, (".weight", ".bias", ".scale")): data
            for part_name, data in converted.items()
        }
    if architecture == "gemma4":
        pairs = config.per_layer_config[FULL].head_dim // 2
        stored["rope_freqs.weight"] = (
            np.where(np.arange(pairs) < pairs // 4, 1, 1e30).astype(np.float32),
            None,
        )
    if architecture == "phi3":
        for length in ("short", "long"):
            factors = np.array(config.rope_parameters[f"{length}_factor"], np.float32)
            stored[f"rope_factors_{length}.weight"] = factors, None
    stored |= {name: (data, None) for name, data in (tensors or {}).items()}
    write_gguf(
        path,
        architecture,
        {f"{architecture}.{key}": value for key, value in (_keys(config) | (keys or {})).items()}
        | (vocabulary or {}),
        stored,
    )
    return str(path)
