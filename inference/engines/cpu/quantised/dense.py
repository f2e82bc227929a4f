"""Kernels for the float matrices of a quantised model. They run the fp32 micro-kernel of cpu/tile.py."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from inference.engines.cpu import tile
from inference.engines.cpu.quantised.emitter import F32, FLOAT_BYTES, I16, I64, Emitter
from inference.engines.cpu.quantised.isa import InstructionSet


class DenseMatrix(NamedTuple):
    """The sizes of a packed float matrix, which is [panel, input, column], and the code that fills it."""

    itemsize: int
    inputs: int
    panels: int
    columns: int  # of a panel
    plane_bytes: int = 0  # a float matrix has no planes

    @property
    def row_bytes(self) -> int:
        return self.inputs * FLOAT_BYTES

    @property
    def nbytes(self) -> int:
        return self.panels * self.inputs * self.columns * self.itemsize

    def fill(self, memory: np.ndarray, first_panel: int, rows: np.ndarray) -> None:
        """Packs some whole panels, from `first_panel` on. `rows` has the bytes of one output in each row."""
        panels = memory[: self.nbytes].view(f"u{self.itemsize}").reshape(self.panels, self.inputs, -1)
        new_panels = rows.view(panels.dtype).reshape(-1, self.columns, self.inputs)
        panels[first_panel : first_panel + len(new_panels)] = new_panels.swapaxes(1, 2)


def emit_copy(b: Emitter) -> None:
    """Emits the `prepare` kernel, which only copies the activations into a tile of [row, input]."""
    rows, x, x_stride, inputs, target = b.function.args
    row_bytes = b.mul(inputs, I64(FLOAT_BYTES))
    with b.loop(rows) as row, b.loop(inputs) as index:
        value = b.read(b.at(b.at(x, row, x_stride), index, FLOAT_BYTES), F32, 1)
        b.write(b.at(b.at(target, row, row_bytes), index, FLOAT_BYTES), value)


def emit_multiply(b: Emitter, dtype: Any, isa: InstructionSet) -> None:
    """Emits the `multiply` kernel, with one specialised tile for each number of rows."""
    rows, x, matrix, _, panel, inputs, out, out_stride = b.function.args
    start = b.at(matrix, b.mul(panel, inputs), isa.panel * dtype.bitwidth // 8)
    x, out = (b.bitcast(address, F32.as_pointer()) for address in (x, out))
    weights = b.bitcast(start, ir.PointerType(F32 if dtype.bitwidth == 32 else I16))
    out_stride = b.sdiv(out_stride, I64(FLOAT_BYTES))
    for count in b.cases(rows, range(1, isa.rows + 1)):
        arguments = [x, inputs, weights, I64(isa.panel), inputs, None, out, out_stride]
        tile.emit_tile(b, count, dtype, arguments, isa.lanes)
