"""The memory layout of quantised weights and activations. The packer and the kernels both follow it.

A dot-product instruction multiplies four bytes in each 32-bit lane. Here each lane is a column (an output) of
the matrix, as in llama.cpp's repacked types, so no sum ever crosses lanes. The units are these:

    step    4 inputs, which one instruction multiplies by a whole vector of columns
    block   32 inputs, or 8 steps, whose activations share a scale
    group   the inputs whose weights share a float16 scale: a block, or a K type's super-block of 256
    panel   two vectors of columns, its *halves*, which share each load of the activations
    plane   4 bytes for each block of each column. Codes of b bits fill b planes, as `pieces` describes

On x86 a matrix's codes are [plane, panel, block, column, 4 bytes]. They are followed by its scales, which are
[panel, group] of `scales_dtype`. A pass therefore reads several streams at once, which one core does about a
third faster than it reads one.

On ARM, addressing separate planes would take a tenth of the instructions, so the codes are [panel, block,
plane, column, 4 bytes]. For i8mm, each pair of steps is also rearranged so that a vector has eight inputs of
two columns.
"""

from typing import NamedTuple

import numpy as np

from inference.engines.cpu.quantised.isa import AVX2, InstructionSet
from inference.models.gguf.blocks import BLOCK, Blocks, Encoding

STEP = 4  # inputs in a step
STEPS = BLOCK // STEP  # steps in a block
LARGEST_ACTIVATION = 127
LARGEST_ACTIVATION_MULTIPLIER = 32  # keeps a block of Q8_0 below 2²⁴: 32 × 128 × 127 × 32
_PLANE_STAGGER = 7 * 64  # bytes of padding after each plane


class Piece(NamedTuple):
    """Says that `width` bits of a code, from bit `in_code` up, are in a plane from bit `in_plane` up."""

    plane: int
    in_plane: int
    in_code: int
    width: int


