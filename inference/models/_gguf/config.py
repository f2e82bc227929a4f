"""A GGUF file's metadata as a transformers configuration, and its tensors under transformers' names."""

from typing import Any

import numpy as np

from inference.models import ModelError, _ForeignArchitectureError
from inference.models._gguf.file import GgufFile, decode, read_rows
from inference.models._gguf.header import Tensor

# Mistral's files say llama.
ARCHITECTURES = {"llama": "LlamaForCausalLM", "qwen2": "Qwen2ForCausalLM", "qwen3": "Qwen3ForCausalLM"}
_ROPE_FACTORS = "rope_freqs.weight"
_DEFAULT_ROPE_BASE = 10_000.0
_YARN_KEYS = {
    "yarn_attn_factor": "attention_factor",
    "yarn_beta_fast": "beta_fast",
    "yarn_beta_slow": "beta_slow",
}
# Keys that would change the result, with the one value at which they don't.
_NEUTRAL = {
    "expert_count": 0,
    "attention.causal": True,
    "attention.scale": 0,
    "pooling_type": 0,
    "rope.scaling.alpha": 0,
    "rope.scaling.attn_factor": 1,
    "rope.scaling.yarn_ext_factor": 1,
    "rope.scaling.yarn_log_multiplier": 0,
}


def _refusal(file: GgufFile, what: str) -> ModelError:
    return ModelError(f"Tandem can't run {file.name} exactly: it uses {what}.")


def _check_shape(file: GgufFile, tensor: Tensor, shape: tuple[int, ...]) -> None:
    if tensor.shape != shape:
        raise ModelError(
            f"In {file.name}, {tensor.name} has the shape {tensor.shape}, and should have {shape}."
        )


class _Section:
    """The keys under the architecture's name."""

    def __init__(self, file: GgufFile) -> None:
        self.file, self.prefix = file, f"{file.architecture}."

    def get(self, key: str, default: Any = None) -> Any:
        return self.file.metadata.get(self.prefix + key, default)

    def size(self, key: str, default: int | None = None) -> int:
        value = self.file[self.prefix + key] if default is None else self.get(key, default)
        if not isinstance(value, int) or value < 1:
            raise _refusal(self.file, f"{self.prefix}{key} = {value}, which is not one size")
        return value


