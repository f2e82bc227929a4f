"""Makes random matrices of each GGUF type, without torch."""

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Type

# The offsets of each type's float16 scales in a block. Random bytes are a valid block once those are sane.
SCALES = {
    "Q4_0": [0], "Q4_1": [0, 2], "Q5_0": [0], "Q5_1": [0, 2], "Q8_0": [0], "Q4_K": [0, 2], "Q5_K": [0, 2],
    "Q6_K": [208], "IQ4_NL": [0], "IQ4_XS": [0], "Q2_K": [80, 82], "Q3_K": [108], "IQ3_S": [0],
    "IQ3_XXS": [0], "IQ2_XS": [0], "TQ2_0": [64],
}  # fmt: skip
_SAMPLED_BLOCKS = 2**13
FAST = [*list(SCALES)[:-2], "MXFP4"]  # the types that have a kernel


def random_rows(name, shape, rng, deviation=0.05):
    """Returns the bytes of a matrix of this type, with about this deviation and a mean near zero."""
    if name not in SCALES:
        return gguf.quantize(rng.normal(0, deviation, shape).astype(np.float32), Type[name]).view(np.uint8)
    weights, size = gguf.GGML_QUANT_SIZES[Type[name]]
    blocks = rng.integers(0, 256, (shape[0] * shape[1] // weights, size), np.uint8)
    scales = [blocks[:, offset : offset + 2].view(np.float16) for offset in SCALES[name]]
    signed = rng.uniform(0.5, 1, (len(blocks), 1)) * rng.choice([-1, 1], (len(blocks), 1))
    for scale in scales:
        scale[:] = signed
    unscaled_deviation = gguf.dequantize(blocks[:_SAMPLED_BLOCKS], Type[name]).std()
    for scale in scales:
        scale[:] = signed * deviation / unscaled_deviation
    return blocks.reshape(shape[0], -1)
