"""Exact integer dot products on ARM. They compute the same sums as dot.py, so both give the same bits.

An ARM core converts integers to floats at a quarter of the rate at which it adds floats. To avoid the
conversion, each integer sum starts from the bits of the float ORIGIN = 1.5 × 2²³. As long as the true sum
stays within ±2²², the result is the bits of the float ORIGIN + sum, and one subtraction recovers the sum.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from llvmlite import ir

from inference.engines.cpu.quantised.emitter import F32, I8, I16, I32, I64, Emitter, Value, like, of
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.layout import LARGEST_ACTIVATION, STEP, activation_dtype, offset
from inference.models.gguf.blocks import BLOCK, Encoding

ORIGIN, ORIGIN_BITS = 1.5 * 2**23, 0x4B400000
REGISTER = 16  # bytes
_INT16_MAX = 2**15 - 1


def as_float(b: Emitter, total: Value) -> Value:
    """Converts sums that started from ORIGIN_BITS to floats."""
    floats = b.bitcast(total, of(F32, total))
    return b.fsub(floats, like(floats, ORIGIN))


def _interleaved(b: Emitter, first: Value, second: Value, part: int) -> Value:
    """Joins the low halves of two vectors if `part` is 0, and their high halves if it is 1."""
    indices = ir.Constant(ir.VectorType(I32, 2), [part, 2 + part])
    return b.view(b.shuffle_vector(b.view(first, I64), b.view(second, I64), indices), I32)


class NeonDot(ABC):
    """Emits the dot products of one ARM instruction set, for one encoding of the weights.

    The weights are signed bytes. 8-bit codes and looked-up levels are already centred. For other codes, the
    sums' initial values correct for `zero_point`.
    """

    rows = 1  # rows of activations that one instruction multiplies

    def __init__(self, encoding: Encoding, isa: InstructionSet) -> None:
        self.run = encoding.sub_block or BLOCK // 2
        self._record = activation_dtype(encoding, isa)
        is_centred = encoding.levels or encoding.bits == 8
        self.zero_point = 0 if is_centred else encoding.zero_point
        self._largest = encoding.largest if is_centred else 2**encoding.bits - 1

    def _start(self, b: Emitter, row: Value, run: int) -> Value:
        return b.read(b.at(row, offset(self._record, "starts") + run * REGISTER), I32, 4)

    def _codes(self, b: Emitter, row: Value, register: int) -> Value:
        return b.read(b.at(row, offset(self._record, "codes") + register * REGISTER), I8, REGISTER)

    def _step(self, b: Emitter, row: Value, step: int) -> Value:
        """Returns a step's four activations, broadcast to every lane."""
        register, lane = divmod(step, REGISTER // STEP)
        return b.view(b.lane(b.view(self._codes(b, row, register), I32), lane), I8)

    def _steps(self, run: int) -> range:
        return range(run * self.run // STEP, (run + 1) * self.run // STEP)

    @abstractmethod
    def sums(self, b: Emitter, weights: Sequence[Value], row: Value, run: int) -> list[Value]:
        """Returns a run's sums for each of `rows` rows, the first of which is at the address `row`.

        `weights` has one vector for each step of the block.
        """


class WideningDot(NeonDot):
    """The dot product on plain NEON. Products are summed in int16 while they fit, and then widened."""

    def sums(self, b: Emitter, weights: Sequence[Value], row: Value, run: int) -> list[Value]:
        steps = self._steps(run)
        steps_per_widening = _INT16_MAX // (self._largest * LARGEST_ACTIVATION)
        pairs = ir.VectorType(I16, 8)
        words = ir.VectorType(I32, 4)
        by_side = []
        for side in (list(range(8)), list(range(8, REGISTER))):  # each side of a register has two columns
            wide = None
            for first in range(0, len(steps), steps_per_widening):
                narrow = None
                for step in steps[first : first + steps_per_widening]:
                    factors = b.pick(weights[step], side), b.pick(self._step(b, row, step), side)
                    products = b.intrinsic("llvm.aarch64.neon.smull.v8i16", pairs, *factors)
                    narrow = products if narrow is None else b.add(narrow, products)
                widened = b.intrinsic("llvm.aarch64.neon.saddlp.v4i32.v8i16", words, narrow)
                wide = widened if wide is None else b.add(wide, widened)
            by_side.append(wide)
        return [b.add(self._start(b, row, run), b.intrinsic("llvm.aarch64.neon.addp.v4i32", words, *by_side))]


class SignedDot(NeonDot):
    """The dot product with sdot, which adds four products of bytes straight to an int32."""

    def sums(self, b: Emitter, weights: Sequence[Value], row: Value, run: int) -> list[Value]:
        total = self._start(b, row, run)
        for step in self._steps(run):
            factors = weights[step], self._step(b, row, step)
            total = b.intrinsic("llvm.aarch64.neon.sdot.v4i32.v16i8", total.type, total, *factors)
        return [total]


class MatrixDot(NeonDot):
    """The dot product with smmla, which multiplies two rows by two columns over eight inputs.

    A single row takes as long as a pair.
    """

    rows = 2

    def sums(self, b: Emitter, weights: Sequence[Value], row: Value, run: int) -> list[Value]:
        totals = [self._start(b, row, run)] * 2  # one [row, column] matrix for each pair of columns
        for step in self._steps(run):
            register, side = divmod(step, 2)
            factors = totals[side], self._codes(b, row, register), weights[step]
            totals[side] = b.intrinsic("llvm.aarch64.neon.smmla.v4i32.v16i8", totals[side].type, *factors)
        return [_interleaved(b, totals[0], totals[1], member) for member in range(self.rows)]


def neon_dot_for(encoding: Encoding, isa: InstructionSet) -> NeonDot:
    if isa.pairs_rows:
        return MatrixDot(encoding, isa)
    if isa.vnni:
        return SignedDot(encoding, isa)
    return WideningDot(encoding, isa)
