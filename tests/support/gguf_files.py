"""Small random GGUF files, written by the `gguf` package in the form of llama.cpp's converter."""

from itertools import cycle

import gguf
import numpy as np
import torch
from gguf import GGMLQuantizationType as Type

from inference.models.families.family import head_dim_of
from inference.text import BYTES
from tests.support.blocks import random_rows
from tests.support.models import BOS, EOS, TEMPLATE, WIDTH, random_model

SIZES = {"hidden_size": 256, "intermediate_size": 512, "head_dim": 64, "max_position_embeddings": 256}
TOKENS = [*sorted(BYTES, key=BYTES.get), "<s>", "</s>", "<|im_end|>", "ab", "12", "ĊĊ", "<think>", "[PAD263]"]
TOKEN_TYPES = [1] * 256 + [3, 3, 3, 1, 1, 1, 4, 5]
assert len(TOKENS) == WIDTH


def interleave_rope_pairs(rows, head_dim):
    return rows.reshape(-1, 2, head_dim // 2, *rows.shape[1:]).swapaxes(1, 2).reshape(rows.shape)


def tensor_name_map(architecture, layers):
    """Returns the `gguf` package's map from transformers' tensor names to GGUF's."""
    by_name = {name: member for member, name in gguf.MODEL_ARCH_NAMES.items()}
    return gguf.get_tensor_name_map(by_name[architecture], layers)


def decoder_keys(config):
    return {
        "context_length": config.max_position_embeddings,
        "embedding_length": config.hidden_size,
        "feed_forward_length": getattr(config, "intermediate_size", None),
        "block_count": config.num_hidden_layers,
        "attention.head_count": config.num_attention_heads,
        "attention.head_count_kv": config.num_key_value_heads,
        "attention.key_length": head_dim_of(config),
        "attention.value_length": head_dim_of(config),
        "attention.layer_norm_rms_epsilon": config.rms_norm_eps,
    }


def write_gguf(path, architecture, keys, tensors, shard=0):
    """Writes a GGUF file. Each of `tensors` is (data, type). A key or a tensor that is None is left out."""
    writer = gguf.GGUFWriter(path, architecture, split_max_tensors=shard)
    values = {
        "tokenizer.ggml.model": "gpt2",
        "tokenizer.ggml.pre": "smollm",
        "tokenizer.ggml.tokens": TOKENS,
        "tokenizer.ggml.token_type": TOKEN_TYPES,
        "tokenizer.ggml.merges": ["a b", "1 2", "Ċ Ċ"],
        "tokenizer.ggml.bos_token_id": BOS,
        "tokenizer.ggml.eos_token_id": EOS,
        "tokenizer.chat_template": TEMPLATE,
    } | keys
    adders = {
        bool: writer.add_bool, int: writer.add_uint32, float: writer.add_float32,
        str: writer.add_string, list: writer.add_array,
    }  # fmt: skip
    for key, value in values.items():
        if value is not None:
            adders[type(value)](key, value)
    for name, (data, data_type) in tensors.items():
        if data is not None:
            writer.add_tensor(name, data, raw_dtype=data_type)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def random_gguf(path, kind="llama", types=("Q4_K",), *, keys=None, tensors=None, shard=0, **fields):
    """Writes a model whose matrices take `types` in turn, and returns it in transformers, in float32.

    `keys` and `tensors` add entries to the file or replace them, and None removes one. `shard` is the number
    of tensors in each shard.
    """
    model = random_model(kind, **SIZES | fields)
    config = model.config
    rng = np.random.default_rng(0)
    names = tensor_name_map(kind, config.num_hidden_layers)
    matrix_types = cycle(types)
    stored = {}
    for name, parameter in model.named_parameters():
        data, data_type = parameter.detach().numpy(), None
        if data.ndim == 2:
            data_type = Type[next(matrix_types)]
            data = random_rows(data_type.name, data.shape, rng, 0.3 if "embed" in name else 0.05)
            parameter.data = torch.tensor(gguf.dequantize(data, data_type))
        if kind == "llama" and ("q_proj" in name or "k_proj" in name):
            data = interleave_rope_pairs(data, config.head_dim)
        stored[names.get_name(name, (".weight", ".bias"))] = (data, data_type)
    stored |= {name: (data, None) for name, data in (tensors or {}).items()}

    model_keys = decoder_keys(config) | {"rope.freq_base": float(config.rope_parameters["rope_theta"])}
    write_gguf(
        path,
        kind,
        {f"{kind}.{key}": value for key, value in model_keys.items()} | (keys or {}),
        stored,
        shard,
    )
    return model


def _llama3_divisors():
    """Returns what the converter stores: each frequency of the plain model over that of the scaled one."""
    plain = random_model(**SIZES, rope_parameters={"rope_type": "default", "rope_theta": 5e5})
    scaled = random_model(**SIZES, rope_parameters=dict(_LLAMA3))
    return (plain.model.rotary_emb.inv_freq / scaled.model.rotary_emb.inv_freq).numpy()


_LLAMA3 = {
    "rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0,
    "original_max_position_embeddings": 32, "rope_theta": 5e5,
}  # fmt: skip
_YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64, "rope_theta": 1e6}
# Each variant gives arguments for `random_gguf`: transformers' fields, and the file's matching keys.
VARIANTS = {
    "llama, biases": lambda: {"attention_bias": True, "mlp_bias": True},
    "llama, tied": lambda: {"tie_word_embeddings": True},
    "llama 3": lambda: {
        "rope_parameters": dict(_LLAMA3),
        "tensors": {"rope_freqs.weight": _llama3_divisors()},
    },
    "linear": lambda: {
        "rope_parameters": {"rope_type": "linear", "factor": 4.0, "rope_theta": 1e4},
        "keys": {"llama.rope.scaling.type": "linear", "llama.rope.scaling.factor": 4.0},
    },
    "qwen2, yarn": lambda: {
        "kind": "qwen2",
        "rope_parameters": dict(_YARN),
        "keys": {
            "qwen2.rope.scaling.type": "yarn",
            "qwen2.rope.scaling.factor": 4.0,
            "qwen2.rope.scaling.original_context_length": 64,
        },
    },
    "qwen3": lambda: {"kind": "qwen3", "head_dim": 128},
}
