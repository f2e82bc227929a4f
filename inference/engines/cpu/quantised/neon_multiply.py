"""The quantised kernel on ARM. It computes what multiply.py does, in an order that suits NEON's registers.

One vector of columns is unpacked for the whole block, and each row then goes through it. So the outputs can
stay in registers. That matters, as a store takes a slot from the two or four vector pipes.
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
    """One vector of them, in one block."""

    weights: list[Value]  # by step
    scale: Value
    multipliers: list[Value]  # by run, if the weights have any
    minimums: list[Value]


def _signed_levels(b: Emitter, block: WeightBlock, step: int, half: int) -> Value:
    """Each piece is shifted in over whatever lay above the one before."""
    encoding, own, codes = block.encoding, pieces(block.encoding.bits)[step], None
    for piece in own:
        bits = block.plane(piece.plane, half, I8)
        bits = b.lshr(bits, like(bits, piece.in_plane))
        if codes is not None:
            bits = b.intrinsic("llvm.aarch64.neon.vsli.v16i8", bits.type, codes, bits, I32(piece.in_code))
        codes = bits
    if own[-1].in_plane + own[-1].width < 8:  # so something still lies above it
        codes = b.and_(codes, like(codes, 2**encoding.bits - 1))
    levels = [level - encoding.zero_point for level in encoding.levels]
    return b.look_up(levels, codes) if levels else codes


def _columns(b: Emitter, dot: NeonDot, block: WeightBlock, half: int, scales: Sequence[Value]) -> _Columns:
    """`scales` are the group's: the weights', and any of their minimums."""
    runs = range(0, BLOCK, dot.run) if block.encoding.sub_block else ()
    multipliers = [block.multiplier(first_input, half) for first_input in runs]
    return _Columns(
        [_signed_levels(b, block, step, half) for step in range(STEPS)],
        scales[0],
        [b.sitofp(each, of(F32, each)) for each in multipliers],
        [block.minimum(at, half, scales[-1]) for at in range(block.encoding.minimums)],
    )


def _add_row(
    b: Emitter, block: WeightBlock, columns: _Columns, row: Value, sums: Sequence[Value], output: Value
) -> None:
    record = activation_dtype(block.encoding, block.isa)
    floats = b.read(b.at(row, offset(record, "scale")), F32, block.isa.lanes)

    def own(field: str, index: int = 0) -> Value:
        return b.lane(floats, (offset(record, field) - offset(record, "scale")) // FLOAT_BYTES + index)

    total = None
    for run, run_sum in enumerate(sums):
        factors = (
            as_float(b, run_sum),
            columns.multipliers[run] if columns.multipliers else own("multipliers", run),
        )
        total = b.fmul(*factors) if total is None else b.multiply_add(*factors, total)
    result = b.multiply_add(total, b.fmul(columns.scale, own("scale")), b.load(output))
    for at, minimum in enumerate(columns.minimums):
        result = b.multiply_add(minimum, own("sums", at), result)
    b.store(b.in_order(result, "w"), output)


def _add_half(
    b: Emitter,
    block: WeightBlock,
    half: int,
    scales: Sequence[Value],
    rows: list[Value],
    outputs: list[Value],
) -> None:
    dot = neon_dot_for(block.encoding, block.isa)
    columns = _columns(b, dot, block, half, scales)
    for first in range(0, len(rows), dot.rows):
        by_run = [dot.sums(b, columns.weights, rows[first], run) for run in range(BLOCK // dot.run)]
        for row, sums in zip(range(first, len(rows)), zip(*by_run, strict=True), strict=False):
            _add_row(b, block, columns, rows[row], sums, outputs[row])
        if len(rows) > dot.rows:
            b.forget_loads()


def emit_multiply(b: Emitter, encoding: Encoding, isa: InstructionSet) -> None:
    """One loop for each number of rows that a tile can have."""
    panel = Panel(b, encoding, isa)
    for count in b.cases(panel.rows, range(1, isa.rows + 1)):
        targets = [
            [b.at(row, half * isa.lanes, FLOAT_BYTES) for row in panel.outputs(count)] for half in HALVES
        ]
        outputs = [
            [cgutils.alloca_once_value(b, b.read(at, F32, isa.lanes)) for at in own] for own in targets
        ]
        with b.loop(panel.groups) as group:
            first = panel.weights(group, I64(0))
            readers = (first.scale, first.min_scale) if encoding.has_min else (first.scale,)
            scales = [[read(half) for read in readers] for half in HALVES]
            with b.loop(panel.blocks) as index:
                block = panel.weights(group, index)
                for half in HALVES:
                    _add_half(
                        b, block, half, scales[half], panel.activations(group, index, count), outputs[half]
                    )
        for half in HALVES:
            for target, output in zip(targets[half], outputs[half], strict=True):
                b.write(target, b.load(output))
