"""How quantised weights and activations lie in memory. The packer and the kernels both follow this.

A dot-product instruction multiplies four bytes in each 32-bit lane. Here a lane is a column of the
weights, so one *step* takes four inputs to a whole vector of columns, and no sum ever crosses lanes.
A *panel* is two vectors of columns, which share each load of the activations.

A matrix is one *plane* for each bit of its codes, [panel, block, column] of four bytes, and then its scales,
[panel, group]. So a pass reads several streams at once, which one core does about a third faster than one.

On ARM, where addressing those would take a tenth of the instructions, a block's planes lie together. For
i8mm, two steps' vectors trade places so that each has eight inputs of two columns.
"""

from typing import NamedTuple

import numpy as np

from inference.engines.cpu.quantised.isa import AVX2, InstructionSet
from inference.models.gguf.blocks import BLOCK, Blocks, Encoding

STEP = 4  # inputs
STEPS = BLOCK // STEP  # in a block; as there are eight, codes of b bits fill b planes of bytes
LARGEST_ACTIVATION = 127
LARGEST_ACTIVATION_MULTIPLIER = 32  # keeps a block of Q8_0 below 2²⁴: 32 × 128 × 127 × 32
_PLANE_STAGGER = 7 * 64  # bytes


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


def scales_dtype(encoding: Encoding, columns: int) -> np.dtype:
    """All but the codes of one group of inputs, for a panel of `columns`."""
    fields: list[tuple[str, str, tuple[int, ...]]] = [("scale", "f2", (columns,))]
    if encoding.has_min:
        fields.append(("min_scale", "f2", (columns,)))
    if encoding.sub_block:
        fields.append(("multipliers", "i1", (encoding.group // encoding.sub_block, columns)))
    if encoding.sub_block and encoding.has_min:
        fields.append(("min_multipliers", "i1", (encoding.group // encoding.sub_block, columns)))
    return np.dtype(fields)


def _neon_activation_dtype(encoding: Encoding, isa: InstructionSet) -> np.dtype:
    """All is read a whole register at a time, as spreading a number would take a slot from the products.

    With i8mm, an even row's `codes` and `starts` also have the next row's: eight bytes of each in turn.
    """
    floats = [("scale", "f4", ()), ("sums", "f4", (encoding.minimums,))]
    floats += [("multipliers", "f4", (0 if encoding.sub_block else 2,))]
    unused = isa.lanes - np.dtype(floats).itemsize // 4
    integers = [("codes", "i1", (BLOCK * (1 + isa.pairs_rows),)), ("starts", "i4", (2, isa.lanes))]
    return np.dtype([*integers, *floats, ("unused", "f4", (unused,))])


def activation_dtype(encoding: Encoding, isa: InstructionSet = AVX2) -> np.dtype:
    """One row's block of activations, for weights of this encoding. A block has at most two runs (dot.py)."""
    if isa.is_neon:
        return _neon_activation_dtype(encoding, isa)
    fields: list[tuple[str, str, tuple[int, ...]]] = [("codes", "i1", (BLOCK,)), ("scale", "f4", ())]
    if encoding.has_min:
        fields.append(("sums", "f4", (encoding.minimums,)))  # of the rounded activations under each minimum
    if encoding.zero_point:
        fields.append(("starts", "i4", (2,)))  # where each run's integer sum begins
    if not encoding.sub_block:
        # The weights have no multipliers, so the activations use their place in the sum. One large
        # activation then coarsens only its own half of the block.
        fields.append(("multipliers", "i4", (2,)))
    return np.dtype(fields)


def offset(record: np.dtype, field: str) -> int:
    assert record.fields
    return int(record.fields[field][1])


class QuantisedMatrix(NamedTuple):
    """The sizes of one in memory, and how it is filled."""

    encoding: Encoding
    inputs: int
    panels: int
    columns: int  # of a panel
    isa: InstructionSet = AVX2

    @property
    def row_bytes(self) -> int:
        """Of the activations that it is multiplied by."""
        return self.inputs // BLOCK * activation_dtype(self.encoding, self.isa).itemsize

    @property
    def plane_bytes(self) -> int:
        """Staggered, or the streams would all fall in the same sets of the cache."""
        used = self.panels * self.inputs // BLOCK * self.columns * STEP
        return used + _PLANE_STAGGER

    @property
    def nbytes(self) -> int:
        scales = self.panels * self.inputs // self.encoding.group
        return (
            self.encoding.bits * self.plane_bytes
            + scales * scales_dtype(self.encoding, self.columns).itemsize
        )

    def fill(self, memory: np.ndarray, first_panel: int, blocks: Blocks) -> None:
        """`blocks` has the columns of some whole panels."""
        bits, groups = self.encoding.bits, self.inputs // self.encoding.group
        count = len(blocks.scale) // groups // self.columns
        code_bytes = bits * self.plane_bytes

        def columns_last(values: np.ndarray) -> np.ndarray:
            return np.moveaxis(values.reshape(count, self.columns, groups, *values.shape[1:]), 1, -1)

        scales = memory[code_bytes : self.nbytes].view(scales_dtype(self.encoding, self.columns))
        for name, values in blocks._asdict().items():
            if name != "codes" and values is not None:
                scales.reshape(self.panels, groups)[first_panel : first_panel + count][name] = columns_last(
                    values
                )

        # A 32-bit word holds one lane's four codes.
        words = columns_last(blocks.codes.view(np.uint32).reshape(len(blocks.codes), -1, STEPS))
        if self.isa.is_neon and bits == 8:  # it multiplies signed bytes
            words = words ^ 0x80808080
        if self.isa.pairs_rows:
            # [pair of steps, step, vector, pair of columns, column]: the second and fourth trade roles.
            split = words.reshape(-1, STEPS // 2, 2, self.columns // 4, 2, 2)
            words = split.transpose(0, 1, 4, 3, 5, 2).reshape(words.shape)
        steps = np.moveaxis(words, -2, 0).reshape(STEPS, -1)
        start = first_panel * steps.shape[1] // count
        planes = steps[:bits].copy()
        for codes, parts in zip(steps[bits:], pieces(bits)[bits:], strict=True):
            for piece in parts:
                in_each_byte = (2**piece.width - 1) * 0x01010101
                planes[piece.plane] |= ((codes >> piece.in_code) & in_each_byte) << piece.in_plane
        stored = memory[:code_bytes].view(np.uint32)
        if self.isa.is_neon:
            stored[bits * start :][: planes.size] = (
                planes.reshape(bits, -1, self.columns).swapaxes(0, 1).ravel()
            )
        else:
            stored.reshape(bits, -1)[:, start : start + steps.shape[1]] = planes
