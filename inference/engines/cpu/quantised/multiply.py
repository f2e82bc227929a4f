"""The quantised kernel: a tile of 8-bit activations times a panel of weights, emitted as LLVM IR.

In one block of 32 inputs, an activation is x_scale × x and a weight is scale × w + minimum. x and w are
integers, and either includes a multiplier. The block therefore adds to an output

    (scale × x_scale) × Σ w x  +  minimum × (x_scale × Σ x).

The first sum is exact (dot.py), and the last factor comes with the activations. Weights are unpacked in
registers, once for all the rows of the tile.
"""

from collections.abc import Sequence

from llvmlite import ir

from inference.engines.cpu.quantised.dot import Dot, dot_for
from inference.engines.cpu.quantised.emitter import (
    CACHE_LINE,
    F16,
    F32,
    FLOAT_BYTES,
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
from inference.engines.cpu.quantised.layout import STEP, activation_dtype, offset, pieces, scales_dtype
from inference.models.gguf.blocks import BLOCK, Encoding

_PREFETCH_BYTES = 1024  # ahead, in each stream
_HALVES = (0, 1)  # the two vectors of a panel
Sums = list[list[Value]]  # [row][half]


class _WeightBlock:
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
        """`planes` are its codes' addresses. It is block `index` of the group whose scales are given."""
        self.b, self.encoding, self.isa = b, encoding, isa
        self.planes, self.scales, self.index = planes, scales, index
        self.record = scales_dtype(encoding, isa.panel)
        self.blocks = encoding.group // BLOCK

    def _address(self, field: str, line: int, half: int) -> Value:
        """A field is [line, column]. Each block has an equal run of its lines, unless the group has one."""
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
        if not self.encoding.wide_scale:
            return self._float16("scale", half)
        stored = self.b.read(self._address("scale", 0, half), I16, self.isa.lanes)
        bits = self.b.zext(stored, of(I32, stored))
        return self.b.bitcast(self.b.shl(bits, like(bits, 16)), of(F32, bits))

    def multiplier(self, first_input: int, half: int) -> Value:
        address = self._address("multipliers", first_input // self.encoding.sub_block, half)
        return self.b.read(address, I8, self.isa.lanes)

    def minimum(self, index: int, half: int) -> Value:
        b, scale = self.b, self._float16("min_scale", half)
        if not self.encoding.sub_block:
            return scale
        multiplier = b.read(self._address("min_multipliers", index, half), I8, self.isa.lanes)
        return b.fmul(scale, b.sitofp(multiplier, scale.type))

    def levels(self, step: int, half: int) -> Value:
        """One step's weights as unsigned bytes, before the zero point is taken off."""
        b, codes = self.b, None
        for piece in pieces(self.encoding.bits)[step]:
            # x86 can't shift bytes. The mask drops what a 16-bit shift brings from the neighbour.
            bits = b.read(
                b.at(self.planes[piece.plane], half * self.isa.lanes, STEP), I16, 2 * self.isa.lanes
            )
            down = piece.in_plane - piece.in_code
            bits = b.lshr(bits, like(bits, down)) if down >= 0 else b.shl(bits, like(bits, -down))
            mask = (2**piece.width - 1) << piece.in_code
            bits = b.and_(bits, like(bits, mask * 0x0101))
            codes = bits if codes is None else b.or_(codes, bits)
        codes = b.view(codes, I8)
        return b.look_up(self.encoding.levels, codes) if self.encoding.levels else codes

    def prefetch(self) -> None:
        scale_bytes = self.record.itemsize // self.blocks
        streams = [(plane, STEP * self.isa.panel) for plane in self.planes]
        for address, size in (*streams, (self.b.at(self.scales, self.index, scale_bytes), scale_bytes)):
            for line in range(0, size, CACHE_LINE):
                self.b.prefetch(self.b.at(address, _PREFETCH_BYTES + line))


class _ActivationBlock:
    """Emits the loads of one row's block. Each field that it reads goes to every lane."""

    def __init__(self, b: Emitter, encoding: Encoding, isa: InstructionSet, address: Value) -> None:
        self.b, self.lanes, self.address, self.record = b, isa.lanes, address, activation_dtype(encoding)

    def read(self, field: str, element: ir.Type, index: int = 0) -> Value:
        start = offset(self.record, field) + index * self.record[field].base.itemsize
        return self.b.broadcast(self.b.at(self.address, start), element, self.lanes)


def _run_sums(
    b: Emitter, dot: Dot, weights: _WeightBlock, rows: Sequence[_ActivationBlock], run: int
) -> Sums:
    sums: Sums = [[row.read("starts", I32, run) if dot.start_bits else None] * 2 for row in rows]
    for first_input in range(run * dot.run, (run + 1) * dot.run, STEP):
        unpacked = [dot.weights(b, weights.levels(first_input // STEP, half)) for half in _HALVES]
        for row, totals in zip(rows, sums, strict=True):
            activations = row.read("codes", I32, first_input)
            for half in _HALVES:
                totals[half] = b.in_order(dot.add(b, totals[half], unpacked[half], activations))
        b.forget_loads()
    return sums


def _block_sums(b: Emitter, dot: Dot, weights: _WeightBlock, rows: Sequence[_ActivationBlock]) -> Sums:
    """Σ w x over the block, multipliers included."""
    block: Sums = [[None, None] for _ in rows]
    for run in range(BLOCK // dot.run):
        sums = _run_sums(b, dot, weights, rows, run)
        if weights.encoding.sub_block:
            by_half = [dot.multiplier(b, weights.multiplier(run * dot.run, half)) for half in _HALVES]
        for row, totals, earlier in zip(rows, sums, block, strict=True):
            if not weights.encoding.sub_block:
                by_half = [row.read("multipliers", I32, run)] * 2
            for half in _HALVES:
                earlier[half] = dot.finish(b, totals[half], by_half[half], earlier[half])
    return block


def _add_block(
    b: Emitter, weights: _WeightBlock, rows: Sequence[_ActivationBlock], outputs: Sequence[Value]
) -> None:
    """The outputs stay in memory, which leaves the registers to the integer sums."""
    lanes, dot = weights.isa.lanes, dot_for(weights.encoding, weights.isa)
    weights.prefetch()
    sums = _block_sums(b, dot, weights, rows)
    scales = [weights.scale(half) for half in _HALVES]
    minimums = [[weights.minimum(at, half) for half in _HALVES] for at in range(weights.encoding.minimums)]
    for row, totals, output in zip(rows, sums, outputs, strict=True):
        x_scale = row.read("scale", F32)
        x_sums = [row.read("sums", F32, at) for at in range(len(minimums))]
        for half in _HALVES:
            address, both_scales = b.at(output, half * lanes, FLOAT_BYTES), b.fmul(scales[half], x_scale)
            result = b.multiply_add(dot.as_float(b, totals[half]), both_scales, b.read(address, F32, lanes))
            for minimum, x_sum in zip(minimums, x_sums, strict=True):
                result = b.multiply_add(minimum[half], x_sum, result)
            b.write(address, result)


def emit_multiply(b: Emitter, encoding: Encoding, isa: InstructionSet) -> None:
    """One loop for each number of rows that a tile can have."""
    row_count, tile, matrix, plane_bytes, panel, inputs, out, out_stride = b.function.args
    groups, blocks = b.sdiv(inputs, I64(encoding.group)), encoding.group // BLOCK
    scale_bytes, row_bytes = scales_dtype(encoding, isa.panel).itemsize, activation_dtype(encoding).itemsize
    line_bytes, earlier_groups = STEP * isa.panel, b.mul(panel, groups)
    codes = b.at(matrix, earlier_groups, blocks * line_bytes)
    scales = b.at(b.at(matrix, plane_bytes, encoding.bits), earlier_groups, scale_bytes)
    # The outputs are worked on in a copy, where one register reaches all the rows.
    copy = b.buffer(isa.rows * isa.panel * FLOAT_BYTES)
    for count in b.cases(row_count, range(1, isa.rows + 1)):
        targets = [b.at(out, row, out_stride) for row in range(count)]
        outputs = [b.at(copy, row * isa.panel, FLOAT_BYTES) for row in range(count)]
        for target, output in zip(targets, outputs, strict=True):
            b.write(output, b.read(target, F32, isa.panel))
        with b.loop(groups) as group, b.loop(blocks) as index:
            block = b.add(b.mul(group, I64(blocks)), index)
            planes = [
                b.at(b.at(codes, block, line_bytes), plane, plane_bytes) for plane in range(encoding.bits)
            ]
            weights = _WeightBlock(b, encoding, isa, planes, b.at(scales, group, scale_bytes), index)
            first_row = b.at(tile, block, count * row_bytes)
            rows = [
                _ActivationBlock(b, encoding, isa, b.at(first_row, row, row_bytes)) for row in range(count)
            ]
            _add_block(b, weights, rows, outputs)
        for target, output in zip(targets, outputs, strict=True):
            b.write(target, b.read(output, F32, isa.panel))
