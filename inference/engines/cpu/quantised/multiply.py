"""The quantised GEMM micro-kernel for x86: a tile of 8-bit activations times a panel of weights.

In one block of 32 inputs, an activation is x_scale × x and a weight is scale × w + minimum. x and w are
integers, and one of the two includes a multiplier. The block therefore adds this to an output:

    (scale × x_scale) × Σ w x  +  minimum × (x_scale × Σ x).

The first sum is exact (see dot.py), and the last factor is stored with the activations. Weights are unpacked
in registers, once for all the rows of the tile.
"""

from collections.abc import Sequence

from llvmlite import ir

from inference.engines.cpu.quantised.dot import Dot, dot_for
from inference.engines.cpu.quantised.emitter import F32, FLOAT_BYTES, I8, I16, I32, Emitter, Value, like
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.layout import STEP, activation_dtype, offset, pieces
from inference.engines.cpu.quantised.panel import HALVES, Panel, WeightBlock
from inference.models.gguf.blocks import BLOCK, Encoding

Sums = list[list[Value]]  # [row][half]


def _levels(b: Emitter, weights: WeightBlock, step: int, half: int) -> Value:
    """Unpacks one step's weights to unsigned bytes, which still include the zero point."""
    codes = None
    for piece in pieces(weights.encoding.bits)[step]:
        # x86 can't shift bytes. The mask drops what a 16-bit shift brings from the neighbour.
        bits = weights.plane(piece.plane, half, I16)
        shift = piece.in_plane - piece.in_code
        bits = b.lshr(bits, like(bits, shift)) if shift >= 0 else b.shl(bits, like(bits, -shift))
        mask = (2**piece.width - 1) << piece.in_code
        bits = b.and_(bits, like(bits, mask * 0x0101))
        codes = bits if codes is None else b.or_(codes, bits)
    codes = b.view(codes, I8)
    return b.look_up(weights.encoding.levels, codes) if weights.encoding.levels else codes


class _ActivationBlock:
    """Emits the loads of one row's block of activations. Each value is broadcast to every lane."""

    def __init__(self, b: Emitter, encoding: Encoding, isa: InstructionSet, address: Value) -> None:
        self.b = b
        self.lanes = isa.lanes
        self.address = address
        self.record = activation_dtype(encoding)

    def read(self, field: str, element: ir.Type, index: int = 0) -> Value:
        start = offset(self.record, field) + index * self.record[field].base.itemsize
        return self.b.broadcast(self.b.at(self.address, start), element, self.lanes)


def _run_sums(b: Emitter, dot: Dot, weights: WeightBlock, rows: Sequence[_ActivationBlock], run: int) -> Sums:
    """Returns the integer sums of one run, for each row and each half of the panel."""
    sums: Sums = [[row.read("starts", I32, run) if dot.start_bits else None] * 2 for row in rows]
    for first_input in range(run * dot.run, (run + 1) * dot.run, STEP):
        unpacked = [dot.weights(b, _levels(b, weights, first_input // STEP, half)) for half in HALVES]
        for row, totals in zip(rows, sums, strict=True):
            activations = row.read("codes", I32, first_input)
            for half in HALVES:
                totals[half] = b.in_order(dot.add(b, totals[half], unpacked[half], activations))
        b.forget_loads()
    return sums


def _block_sums(b: Emitter, dot: Dot, weights: WeightBlock, rows: Sequence[_ActivationBlock]) -> Sums:
    """Returns Σ w x over the block, with the multipliers applied."""
    block: Sums = [[None, None] for _ in rows]
    for run in range(BLOCK // dot.run):
        sums = _run_sums(b, dot, weights, rows, run)
        if weights.encoding.sub_block:
            by_half = [dot.multiplier(b, weights.multiplier(run * dot.run, half)) for half in HALVES]
        for row, totals, earlier in zip(rows, sums, block, strict=True):
            if not weights.encoding.sub_block:
                by_half = [row.read("multipliers", I32, run)] * 2
            for half in HALVES:
                earlier[half] = dot.finish(b, totals[half], by_half[half], earlier[half])
    return block


def _add_block(
    b: Emitter, weights: WeightBlock, rows: Sequence[_ActivationBlock], outputs: Sequence[Value]
) -> None:
    """Adds one block's products to the outputs. Those stay in memory, to leave the registers to the sums."""
    lanes = weights.isa.lanes
    dot = dot_for(weights.encoding, weights.isa)
    weights.prefetch()
    sums = _block_sums(b, dot, weights, rows)
    scales = [weights.scale(half) for half in HALVES]
    minimums = [
        [weights.minimum(index, half) for half in HALVES] for index in range(weights.encoding.minimums)
    ]
    for row, totals, output in zip(rows, sums, outputs, strict=True):
        x_scale = row.read("scale", F32)
        x_sums = [row.read("sums", F32, index) for index in range(len(minimums))]
        for half in HALVES:
            address = b.at(output, half * lanes, FLOAT_BYTES)
            both_scales = b.fmul(scales[half], x_scale)
            result = b.multiply_add(dot.as_float(b, totals[half]), both_scales, b.read(address, F32, lanes))
            for minimum, x_sum in zip(minimums, x_sums, strict=True):
                result = b.multiply_add(minimum[half], x_sum, result)
            b.write(address, result)


def emit_multiply(b: Emitter, encoding: Encoding, isa: InstructionSet) -> None:
    """Emits the `multiply` kernel, with one specialised loop for each number of rows that a tile can have."""
    panel = Panel(b, encoding, isa)
    # The outputs are summed in a copy on the stack, where one base register can address all the rows.
    local_outputs = b.buffer(isa.rows * isa.panel * FLOAT_BYTES)
    for count in b.cases(panel.rows, range(1, isa.rows + 1)):
        targets = panel.outputs(count)
        outputs = [b.at(local_outputs, row * isa.panel, FLOAT_BYTES) for row in range(count)]
        for target, output in zip(targets, outputs, strict=True):
            b.write(output, b.read(target, F32, isa.panel))
        with b.loop(panel.groups) as group, b.loop(panel.blocks) as block:
            rows = [
                _ActivationBlock(b, encoding, isa, address)
                for address in panel.activations(group, block, count)
            ]
            _add_block(b, panel.weights(group, block), rows, outputs)
        for target, output in zip(targets, outputs, strict=True):
            b.write(target, b.read(output, F32, isa.panel))
