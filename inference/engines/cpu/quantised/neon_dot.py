"""Exact integer dot products on ARM. They are dot.py's sums, so both give the same bits.

An ARM core converts integers to floats at a quarter of the rate at which it adds floats. So a sum begins at
the bits of the float 1.5 × 2²³. While it stays within ±2²², it is the bits of that float plus the sum.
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
    floats = b.bitcast(total, of(F32, total))
    return b.fsub(floats, like(floats, ORIGIN))


def _interleaved(b: Emitter, first: Value, second: Value, part: int) -> Value:
    """The low or high halves of two vectors."""
    indices = ir.Constant(ir.VectorType(I32, 2), [part, 2 + part])
    return b.view(b.shuffle_vector(b.view(first, I64), b.view(second, I64), indices), I32)


class NeonDot(ABC):
    """Weights come as signed bytes. Where those are plain codes, `zero_point` is still to come off."""

    rows = 1  # that it takes at once

    def __init__(self, encoding: Encoding, isa: InstructionSet) -> None:
        self.run, self._record = encoding.sub_block or BLOCK // 2, activation_dtype(encoding, isa)
        is_centred = encoding.levels or encoding.bits == 8
        self.zero_point = 0 if is_centred else encoding.zero_point
        self._largest = encoding.largest if is_centred else 2**encoding.bits - 1

    def _start(self, b: Emitter, row: Value, run: int) -> Value:
        return b.read(b.at(row, offset(self._record, "starts") + run * REGISTER), I32, 4)

    def _codes(self, b: Emitter, row: Value, register: int) -> Value:
        return b.read(b.at(row, offset(self._record, "codes") + register * REGISTER), I8, REGISTER)

    def _step(self, b: Emitter, row: Value, step: int) -> Value:
        """Its four activations, in every lane."""
        register, lane = divmod(step, REGISTER // STEP)
        return b.view(b.lane(b.view(self._codes(b, row, register), I32), lane), I8)

    def _steps(self, run: int) -> range:
        return range(run * self.run // STEP, (run + 1) * self.run // STEP)

    @abstractmethod
    def sums(self, b: Emitter, weights: Sequence[Value], row: Value, run: int) -> list[Value]:
        """For each of its `rows` from the one at this address. `weights` has a vector for each step."""


class WideningDot(NeonDot):
    """Plain NEON: products are summed in int16 for as long as they fit, and then widened."""

    def sums(self, b: Emitter, weights: Sequence[Value], row: Value, run: int) -> list[Value]:
        steps, fitting = self._steps(run), _INT16_MAX // (self._largest * LARGEST_ACTIVATION)
        pairs, words, by_side = ir.VectorType(I16, 8), ir.VectorType(I32, 4), []
        for side in (list(range(8)), list(range(8, REGISTER))):  # two columns each
            wide = None
            for first in range(0, len(steps), fitting):
                narrow = None
                for step in steps[first : first + fitting]:
                    factors = b.pick(weights[step], side), b.pick(self._step(b, row, step), side)
                    products = b.intrinsic("llvm.aarch64.neon.smull.v8i16", pairs, *factors)
                    narrow = products if narrow is None else b.add(narrow, products)
                widened = b.intrinsic("llvm.aarch64.neon.saddlp.v4i32.v8i16", words, narrow)
                wide = widened if wide is None else b.add(wide, widened)
            by_side.append(wide)
        return [b.add(self._start(b, row, run), b.intrinsic("llvm.aarch64.neon.addp.v4i32", words, *by_side))]


class SignedDot(NeonDot):
    """sdot: four products of bytes go straight to an int32."""

    def sums(self, b: Emitter, weights: Sequence[Value], row: Value, run: int) -> list[Value]:
        total = self._start(b, row, run)
        for step in self._steps(run):
            factors = weights[step], self._step(b, row, step)
            total = b.intrinsic("llvm.aarch64.neon.sdot.v4i32.v16i8", total.type, total, *factors)
        return [total]


class MatrixDot(NeonDot):
    """smmla: two rows by two columns, over eight inputs. A row with no partner takes as long as a pair."""

    rows = 2

    def sums(self, b: Emitter, weights: Sequence[Value], row: Value, run: int) -> list[Value]:
        totals = [self._start(b, row, run)] * 2  # [row, column], for each two columns
        for step in self._steps(run):
            eighth, side = divmod(step, 2)
            factors = totals[side], self._codes(b, row, eighth), weights[step]
            totals[side] = b.intrinsic("llvm.aarch64.neon.smmla.v4i32.v16i8", totals[side].type, *factors)
        return [_interleaved(b, totals[0], totals[1], own) for own in range(self.rows)]


def neon_dot_for(encoding: Encoding, isa: InstructionSet) -> NeonDot:
    return (MatrixDot if isa.pairs_rows else SignedDot if isa.vnni else WideningDot)(encoding, isa)
