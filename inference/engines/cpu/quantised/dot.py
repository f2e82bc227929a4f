"""Exact integer dot products of weight codes and 8-bit activations, on each instruction set.

A run is the inputs that are summed before any scale applies. Each class here computes

    Σ (code − zero_point) × activation   over a run,

and `finish` applies the run's multiplier. The result stays below 2²⁴ for a whole block
(at most 32 × 32 × 128 × 127, in Q6_K), so it is a float without rounding, on every instruction set.
"""

from abc import ABC, abstractmethod

from llvmlite import ir

from inference.engines.cpu.quantised.emitter import F32, I8, I16, I32, Emitter, Value, like, of
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.layout import LARGEST_ACTIVATION
from inference.models.gguf.blocks import BLOCK, Encoding

_INT16_MAX = 2**15 - 1


class Dot(ABC):
    start_bits: int  # the width of the sums that the activations' `starts` are for; 0 if they go unused
    multiplier_type: ir.Type  # as `finish` takes them; int16 ones come twice in a lane

    def __init__(self, encoding: Encoding) -> None:
        self.run = encoding.sub_block or BLOCK // 2

    def weights(self, b: Emitter, codes: Value) -> Value:
        """Whatever can be done once for all rows."""
        return codes

    @abstractmethod
    def add(self, b: Emitter, total: Value | None, weights: Value, activations: Value) -> Value:
        """One step."""

    @abstractmethod
    def multiplier(self, b: Emitter, stored: Value) -> Value:
        """The weights' int8 multipliers, as `finish` takes them."""

    @abstractmethod
    def finish(self, b: Emitter, total: Value, multiplier: Value, earlier: Value | None) -> Value:
        """A run's sum times its multiplier, added to that of the block's earlier run."""

    def as_float(self, b: Emitter, finished: Value) -> Value:
        return finished


def _pair_products(b: Emitter, unsigned: Value, signed: Value) -> Value:
    """vpmaddubsw: multiplies bytes, and adds neighbours to int16."""
    return b.intrinsic("llvm.x86.avx2.pmadd.ub.sw", ir.VectorType(I16, 16), unsigned, signed)


def _widen(b: Emitter, pairs: Value, multiplier: Value) -> Value:
    """vpmaddwd: multiplies int16, and adds neighbours to int32."""
    return b.intrinsic("llvm.x86.avx2.pmadd.wd", ir.VectorType(I32, 8), pairs, multiplier)


class NarrowDot(Dot):
    """AVX2, for codes of up to 6 bits: a run is summed in int16, and widened once.

    Each half of a lane takes half of the run's products. It may wrap on the way, as long as it ends in
    range: run / 2 × largest weight × largest activation must fit.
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
    """Multipliers are applied in floats, which is quicker than in int32, and as exact."""

    multiplier_type = F32

    def multiplier(self, b: Emitter, stored: Value) -> Value:
        return b.sitofp(stored, of(F32, stored))

    def finish(self, b: Emitter, total: Value, multiplier: Value, earlier: Value | None) -> Value:
        floats = b.sitofp(total, of(F32, total))
        factor = b.bitcast(multiplier, floats.type)
        return b.fmul(floats, factor) if earlier is None else b.multiply_add(floats, factor, earlier)


class WideDot(_Int32Dot):
    """AVX2, for weights that fill a byte. Two products of 255 × 127 would saturate an int16.

    So the weight's sign moves to the activation, which leaves at most 2 × 128 × 127.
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
    """vpdpbusd: four products of bytes go straight to an int32."""

    def __init__(self, encoding: Encoding) -> None:
        super().__init__(encoding)
        self.start_bits = 32 if encoding.zero_point else 0

    def add(self, b: Emitter, total: Value | None, weights: Value, activations: Value) -> Value:
        total = like(activations, 0) if total is None else total
        name = f"llvm.x86.avx512.vpdpbusd.{32 * total.type.count}"  # also for the VEX form
        return b.intrinsic(name, total.type, total, b.view(weights, I32), activations)


def dot_for(encoding: Encoding, isa: InstructionSet) -> Dot:
    if isa.vnni:
        return VnniDot(encoding)
    return WideDot(encoding) if encoding.zero_point == 128 else NarrowDot(encoding)
