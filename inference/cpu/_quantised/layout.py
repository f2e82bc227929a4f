"""How quantised weights and activations lie in memory. The packer and the kernels both follow this.

A dot-product instruction multiplies four bytes in each 32-bit lane. Here a lane is a column of the
weights, so one *step* takes four inputs to a whole vector of columns, and no sum ever crosses lanes.
A *panel* is two vectors of columns, which share each load of the activations.
"""

from typing import NamedTuple

import numpy as np

from inference.models._gguf.blocks import BLOCK, Blocks, Encoding

STEP = 4  # inputs
STEPS = BLOCK // STEP  # in a block; as there are eight, codes of b bits fill b planes of bytes
LARGEST_ACTIVATION = 127

# One row's share of a block. `starts` is where each integer sum begins: −zero_point × Σ codes.
ACTIVATIONS = np.dtype([("codes", "i1", BLOCK), ("scale", "f4"), ("sum", "f4"), ("starts", "i4", 2)])


class Piece(NamedTuple):
    """`width` bits of a code, from bit `in_code` up, are kept in a plane from bit `in_plane` up."""

    plane: int
    in_plane: int
    in_code: int
    width: int


def pieces(bits: int) -> list[list[Piece]]:
    """Where each step's codes are kept.

    The first `bits` steps have the bottom of a plane each, so that one mask unpacks them. The others
    are strung through the bits left above those.
    """
    steps = [[Piece(plane, 0, 0, bits)] for plane in range(bits)]
    spare, used = 8 - bits, 0
    while len(steps) < STEPS:
        steps.append([])
        placed = 0
        while placed < bits:
            plane, taken = divmod(used, spare)
            width = min(spare - taken, bits - placed)
            steps[-1].append(Piece(plane, bits + taken, placed, width))
            placed += width
            used += width
    return steps


def group_dtype(encoding: Encoding, columns: int) -> np.dtype:
    """One group of inputs for a panel of `columns`. A panel is its groups in a row."""
    blocks = encoding.group // BLOCK
    fields: list[tuple[str, str, tuple[int, ...]]] = [("scale", "f2", (columns,))]
    if encoding.has_min:
        fields.append(("min_scale", "f2", (columns,)))
    if encoding.sub_block:
        fields.append(("multipliers", "i1", (encoding.group // encoding.sub_block, columns)))
    if encoding.sub_block and encoding.has_min:
        fields.append(("min_multipliers", "i1", (blocks, columns)))
    fields.append(("codes", "u4", (blocks, encoding.bits, columns)))
    return np.dtype(fields)


def offset(record: np.dtype, field: str) -> int:
    assert record.fields
    return int(record.fields[field][1])


def fill_panels(panels: np.ndarray, blocks: Blocks, encoding: Encoding) -> None:
    """`panels` is [panel, group] of `group_dtype`, and `blocks` has just enough columns for it."""
    count, groups, columns = panels["scale"].shape

    def columns_last(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values.reshape(count, columns, groups, *values.shape[1:]), 1, -1)

    for name, values in blocks._asdict().items():
        if name != "codes" and values is not None:
            panels[name] = columns_last(values)

    # A 32-bit word holds one lane's four codes. With steps first, each operation has one long run.
    words = columns_last(blocks.codes.view(np.uint32).reshape(len(blocks.codes), -1, STEPS))
    steps = np.ascontiguousarray(np.moveaxis(words, -2, 0))
    planes = steps[: encoding.bits]
    for codes, parts in zip(steps[encoding.bits :], pieces(encoding.bits)[encoding.bits :], strict=True):
        for piece in parts:
            in_each_byte = (2**piece.width - 1) * 0x01010101
            planes[piece.plane] |= ((codes >> piece.in_code) & in_each_byte) << piece.in_plane
    panels["codes"] = np.moveaxis(planes, 0, -2)
