"""Brings GGUF files from other converters, or made with other options, to the form that llama.cpp's gives."""

import re
from dataclasses import replace
from typing import Any

from inference.models.tensors import Tensor

_FUSED = re.compile(r"(blk\.\d+)\.attn_qkv\.(weight|bias)")
_GATED_QUERIES = ("qwen35", "qwen35moe")  # whose query projection also gives a gate of the same size
_ENCODERS = ("v.", "a.", "mm.")  # of images and sound. Ollama keeps them in the text model's file
_TOKEN_LISTS = ("tokenizer.ggml.tokens", "tokenizer.ggml.scores", "tokenizer.ggml.token_type")
_GEMMA_3_RENAMED = {"rope.global.freq_base": "rope.freq_base", "rope.local.freq_base": "rope.freq_base_swa"}
_GEMMA_3_OMITTED = {"attention.layer_norm_rms_epsilon": 1e-6, "rope.freq_base": 1e6}
# Ollama's converter leaves out the RoPE scaling that all sizes of Gemma 3 with this context have.
_GEMMA_3_LONG, _GEMMA_3_SCALING = 131_072, {"rope.scaling.type": "linear", "rope.scaling.factor": 8.0}


def _split_qkv(architecture: str, tensors: dict[str, Tensor]) -> None:
    """There are as many queries as attention's last projection has inputs. A delta net has no such one."""
    for name, fused in list(tensors.items()):
        found = _FUSED.fullmatch(name)
        if not found or not (output := tensors.get(f"{found[1]}.attn_output.weight")):
            continue
        queries, offset = output.shape[-1] * (2 if architecture in _GATED_QUERIES else 1), fused.offset
        keys, odd = divmod(fused.shape[0] - queries, 2)
        if keys <= 0 or odd:
            continue  # it is then refused by name
        del tensors[name]
        for part, height in (("q", queries), ("k", keys), ("v", keys)):
            own = f"{found[1]}.attn_{part}.{found[2]}"
            tensors[own] = replace(fused, name=own, shape=(height, *fused.shape[1:]), offset=offset)
            offset += tensors[own].nbytes


def _from_ollama_gemma_3(metadata: dict[str, Any]) -> None:
    for theirs, ours in _GEMMA_3_RENAMED.items():
        if f"gemma3.{theirs}" in metadata:
            metadata.setdefault(f"gemma3.{ours}", metadata.pop(f"gemma3.{theirs}"))
    is_unscaled = metadata.get("gemma3.context_length") == _GEMMA_3_LONG and not any(
        key.startswith("gemma3.rope.scaling") for key in metadata
    )
    for key, value in (_GEMMA_3_OMITTED | (_GEMMA_3_SCALING if is_unscaled else {})).items():
        metadata.setdefault(f"gemma3.{key}", value)


def to_usual_form(metadata: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """In place."""
    architecture = str(metadata.get("general.architecture"))
    _split_qkv(architecture, tensors)
    encoders = [name for name in tensors if name.startswith(_ENCODERS)]
    for name in encoders:
        del tensors[name]
    marks = ("tokenizer.ggml.add_padding_token", *(f"gemma3.{key}" for key in _GEMMA_3_RENAMED))
    if architecture == "gemma3" and (encoders or any(key in metadata for key in marks)):
        _from_ollama_gemma_3(metadata)
        if embedding := tensors.get("token_embd.weight"):  # the list ends with a token for images
            metadata |= {key: metadata[key][: embedding.shape[0]] for key in _TOKEN_LISTS if key in metadata}
