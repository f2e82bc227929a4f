"""Emits the addresses and loads of a panel of weights, for both the x86 and the ARM kernel."""

from llvmlite import ir

from inference.engines.cpu.quantised.emitter import (
    CACHE_LINE,
    F16,
    F32,
    I8,
    I16,
    I32,
    I64,
    Emitter,
    Value,
    like,
    of,
)
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.layout import STEP, activation_dtype, offset, scales_dtype
from inference.models.gguf.blocks import BLOCK, Encoding

HALVES = (0, 1)  # the two vectors of a panel
_PREFETCH_BYTES = 1024  # how far ahead each stream is prefetched


class WeightBlock:
    """Emits the loads of one block of a panel."""

    def __init__(
        self,
        b: Emitter,
        encoding: Encoding,
        isa: InstructionSet,
        planes: list[Value],
        scales: Value,
        index: Value,
    ) -> None:
        """`planes` has the address of its codes in each plane, and `scales` that of its group's record.

        `index` is the block's position in that group.
        """
        self.b = b
        self.encoding = encoding
        self.isa = isa
        self.planes = planes
        self.scales = scales
        self.index = index
        self.record = scales_dtype(encoding, isa.panel)
        self.blocks = encoding.group // BLOCK

    def _address(self, field: str, line: int, half: int) -> Value:
        """Returns the address of a line of a field of the group's record.

        A field is [line, column], and each block of the group has an equal share of the lines. A field with
        only one line serves the whole group.
        """
        array = self.record[field]
        line_bytes = array.base.itemsize * self.isa.panel
        start = self.b.at(
            self.scales, offset(self.record, field) + line * line_bytes + half * line_bytes // 2
        )
        return start if array.ndim == 1 else self.b.at(start, self.index, array.itemsize // self.blocks)

    def _float16(self, field: str, half: int) -> Value:
        stored = self.b.read(self._address(field, 0, half), F16, self.isa.lanes)
        return self.b.fpext(stored, of(F32, stored))

    def scale(self, half: int) -> Value:
        """Loads the columns' scales as fp32. They are stored as float16, or as bfloat16 if `wide_scale`."""
        if not self.encoding.wide_scale:
            return self._float16("scale", half)
        stored = self.b.read(self._address("scale", 0, half), I16, self.isa.lanes)
        bits = self.b.zext(stored, of(I32, stored))
        return self.b.bitcast(self.b.shl(bits, like(bits, 16)), of(F32, bits))

    def multiplier(self, first_input: int, half: int) -> Value:
        """Loads the columns' int8 multipliers for the sub-block that holds `first_input`."""
        address = self._address("multipliers", first_input // self.encoding.sub_block, half)
        return self.b.read(address, I8, self.isa.lanes)

    def min_scale(self, half: int) -> Value:
        return self._float16("min_scale", half)

    def minimum(self, index: int, half: int, scale: Value | None = None) -> Value:
        """Returns the columns' minimums for a sub-block. `scale` is their `min_scale`, if already loaded."""
        b = self.b
        if scale is None:
            scale = self.min_scale(half)
        if not self.encoding.sub_block:
            return scale
        multiplier = b.read(self._address("min_multipliers", index, half), I8, self.isa.lanes)
        return b.fmul(scale, b.sitofp(multiplier, scale.type))

    def plane(self, index: int, half: int, element: ir.IntType) -> Value:
        """Loads one vector of a plane, as integers of the type `element`."""
        address = self.b.at(self.planes[index], half * self.isa.lanes, STEP)
        return self.b.read(address, element, 32 * self.isa.lanes // element.width)

    def prefetch(self) -> None:
        scale_bytes = self.record.itemsize // self.blocks
        streams = [(plane, STEP * self.isa.panel) for plane in self.planes]
        for address, size in (*streams, (self.b.at(self.scales, self.index, scale_bytes), scale_bytes)):
            for line in range(0, size, CACHE_LINE):
                self.b.prefetch(self.b.at(address, _PREFETCH_BYTES + line))


class Panel:
    """Turns the arguments of a `multiply` kernel, which jit.py lists, into addresses."""

    def __init__(self, b: Emitter, encoding: Encoding, isa: InstructionSet) -> None:
        self.rows, self._tile, matrix, self._plane_bytes, panel, inputs, self._out, self._stride = (
            b.function.args
        )
        self._b = b
        self._encoding = encoding
        self._isa = isa
        self.groups = b.sdiv(inputs, I64(encoding.group))
        self.blocks = encoding.group // BLOCK
        self._line_bytes = STEP * isa.panel
        self._scale_bytes = scales_dtype(encoding, isa.panel).itemsize
        earlier_groups = b.mul(panel, self.groups)
        self._block_bytes = self._line_bytes * (encoding.bits if isa.is_neon else 1)
        self._codes = b.at(matrix, earlier_groups, self.blocks * self._block_bytes)
        self._scales = b.at(b.at(matrix, self._plane_bytes, encoding.bits), earlier_groups, self._scale_bytes)

    def _block(self, group: Value, index: Value) -> Value:
        return self._b.add(self._b.mul(group, I64(self.blocks)), index)

    def weights(self, group: Value, index: Value) -> WeightBlock:
        """Returns block `index` of a group."""
        b = self._b
        first = self._b.at(self._codes, self._block(group, index), self._block_bytes)
        plane_distance = self._line_bytes if self._isa.is_neon else self._plane_bytes
        planes = [b.at(first, plane, plane_distance) for plane in range(self._encoding.bits)]
        scales = b.at(self._scales, group, self._scale_bytes)
        return WeightBlock(b, self._encoding, self._isa, planes, scales, index)

    def activations(self, group: Value, index: Value, rows: int) -> list[Value]:
        """Returns the address of each row's activations for block `index` of a group."""
        size = activation_dtype(self._encoding, self._isa).itemsize
        first = self._b.at(self._tile, self._block(group, index), rows * size)
        return [self._b.at(first, row, size) for row in range(rows)]

    def outputs(self, rows: int) -> list[Value]:
        """Returns the address of each row's outputs."""
        return [self._b.at(self._out, row, self._stride) for row in range(rows)]
