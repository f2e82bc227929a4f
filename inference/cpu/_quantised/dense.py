"""Kernels for the float matrices among quantised ones. They run the float tile, with fp32 activations."""

from typing import Any

from llvmlite import ir

from inference.cpu import tile
from inference.cpu._quantised.emitter import F32, I16, I64, Emitter
from inference.cpu._quantised.isa import InstructionSet

FLOAT_BYTES = 4


def emit_copy(b: Emitter) -> None:
    """A tile is [row, input]."""
    rows, x, x_stride, inputs, target = b.function.args
    row_bytes = b.mul(inputs, I64(FLOAT_BYTES))
    with b.loop(rows) as row, b.loop(inputs) as at:
        value = b.read(b.at(b.at(x, row, x_stride), at, FLOAT_BYTES), F32, 1)
        b.write(b.at(b.at(target, row, row_bytes), at, FLOAT_BYTES), value)


def emit_multiply(b: Emitter, dtype: Any, isa: InstructionSet) -> None:
    """A panel is [input, column]."""
    rows, x, panel, inputs, out, out_stride = b.function.args
    x, out = (b.bitcast(address, F32.as_pointer()) for address in (x, out))
    weights = b.bitcast(panel, ir.PointerType(F32 if dtype.bitwidth == 32 else I16))
    out_stride = b.sdiv(out_stride, I64(FLOAT_BYTES))
    for count in b.cases(rows, range(1, isa.rows + 1)):
        arguments = [x, inputs, weights, I64(isa.panel), inputs, None, out, out_stride]
        tile._emit(b, count, dtype, arguments, isa.lanes)
