"""Brings GGUF files from other converters, or made with other options, to the form that llama.cpp's gives."""

import re
from dataclasses import replace
from typing import Any

from inference.models.tensors import Tensor

_FUSED = re.compile(r"(blk\.\d+)\.attn_qkv\.(weight|bias)")
_GATED_QUERIES = ("qwen35", "qwen35moe")  # their query projection also gives a gate of the same size
_ENCODERS = ("v.", "a.", "mm.")  # prefixes of image and audio tensors, which Ollama keeps in the same file
_TOKEN_LISTS = ("tokenizer.ggml.tokens", "tokenizer.ggml.scores", "tokenizer.ggml.token_type")
# Ollama's converter gives some of Gemma 3's keys other names, and leaves others out.
_GEMMA_3_RENAMED = {"rope.global.freq_base": "rope.freq_base", "rope.local.freq_base": "rope.freq_base_swa"}
_GEMMA_3_OMITTED = {"attention.layer_norm_rms_epsilon": 1e-6, "rope.freq_base": 1e6}
# It also leaves out the RoPE scaling that all sizes of Gemma 3 with this context have.
_GEMMA_3_LONG_CONTEXT = 131_072
_GEMMA_3_SCALING = {"rope.scaling.type": "linear", "rope.scaling.factor": 8.0}


def _split_qkv(architecture: str, tensors: dict[str, Tensor]) -> None:
    """Replaces each fused QKV tensor with separate ones for the queries, the keys and the values.

    The queries are as wide as the input of the layer's output projection. A delta net has a tensor of that
    name but no such projection, and is left alone.
    """
    for name, fused in list(tensors.items()):
        match = _FUSED.fullmatch(name)
        if not match:
            continue
        block, weight_or_bias = match.groups()
        output = tensors.get(f"{block}.attn_output.weight")
        if not output:
            continue
        query_width = output.shape[-1] * (2 if architecture in _GATED_QUERIES else 1)
        kv_width, remainder = divmod(fused.shape[0] - query_width, 2)
        if kv_width <= 0 or remainder:
            continue  # the tensor stays fused, and is later refused by name
        del tensors[name]
        offset = fused.offset
        for part, height in (("q", query_width), ("k", kv_width), ("v", kv_width)):
            part_name = f"{block}.attn_{part}.{weight_or_bias}"
            tensors[part_name] = replace(
                fused, name=part_name, shape=(height, *fused.shape[1:]), offset=offset
            )
            offset += tensors[part_name].nbytes


def _from_ollama_gemma_3(metadata: dict[str, Any]) -> None:
    for ollama_key, usual_key in _GEMMA_3_RENAMED.items():
        if f"gemma3.{ollama_key}" in metadata:
            metadata.setdefault(f"gemma3.{usual_key}", metadata.pop(f"gemma3.{ollama_key}"))
    defaults: dict[str, Any] = dict(_GEMMA_3_OMITTED)
    has_scaling = any(key.startswith("gemma3.rope.scaling") for key in metadata)
    if metadata.get("gemma3.context_length") == _GEMMA_3_LONG_CONTEXT and not has_scaling:
        defaults |= _GEMMA_3_SCALING
    for key, value in defaults.items():
        metadata.setdefault(f"gemma3.{key}", value)


def to_usual_form(metadata: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Rewrites a file's metadata and tensors in place, to what llama.cpp's converter would have written."""
    architecture = str(metadata.get("general.architecture"))
    if architecture != "phi3":  # transformers keeps Phi's projections fused too.
        _split_qkv(architecture, tensors)
    encoders = [name for name in tensors if name.startswith(_ENCODERS)]
    for name in encoders:
        del tensors[name]
    ollama_keys = ("tokenizer.ggml.add_padding_token", *(f"gemma3.{key}" for key in _GEMMA_3_RENAMED))
    if architecture == "gemma3" and (encoders or any(key in metadata for key in ollama_keys)):
        _from_ollama_gemma_3(metadata)
        # Ollama's token lists end with a token for images, which has no row in the embedding.
        if embedding := tensors.get("token_embd.weight"):
            metadata |= {key: metadata[key][: embedding.shape[0]] for key in _TOKEN_LISTS if key in metadata}
