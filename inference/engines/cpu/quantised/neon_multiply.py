"""The quantised GEMM micro-kernel for ARM. It computes what multiply.py does, in an order that suits NEON.

It unpacks one vector of columns for a whole block, and then multiplies each row by it. The outputs can
therefore stay in registers. That matters, because a store takes an issue slot from the two or four vector
pipes.
"""

from collections.abc import Sequence
from typing import NamedTuple

from numba.core import cgutils

from inference.engines.cpu.quantised.emitter import F32, FLOAT_BYTES, I8, I32, I64, Emitter, Value, like, of
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.layout import STEPS, activation_dtype, offset, pieces
from inference.engines.cpu.quantised.neon_dot import NeonDot, as_float, neon_dot_for
from inference.engines.cpu.quantised.panel import HALVES, Panel, WeightBlock
from inference.models.gguf.blocks import BLOCK, Encoding


class _Columns(NamedTuple):
    """The unpacked weights of one vector of columns, for one block."""

    weights: list[Value]  # by step
    scale: Value
    multipliers: list[Value]  # by run, if the weights have any
    minimums: list[Value]


def _signed_levels(b: Emitter, block: WeightBlock, step: int, half: int) -> Value:
    """Unpacks one step's weights to signed bytes.

    vsli inserts each piece above the one before it, which also overwrites that one's stray high bits.
    """
    encoding = block.encoding
    step_pieces = pieces(block.encoding.bits)[step]
    codes = None
    for piece in step_pieces:
        bits = block.plane(piece.plane, half, I8)
        bits = b.lshr(bits, like(bits, piece.in_plane))
        if codes is not None:
            bits = b.intrinsic("llvm.aarch64.neon.vsli.v16i8", bits.type, codes, bits, I32(piece.in_code))
        codes = bits
    if step_pieces[-1].in_plane + step_pieces[-1].width < 8:  # the last piece has stray bits above it
        codes = b.and_(codes, like(codes, 2**encoding.bits - 1))
    levels = [level - encoding.zero_point for level in encoding.levels]
    return b.look_up(levels, codes) if levels else codes


def _columns(b: Emitter, dot: NeonDot, block: WeightBlock, half: int, scales: Sequence[Value]) -> _Columns:
    """Unpacks one half of a block. `scales` has the group's scale, and then its `min_scale` if it has one."""
    runs = range(0, BLOCK, dot.run) if block.encoding.sub_block else ()
    multipliers = [block.multiplier(first_input, half) for first_input in runs]
    return _Columns(
        [_signed_levels(b, block, step, half) for step in range(STEPS)],
        scales[0],
        [b.sitofp(multiplier, of(F32, multiplier)) for multiplier in multipliers],
        [block.minimum(index, half, scales[-1]) for index in range(block.encoding.minimums)],
    )


def _add_row(
    b: Emitter, block: WeightBlock, columns: _Columns, row: Value, sums: Sequence[Value], output: Value
) -> None:
    """Scales one row's integer sums over a block, and adds them to its output."""
    record = activation_dtype(block.encoding, block.isa)
    floats = b.read(b.at(row, offset(record, "scale")), F32, block.isa.lanes)

    def broadcast(field: str, index: int = 0) -> Value:
        return b.lane(floats, (offset(record, field) - offset(record, "scale")) // FLOAT_BYTES + index)

    total = None
    for run, run_sum in enumerate(sums):
        run_total = as_float(b, run_sum)
        multiplier = columns.multipliers[run] if columns.multipliers else broadcast("multipliers", run)
        if total is None:
            total = b.fmul(run_total, multiplier)
        else:
            total = b.multiply_add(run_total, multiplier, total)
    result = b.multiply_add(total, b.fmul(columns.scale, broadcast("scale")), b.load(output))
    for index, minimum in enumerate(columns.minimums):
        result = b.multiply_add(minimum, broadcast("sums", index), result)
    b.store(b.in_order(result, "w"), output)


def _add_half(
    b: Emitter,
    block: WeightBlock,
    half: int,
    scales: Sequence[Value],
    rows: list[Value],
    outputs: list[Value],
) -> None:
    """Adds one block's products to every row's output, for one half of the panel."""
    dot = neon_dot_for(block.encoding, block.isa)
    columns = _columns(b, dot, block, half, scales)
    for first in range(0, len(rows), dot.rows):
        by_run = [dot.sums(b, columns.weights, rows[first], run) for run in range(BLOCK // dot.run)]
        for row, sums in zip(range(first, len(rows)), zip(*by_run, strict=True), strict=False):
            _add_row(b, block, columns, rows[row], sums, outputs[row])
        if len(rows) > dot.rows:
            b.forget_loads()


def emit_multiply(b: Emitter, encoding: Encoding, isa: InstructionSet) -> None:
    """Emits the `multiply` kernel, with one specialised loop for each number of rows that a tile can have."""
    panel = Panel(b, encoding, isa)
    for count in b.cases(panel.rows, range(1, isa.rows + 1)):
        targets = [
            [b.at(row, half * isa.lanes, FLOAT_BYTES) for row in panel.outputs(count)] for half in HALVES
        ]
        outputs = [
            [cgutils.alloca_once_value(b, b.read(address, F32, isa.lanes)) for address in half_targets]
            for half_targets in targets
        ]
        with b.loop(panel.groups) as group:
            first_block = panel.weights(group, I64(0))
            readers = (first_block.scale, first_block.min_scale) if encoding.has_min else (first_block.scale,)
            scales = [[read(half) for read in readers] for half in HALVES]
            with b.loop(panel.blocks) as index:
                block = panel.weights(group, index)
                for half in HALVES:
                    rows = panel.activations(group, index, count)
                    _add_half(b, block, half, scales[half], rows, outputs[half])
        for half in HALVES:
            for target, output in zip(targets[half], outputs[half], strict=True):
                b.write(target, b.load(output))
