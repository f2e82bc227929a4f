"""How llama.cpp's converter renames and rearranges transformers' tensors. Families extend these tables."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

# Stands for an expert's number in a tensor's name. A file stacks such tensors along a first dimension.
EXPERT = "{expert}"


class TensorLayout(NamedTuple):
    """How to get transformers' form of a tensor from the form that a file holds."""

    name: str  # transformers' name, without the prefix "model.layers.N." if the tensor is in a layer
    rows: np.ndarray | None = None  # each row's index in the file, if the rows were reordered
    inputs: np.ndarray | None = None  # each column's index in the file, if the columns were reordered
    restore: Callable[[np.ndarray], np.ndarray] | None = None  # undoes any other change to a small tensor
    is_row: bool = False  # whether it is a matrix of one row, which the file may hold as a vector


def module_layouts(**names: str) -> dict[str, TensorLayout]:
    """Returns layouts for each module's weight and bias. An argument is `gguf_name="transformers_name"`."""
    return {
        f"{gguf_name}.{part}": TensorLayout(f"{name}.{part}")
        for gguf_name, name in names.items()
        for part in ("weight", "bias")
    }


def expert_layouts(name: str) -> dict[str, TensorLayout]:
    """Returns layouts for the stacked projections of the experts that transformers keeps under `name`."""
    parts = ("gate", "up", "gate_up", "down")
    return {f"ffn_{part}_exps.weight": TensorLayout(f"{name}.{EXPERT}.{part}_proj.weight") for part in parts}


def with_norm_offset(layouts: Mapping[str, TensorLayout], offset: float) -> dict[str, TensorLayout]:
    """Returns layouts that subtract `offset` from each norm's weights, because the converter has added it."""

    def subtract_offset(weight: np.ndarray) -> np.ndarray:
        return np.asarray(weight - np.float32(offset))

    return {
        name: layout._replace(restore=subtract_offset) if name.endswith("norm.weight") else layout
        for name, layout in layouts.items()
    }


# These are the tensors of a Llama-like decoder, which every family starts from.
DECODER = module_layouts(
    token_embd="model.embed_tokens",
    output_norm="model.norm",
    output="lm_head",
    attn_norm="input_layernorm",
    attn_q="self_attn.q_proj",
    attn_k="self_attn.k_proj",
    attn_v="self_attn.v_proj",
    attn_q_norm="self_attn.q_norm",
    attn_k_norm="self_attn.k_norm",
    attn_output="self_attn.o_proj",
    ffn_norm="post_attention_layernorm",
    ffn_gate="mlp.gate_proj",
    ffn_up="mlp.up_proj",
    ffn_down="mlp.down_proj",
)
