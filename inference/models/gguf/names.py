"""How llama.cpp's converter renames and rearranges transformers' tensors. Families add to these tables."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

EXPERT = "{expert}"  # in a name: the file stacks these tensors along a first dimension


class Stored(NamedTuple):
    name: str  # transformers'. Within a layer, from that layer
    rows: np.ndarray | None = None  # where each row lies in the file, if not in its place
    inputs: np.ndarray | None = None  # the same for columns
    restore: Callable[[np.ndarray], np.ndarray] | None = None  # for a small tensor, undoes any other change
    is_row: bool = False  # a matrix of one row, which the file may hold as a vector


def modules(**names: str) -> dict[str, Stored]:
    return {
        f"{stored}.{part}": Stored(f"{name}.{part}")
        for stored, name in names.items()
        for part in ("weight", "bias")
    }


def experts(name: str) -> dict[str, Stored]:
    parts = ("gate", "up", "gate_up", "down")
    return {f"ffn_{part}_exps.weight": Stored(f"{name}.{EXPERT}.{part}_proj.weight") for part in parts}


def with_norm_offset(tensors: Mapping[str, Stored], offset: float) -> dict[str, Stored]:
    """The converter has added it to each norm's weights."""
    return {
        name: stored._replace(restore=lambda w: w - np.float32(offset))
        if name.endswith("norm.weight")
        else stored
        for name, stored in tensors.items()
    }


DECODER = modules(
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
