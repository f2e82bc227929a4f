"""Chooses the type that each of a model's matrices is quantised to, under `dtype=int8` and `int4`.

`int4` must take no more bytes than llama.cpp's Q4_K_M, and have no more error. Q4_K_M gives six bits to half
of the value and down projections. Our K types take an eighth of a bit more than llama.cpp's, and the bits
that remain are spread more widely. Each bit quarters the squared error, so a fifth bit for two matrices does
more good than a fifth and a sixth for one.
"""

import re

from gguf import GGMLQuantizationType as Type

from inference.models.gguf.blocks import BLOCK, SUPER_BLOCK
from inference.models.weights import HEAD

INTEGER_TYPES = ("int8", "int4")
# Routers and gates are tiny, and an error in them changes much, so they are not quantised.
_ROUTERS = re.compile(r"\.(gate|router\.proj|shared_expert_gate|in_proj_[ab])\.weight")
# These get a fifth bit: every value projection, even if fused, and the down projections of the odd layers.
_SENSITIVE = re.compile(r"\.(qk)?v_proj\.weight|layers\.\d*[13579]\.mlp\.(.*\.)?down_proj\.weight")


def rounded_type(dtype: str, drafting: bool, name: str, inputs: int) -> Type | None:
    """Returns the type to quantise a matrix to, or None to leave it as it is.

    A draft can't change the text, so a draft model's types are chosen for speed alone.
    """
    if inputs % BLOCK or _ROUTERS.search(name):
        return None
    if dtype == "int8":
        return Type.Q8_0
    fits_k_types = inputs % SUPER_BLOCK == 0
    if drafting:
        if name == HEAD:
            return Type.Q5_0
        return Type.Q4_K if fits_k_types else Type.Q4_0
    if not fits_k_types:  # Q4_K_M falls back on the same types
        return Type.Q8_0 if name == HEAD or name.endswith(".v_proj.weight") else Type.Q5_0
    if name == HEAD:
        return Type.Q6_K
    return Type.Q5_K if _SENSITIVE.search(name) else Type.Q4_K