def _rope_parameters(section: _Section, context: int, head_dim: int) -> dict[str, Any]:
    file = section.file
    base = {"rope_theta": section.get("rope.freq_base", _DEFAULT_ROPE_BASE)}
    kind = section.get("rope.scaling.type", "linear")
    factor = section.get("rope.scaling.factor") or section.get("rope.scale_linear") or 1.0
    if kind == "none":
        kind, factor = "linear", 1.0
    if kind not in ("linear", "yarn") or (kind == "yarn" and _ROPE_FACTORS in file.tensors):
        raise _refusal(file, f"{kind} RoPE scaling")

    if tensor := file.tensors.get(_ROPE_FACTORS):
        # Llama 3's files hold a divisor for each frequency. transformers has such lists only in longrope,
        # which is static when its two lists are one.
        _check_shape(file, tensor, (head_dim // 2,))
        divisors = (decode(tensor, read_rows(tensor, 0, 1))[0] * np.float32(factor)).tolist()
        lists = {"short_factor": divisors, "long_factor": divisors}
        return (
            base
            | lists
            | {"rope_type": "longrope", "factor": 1.0, "original_max_position_embeddings": context}
        )
    if factor == 1:
        return base | {"rope_type": "default"}
    rope = base | {"rope_type": kind, "factor": factor}
    if kind == "yarn":
        rope["original_max_position_embeddings"] = section.size(
            "rope.scaling.original_context_length", context
        )
        given = {name: section.get(f"rope.scaling.{key}") for key, name in _YARN_KEYS.items()}
        rope |= {name: value for name, value in given.items() if value is not None}
    return rope


def model_config(file: GgufFile) -> dict[str, Any]:
    """Refuses, by name, whatever the configuration could not express."""
    if file.architecture not in ARCHITECTURES:
        raise _ForeignArchitectureError(
            f"The torch engine can't run {file.name}: it uses the architecture {file.architecture}, "
            f"not one of {', '.join(ARCHITECTURES)}."
        )
    section = _Section(file)
    for key, neutral in _NEUTRAL.items():
        if section.get(key, neutral) != neutral:
            raise _refusal(file, f"{section.prefix}{key} = {section.get(key)}")
    hidden, heads = section.size("embedding_length"), section.size("attention.head_count")
    head_dim, context = section.size("attention.key_length", hidden // heads), section.size("context_length")
    for key in ("attention.value_length", "rope.dimension_count"):
        if section.get(key, head_dim) != head_dim:
            raise _refusal(file, f"{section.prefix}{key} = {section.get(key)} with heads of {head_dim}")
    return {
        "model_type": file.architecture,
        "architectures": [ARCHITECTURES[file.architecture]],
        "vocab_size": len(file["tokenizer.ggml.tokens"]),
        "hidden_size": hidden,
        "intermediate_size": section.size("feed_forward_length"),
        "num_hidden_layers": section.size("block_count"),
        "num_attention_heads": heads,
        "num_key_value_heads": section.size("attention.head_count_kv", heads),
        "head_dim": head_dim,
        "max_position_embeddings": context,
        "rms_norm_eps": file[f"{section.prefix}attention.layer_norm_rms_epsilon"],
        "rope_parameters": _rope_parameters(section, context, head_dim),
        "tie_word_embeddings": "output.weight" not in file.tensors,
        "attention_bias": "blk.0.attn_output.bias" in file.tensors,
        "mlp_bias": "blk.0.ffn_down.bias" in file.tensors,
        "bos_token_id": file.metadata.get("tokenizer.ggml.bos_token_id"),
        "eos_token_id": file.metadata.get("tokenizer.ggml.eos_token_id"),
    }


def _expected_tensors(config: dict[str, Any]) -> dict[str, tuple[str, tuple[int, ...]]]:
    """By GGUF name: transformers' name, and the shape."""
    hidden, ffn, head_dim = config["hidden_size"], config["intermediate_size"], config["head_dim"]
    queries, keys = config["num_attention_heads"] * head_dim, config["num_key_value_heads"] * head_dim
    qkv_bias = config["attention_bias"] or config["model_type"] == "qwen2"
    in_a_layer: list[tuple[str, str, tuple[int, ...], bool]] = [  # the last says whether it has a bias
        ("attn_norm", "input_layernorm", (hidden,), False),
        ("attn_q", "self_attn.q_proj", (queries, hidden), qkv_bias),
        ("attn_k", "self_attn.k_proj", (keys, hidden), qkv_bias),
        ("attn_v", "self_attn.v_proj", (keys, hidden), qkv_bias),
        ("attn_output", "self_attn.o_proj", (hidden, queries), config["attention_bias"]),
        ("ffn_norm", "post_attention_layernorm", (hidden,), False),
        ("ffn_gate", "mlp.gate_proj", (ffn, hidden), config["mlp_bias"]),
        ("ffn_up", "mlp.up_proj", (ffn, hidden), config["mlp_bias"]),
        ("ffn_down", "mlp.down_proj", (hidden, ffn), config["mlp_bias"]),
    ]
    if config["model_type"] == "qwen3":
        in_a_layer += [(f"attn_{x}_norm", f"self_attn.{x}_norm", (head_dim,), False) for x in "qk"]

    expected: dict[str, tuple[str, tuple[int, ...]]] = {
        "token_embd.weight": ("model.embed_tokens.weight", (config["vocab_size"], hidden)),
        "output_norm.weight": ("model.norm.weight", (hidden,)),
    }
    if not config["tie_word_embeddings"]:
        expected["output.weight"] = ("lm_head.weight", (config["vocab_size"], hidden))
    for layer in range(config["num_hidden_layers"]):
        for stored, name, shape, has_bias in in_a_layer:
            expected[f"blk.{layer}.{stored}.weight"] = (f"model.layers.{layer}.{name}.weight", shape)
            if has_bias:
                expected[f"blk.{layer}.{stored}.bias"] = (f"model.layers.{layer}.{name}.bias", shape[:1])
    return expected


def model_tensors(file: GgufFile, config: dict[str, Any]) -> dict[str, Tensor]:
    """By transformers' names. The file must have just those that `config` calls for."""
    if (layers := config["num_hidden_layers"]) > len(file.tensors):
        raise ModelError(f"{file.name} has {len(file.tensors)} tensors, which can't make {layers} layers.")
    expected = _expected_tensors(config)
    for stored, (_, shape) in expected.items():
        if stored not in file.tensors:
            raise ModelError(f"{file.name} lacks the tensor {stored}.")
        _check_shape(file, file.tensors[stored], shape)
    if unknown := file.tensors.keys() - expected.keys() - {_ROPE_FACTORS}:
        raise _refusal(file, f"the tensor {min(unknown)}")
    return {name: file.tensors[stored] for stored, (name, _) in expected.items()}
