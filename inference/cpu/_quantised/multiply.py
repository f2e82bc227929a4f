"""The quantised kernel: a tile of 8-bit activations times a panel of weights, emitted as LLVM IR.

In one block of 32 inputs, an activation is x_scale × x, and a weight is scale × multiplier × w + minimum,
where x and w are integers. The block therefore adds to an output

    (scale × x_scale) × (multiplier × Σ w x)  +  minimum × (x_scale × Σ x).

The first sum is exact (dot.py), and the last factor comes with the activations. Weights are unpacked in
registers, once for all the rows of the tile.
"""

from collections.abc import Sequence

from llvmlite import ir

from inference.cpu._quantised.dot import dot_for
from inference.cpu._quantised.emitter import F16, F32, I8, I16, I32, I64, Emitter, Value, like, of
from inference.cpu._quantised.isa import InstructionSet
from inference.cpu._quantised.layout import ACTIVATIONS, STEP, group_dtype, offset, pieces
from inference.models._gguf.blocks import BLOCK, Encoding

_CACHE_LINE = 64
_PREFETCH_BYTES = 4096  # ahead of the block in use
_HALVES = (0, 1)  # the two vectors of a panel
Sums = list[list[Value]]  # [row][half]


class _WeightBlock:
    """Emits the loads of one block of a panel."""

    def __init__(
        self, b: Emitter, encoding: Encoding, isa: InstructionSet, group: Value, index: Value
    ) -> None:
        self.b, self.encoding, self.isa, self.group, self.index = b, encoding, isa, group, index
        self.record = group_dtype(encoding, isa.panel)
        self.blocks = encoding.group // BLOCK

    def _address(self, field: str, line: int, half: int) -> Value:
        """A field is [line, column]. Each block has an equal run of its lines, unless the group has one."""
        array = self.record[field]
        line_bytes = array.base.itemsize * self.isa.panel
        start = self.b.at(self.group, offset(self.record, field) + line * line_bytes + half * line_bytes // 2)
        return start if array.ndim == 1 else self.b.at(start, self.index, array.itemsize // self.blocks)

    def _float16(self, field: str, half: int) -> Value:
        stored = self.b.read(self._address(field, 0, half), F16, self.isa.lanes)
        return self.b.fpext(stored, of(F32, stored))

    def scale(self, half: int) -> Value:
        return self._float16("scale", half)

    def multiplier(self, first_input: int, half: int) -> Value:
        address = self._address("multipliers", first_input // self.encoding.sub_block, half)
        return self.b.read(address, I8, self.isa.lanes)

    def minimum(self, half: int) -> Value:
        b, scale = self.b, self._float16("min_scale", half)
        if not self.encoding.sub_block:
            return scale
        multiplier = b.read(self._address("min_multipliers", 0, half), I8, self.isa.lanes)
        return b.fmul(scale, b.sitofp(multiplier, scale.type))

    def levels(self, step: int, half: int) -> Value:
        """One step's weights as unsigned bytes, before the zero point is taken off."""
        b, codes = self.b, None
        for piece in pieces(self.encoding.bits)[step]:
            # x86 can't shift bytes. The mask drops what a 16-bit shift brings from the neighbour.
            bits = b.read(self._address("codes", piece.plane, half), I16, 2 * self.isa.lanes)
            down = piece.in_plane - piece.in_code
            bits = b.lshr(bits, like(bits, down)) if down >= 0 else b.shl(bits, like(bits, -down))
            mask = (2**piece.width - 1) << piece.in_code
            bits = b.and_(bits, like(bits, mask * 0x0101))
            codes = bits if codes is None else b.or_(codes, bits)
        codes = b.view(codes, I8)
        return b.look_up(self.encoding.levels, codes) if self.encoding.levels else codes

    def prefetch(self) -> None:
        share = -(-self.record.itemsize // self.blocks)
        start = self.b.at(self.group, self.index, share)
        for line in range(0, share, _CACHE_LINE):
            address, read, all_caches, data = self.b.at(start, _PREFETCH_BYTES + line), I32(0), I32(3), I32(1)
            self.b.intrinsic("llvm.prefetch", ir.VoidType(), address, read, all_caches, data)


def _integer_sums(b: Emitter, weights: _WeightBlock, rows: Sequence[Value]) -> Sums:
    """multiplier × Σ w x over the block, as floats. `rows` are the addresses of its activations."""
    encoding, lanes = weights.encoding, weights.isa.lanes
    dot = dot_for(encoding, weights.isa)
    block: Sums = [[None, None] for _ in rows]
    for run, first in enumerate(range(0, BLOCK, dot.run)):
        sums: Sums = [[None, None] for _ in rows]
        if dot.start_bits:
            start = offset(ACTIVATIONS, "starts") + run * ACTIVATIONS["starts"].base.itemsize
            sums = [[b.broadcast(b.at(row, start), I32, lanes)] * 2 for row in rows]
        for at in range(first, first + dot.run, STEP):
            unpacked = [dot.weights(b, weights.levels(at // STEP, half)) for half in _HALVES]
            for row, totals in zip(rows, sums, strict=True):
                activations = b.broadcast(b.at(row, offset(ACTIVATIONS, "codes") + at), I32, lanes)
                for half in _HALVES:
                    totals[half] = b.in_order(dot.add(b, totals[half], unpacked[half], activations))
            b.forget_loads()
        for half in _HALVES:
            multiplier = dot.multiplier(b, weights.multiplier(first, half)) if encoding.sub_block else None
            for earlier, totals in zip(block, sums, strict=True):
                earlier[half] = dot.finish(b, totals[half], multiplier, earlier[half])
    return [[dot.as_float(b, total) for total in totals] for totals in block]


def _add_block(b: Emitter, weights: _WeightBlock, rows: Sequence[Value], outputs: Sequence[Value]) -> None:
    """The outputs stay in memory, which leaves the registers to the integer sums."""
    lanes, has_min = weights.isa.lanes, weights.encoding.has_min
    weights.prefetch()
    sums = _integer_sums(b, weights, rows)
    scales = [weights.scale(half) for half in _HALVES]
    minimums = [weights.minimum(half) for half in _HALVES if has_min]
    for row, totals, output in zip(rows, sums, outputs, strict=True):
        x_scale, x_sum = (
            b.broadcast(b.at(row, offset(ACTIVATIONS, f)), F32, lanes) for f in ("scale", "sum")
        )
        for half in _HALVES:
            address = b.at(output, half * lanes, 4)
            result = b.multiply_add(totals[half], b.fmul(scales[half], x_scale), b.read(address, F32, lanes))
            b.write(address, b.multiply_add(minimums[half], x_sum, result) if has_min else result)


def emit_multiply(b: Emitter, encoding: Encoding, isa: InstructionSet) -> None:
    """One loop for each number of rows that a tile can have."""
    row_count, tile, panel, inputs, out, out_stride = b.function.args
    blocks, group_bytes = encoding.group // BLOCK, group_dtype(encoding, isa.panel).itemsize
    for count in b.cases(row_count, range(1, isa.rows + 1)):
        outputs = [b.at(out, row, out_stride) for row in range(count)]
        with b.loop(b.sdiv(inputs, I64(encoding.group))) as group, b.loop(blocks) as index:
            weights = _WeightBlock(b, encoding, isa, b.at(panel, group, group_bytes), index)
            first_row = b.at(tile, b.add(b.mul(group, I64(blocks)), index), count * ACTIVATIONS.itemsize)
            rows = [b.at(first_row, row, ACTIVATIONS.itemsize) for row in range(count)]
            _add_block(b, weights, rows, outputs)
