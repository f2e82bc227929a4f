"""Exact integer dot products of weight codes and 8-bit activations, for each x86 instruction set.

A *run* is the inputs that are summed before any scale applies: a block of 32, or half of one. Each class here
computes

    Σ (code − zero_point) × activation   over a run,

and `finish` applies the run's multiplier. The result stays below 2²⁴ for a whole block (at most 32 × 32 × 128
× 127, in Q6_K), so it converts to a float without rounding, on every instruction set.
"""

from abc import ABC, abstractmethod

from llvmlite import ir

from inference.engines.cpu.quantised.emitter import F32, I8, I16, I32, Emitter, Value, like, of
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.layout import LARGEST_ACTIVATION
from inference.models.gguf.blocks import BLOCK, Encoding

_INT16_MAX = 2**15 - 1


class Dot(ABC):
    """Emits the dot products of one instruction set, for one encoding of the weights."""

    # The width of the sums that the activations' `starts` initialise, or 0 if those are unused.
    start_bits: int
    # The type that `finish` takes. An int16 multiplier is in both halves of a lane.
    multiplier_type: ir.Type

    def __init__(self, encoding: Encoding) -> None:
        self.run = encoding.sub_block or BLOCK // 2

    def weights(self, b: Emitter, codes: Value) -> Value:
        """Prepares a step's codes for `add`. This runs once for all the rows of a tile."""
        return codes

    @abstractmethod
    def add(self, b: Emitter, total: Value | None, weights: Value, activations: Value) -> Value:
        """Returns `total` plus one step's products. A `total` of None stands for zero."""

    @abstractmethod
    def multiplier(self, b: Emitter, stored: Value) -> Value:
        """Converts the weights' int8 multipliers to the type that `finish` takes."""

    @abstractmethod
    def finish(self, b: Emitter, total: Value, multiplier: Value, earlier: Value | None) -> Value:
        """Returns a run's sum times its multiplier, plus the result of the block's earlier run, if any."""

    def as_float(self, b: Emitter, finished: Value) -> Value:
        return finished


def _pair_products(b: Emitter, unsigned: Value, signed: Value) -> Value:
    """vpmaddubsw: multiplies bytes, and adds neighbours to int16."""
    return b.intrinsic("llvm.x86.avx2.pmadd.ub.sw", ir.VectorType(I16, 16), unsigned, signed)


def _widen(b: Emitter, pairs: Value, multiplier: Value) -> Value:
    """vpmaddwd: multiplies int16, and adds neighbours to int32."""
    return b.intrinsic("llvm.x86.avx2.pmadd.wd", ir.VectorType(I32, 8), pairs, multiplier)


class NarrowDot(Dot):
    """The dot product on AVX2 for codes of up to 6 bits. A run is summed in int16, and widened once.

    Each half of a lane takes half of the run's products. That sum may wrap on the way, as long as it ends in
    range. So run / 2 × largest weight × largest activation must fit in an int16.
    """

    multiplier_type = I16

    def __init__(self, encoding: Encoding) -> None:
        super().__init__(encoding)
        if self.run // 2 * encoding.largest * LARGEST_ACTIVATION > _INT16_MAX:
            self.run //= 2
        assert self.run // 2 * encoding.largest * LARGEST_ACTIVATION <= _INT16_MAX
        self.start_bits = 16 if encoding.zero_point else 0

    def add(self, b: Emitter, total: Value | None, weights: Value, activations: Value) -> Value:
        products = _pair_products(b, weights, b.view(activations, I8))
        return products if total is None else b.add(b.view(total, I16), products)

    def multiplier(self, b: Emitter, stored: Value) -> Value:
        twice = b.pick(stored, [lane // 2 for lane in range(2 * stored.type.count)])
        return b.sext(twice, of(I16, twice))

    def finish(self, b: Emitter, total: Value, multiplier: Value, earlier: Value | None) -> Value:
        widened = _widen(b, total, b.view(multiplier, I16))
        return widened if earlier is None else b.add(earlier, widened)

    def as_float(self, b: Emitter, finished: Value) -> Value:
        return b.sitofp(finished, of(F32, finished))


class _Int32Dot(Dot):
    """A dot product with int32 sums. It applies multipliers in floats, which is quicker and just as exact."""

    multiplier_type = F32

    def multiplier(self, b: Emitter, stored: Value) -> Value:
        return b.sitofp(stored, of(F32, stored))

    def finish(self, b: Emitter, total: Value, multiplier: Value, earlier: Value | None) -> Value:
        floats = b.sitofp(total, of(F32, total))
        factor = b.bitcast(multiplier, floats.type)
        return b.fmul(floats, factor) if earlier is None else b.multiply_add(floats, factor, earlier)


class WideDot(_Int32Dot):
    """The dot product on AVX2 for 8-bit codes, where two products of 255 × 127 would saturate an int16.

    As in llama.cpp, the weight's sign is moved to the activation, which leaves at most 2 × 128 × 127.
    """

    start_bits = 0

    def weights(self, b: Emitter, codes: Value) -> Value:
        signed = b.xor(codes, like(codes, -128))
        return signed, b.intrinsic("llvm.abs.v32i8", signed.type, signed, ir.IntType(1)(0))

    def add(self, b: Emitter, total: Value | None, weights: Value, activations: Value) -> Value:
        signed, magnitudes = weights
        flipped = b.intrinsic("llvm.x86.avx2.psign.b", signed.type, b.view(activations, I8), signed)
        pairs = _pair_products(b, magnitudes, flipped)
        products = _widen(b, pairs, like(pairs, 1))
        return products if total is None else b.add(total, products)


class VnniDot(_Int32Dot):
    """The dot product with VNNI's vpdpbusd, which adds four products of bytes straight to an int32."""

    def __init__(self, encoding: Encoding) -> None:
        super().__init__(encoding)
        self.start_bits = 32 if encoding.zero_point else 0

    def add(self, b: Emitter, total: Value | None, weights: Value, activations: Value) -> Value:
        total = like(activations, 0) if total is None else total
        name = f"llvm.x86.avx512.vpdpbusd.{32 * total.type.count}"  # AVX-VNNI uses this intrinsic too
        return b.intrinsic(name, total.type, total, b.view(weights, I32), activations)


def dot_for(encoding: Encoding, isa: InstructionSet) -> Dot:
    if isa.vnni:
        return VnniDot(encoding)
    return WideDot(encoding) if encoding.zero_point == 128 else NarrowDot(encoding)