def pieces(bits: int) -> list[list[Piece]]:
    """Returns, for each step of a block, the pieces in which its codes are stored.

    Each of the first `bits` steps has the low bits of one plane, so that a single mask unpacks it. The other
    steps are laid end to end through the high bits that remain.
    """
    steps = [[Piece(plane, 0, 0, bits)] for plane in range(bits)]
    spare = 8 - bits
    used = 0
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
    """Returns the record of one group's scales and multipliers, for a panel of `columns`."""
    fields: list[tuple[str, str, tuple[int, ...]]] = [("scale", "f2", (columns,))]
    if encoding.has_min:
        fields.append(("min_scale", "f2", (columns,)))
    if encoding.sub_block:
        fields.append(("multipliers", "i1", (encoding.group // encoding.sub_block, columns)))
    if encoding.sub_block and encoding.has_min:
        fields.append(("min_multipliers", "i1", (encoding.group // encoding.sub_block, columns)))
    return np.dtype(fields)


def _neon_activation_dtype(encoding: Encoding, isa: InstructionSet) -> np.dtype:
    """Returns `activation_dtype` for ARM.

    Every field is read a whole register at a time, because a broadcast would take an issue slot from the
    products. With i8mm, an even row's `codes` and `starts` also hold the next row's, interleaved eight bytes
    at a time.
    """
    floats = [("scale", "f4", ()), ("sums", "f4", (encoding.minimums,))]
    floats += [("multipliers", "f4", (0 if encoding.sub_block else 2,))]
    unused = isa.lanes - np.dtype(floats).itemsize // 4
    rows = 2 if isa.pairs_rows else 1
    integers = [("codes", "i1", (BLOCK * rows,)), ("starts", "i4", (2, isa.lanes))]
    return np.dtype([*integers, *floats, ("unused", "f4", (unused,))])


def activation_dtype(encoding: Encoding, isa: InstructionSet = AVX2) -> np.dtype:
    """Returns the record of one row's block of activations, like llama.cpp's `block_q8_1`.

    Its fields depend on the weights' encoding. A block has at most two runs, which dot.py defines.
    """
    if isa.is_neon:
        return _neon_activation_dtype(encoding, isa)
    fields: list[tuple[str, str, tuple[int, ...]]] = [("codes", "i1", (BLOCK,)), ("scale", "f4", ())]
    if encoding.has_min:
        fields.append(("sums", "f4", (encoding.minimums,)))  # of the rounded activations under each minimum
    if encoding.zero_point:
        fields.append(("starts", "i4", (2,)))  # the initial value of each run's integer sum
    if not encoding.sub_block:
        # The weights have no multipliers, so each half of the activations gets one instead, at no extra cost.
        # A large activation then coarsens only its own half of the block.
        fields.append(("multipliers", "i4", (2,)))
    return np.dtype(fields)


def offset(record: np.dtype, field: str) -> int:
    """Returns a field's offset in a record, in bytes."""
    assert record.fields
    return int(record.fields[field][1])


class QuantisedMatrix(NamedTuple):
    """The sizes of a packed quantised matrix, and the code that fills its memory."""

    encoding: Encoding
    inputs: int
    panels: int
    columns: int  # of a panel
    isa: InstructionSet = AVX2

    @property
    def row_bytes(self) -> int:
        """The size of one row of quantised activations for this matrix."""
        return self.inputs // BLOCK * activation_dtype(self.encoding, self.isa).itemsize

    @property
    def plane_bytes(self) -> int:
        """The distance between planes. It is padded, or all the streams would fall in the same cache sets."""
        used = self.panels * self.inputs // BLOCK * self.columns * STEP
        return used + _PLANE_STAGGER

    @property
    def nbytes(self) -> int:
        records = self.panels * self.inputs // self.encoding.group
        scale_bytes = records * scales_dtype(self.encoding, self.columns).itemsize
        return self.encoding.bits * self.plane_bytes + scale_bytes

    def fill(self, memory: np.ndarray, first_panel: int, blocks: Blocks) -> None:
        """Packs some whole panels, from `first_panel` on. `blocks` has their groups, column after column."""
        bits = self.encoding.bits
        groups = self.inputs // self.encoding.group
        panel_count = len(blocks.scale) // groups // self.columns
        code_bytes = bits * self.plane_bytes

        def columns_last(values: np.ndarray) -> np.ndarray:
            return np.moveaxis(values.reshape(panel_count, self.columns, groups, *values.shape[1:]), 1, -1)

        scales = memory[code_bytes : self.nbytes].view(scales_dtype(self.encoding, self.columns))
        panel_scales = scales.reshape(self.panels, groups)[first_panel : first_panel + panel_count]
        for name, values in blocks._asdict().items():
            if name != "codes" and values is not None:
                panel_scales[name] = columns_last(values)

        # A 32-bit word holds one lane's four codes.
        words = columns_last(blocks.codes.view(np.uint32).reshape(len(blocks.codes), -1, STEPS))
        if self.isa.is_neon and bits == 8:  # NEON multiplies signed bytes
            words = words ^ 0x80808080
        if self.isa.pairs_rows:
            # The axes are [block, pair of steps, step, vector, pair of columns, column]. A vector takes one
            # pair of columns from both steps, in place of both pairs from one step.
            split = words.reshape(-1, STEPS // 2, 2, self.columns // 4, 2, 2)
            words = split.transpose(0, 1, 4, 3, 5, 2).reshape(words.shape)
        steps = np.moveaxis(words, -2, 0).reshape(STEPS, -1)
        start = first_panel * steps.shape[1] // panel_count
        planes = steps[:bits].copy()
        for codes, parts in zip(steps[bits:], pieces(bits)[bits:], strict=True):
            for piece in parts:
                in_each_byte = (2**piece.width - 1) * 0x01010101
                planes[piece.plane] |= ((codes >> piece.in_code) & in_each_byte) << piece.in_plane
        stored = memory[:code_bytes].view(np.uint32)
        if self.isa.is_neon:
            by_block = planes.reshape(bits, -1, self.columns).swapaxes(0, 1)
            stored[bits * start :][: planes.size] = by_block.ravel()
        else:
            stored.reshape(bits, -1)[:, start : start + steps.shape[1]] = planes
