"""Which type each of a model's matrices is rounded to, under `dtype=int8` and `int4`.

`int4` is held to llama.cpp's Q4_K_M: no more bytes, and no more error. That gives six bits to half of the
value and down projections. Here the K types take an eighth of a bit more, and what is left is spread wider:
a bit quarters the squared error, so two fifth bits do more than a fifth and a sixth.
"""

import re

from gguf import GGMLQuantizationType as Type

from inference.models.gguf.blocks import BLOCK, SUPER_BLOCK
from inference.models.weights import HEAD

INTEGER_TYPES = ("int8", "int4")
_ROUTERS = re.compile(r"\.(gate|router\.proj|shared_expert_gate|in_proj_[ab])\.weight")  # tiny, and decisive
_SENSITIVE = re.compile(r"\.v_proj\.weight|layers\.\d*[13579]\.mlp\.(.*\.)?down_proj\.weight")


def rounded_type(dtype: str, drafting: bool, name: str, inputs: int) -> Type | None:
    """None leaves it as it is. A draft can't change the text, so it is rounded for speed alone."""
    if inputs % BLOCK or _ROUTERS.search(name):
        return None
    if dtype == "int8":
        return Type.Q8_0
    if drafting:
        return Type.Q5_0 if name == HEAD else Type.Q4_0 if inputs % SUPER_BLOCK else Type.Q4_K
    if inputs % SUPER_BLOCK:  # as in Q4_K_M, whose K types don't fit these either
        return Type.Q8_0 if name == HEAD or name.endswith(".v_proj.weight") else Type.Q5_0
    return Type.Q6_K if name == HEAD else Type.Q5_K if _SENSITIVE.search(name) else Type.Q4_K
