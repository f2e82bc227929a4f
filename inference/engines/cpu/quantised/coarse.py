"""Packs a draft model's Q5_0 weights in four bits. That is safe, because a draft can't change the text.

A Q4_K_M file falls back on Q5_0 where a model's width is not a multiple of 256, as in most small models.
Narrowing Q6_K and Q8_0 as well loses as much in acceptance as it gains in speed.
"""

import numpy as np
from gguf import GGMLQuantizationType as Type

from inference.models.gguf.blocks import TYPES, Blocks, Encoding

# A Q5_0 weight is scale × (code − 16). The codes 2c and 2c + 1 become one, c, which stands for their mean:
#
#     scale × (2c + 1/2 − 16) = scale / 2 × (4c − 31)
_FOUR_OF_FIVE_BITS = Encoding(4, zero_point=31, levels=tuple(4 * code for code in range(16)))


def _without_the_lowest_bit(raw: np.ndarray) -> Blocks:
    _, unpack = TYPES[Type.Q5_0]
    blocks = unpack(raw)
    return Blocks(blocks.codes >> 1, blocks.scale / np.float16(2))


COARSE_TYPES = TYPES | {Type.Q5_0: (_FOUR_OF_FIVE_BITS, _without_the_lowest_bit)}
