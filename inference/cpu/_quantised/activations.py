"""Rounds activations to 8 bits, with a scale for each 32. A row's codes depend on that row alone."""

from llvmlite import ir

from inference.cpu._quantised.dot import Dot
from inference.cpu._quantised.emitter import F32, I8, I32, I64, Emitter, Value, like, of
from inference.cpu._quantised.layout import ACTIVATIONS, LARGEST_ACTIVATION, STEP, offset
from inference.models._gguf.blocks import BLOCK

_MAGNITUDE = 0x7FFFFFFF  # the bits of a float, less its sign
_SMALLEST_PEAK = 0x0D800000  # 2⁻¹⁰⁰, so that a block of zeros has a finite inverse scale
_ROUNDER = 1.5 * 2**23  # a small float plus this has the nearest integer in its low bits


def _sum(b: Emitter, integers: Value) -> Value:
    return b.intrinsic(f"llvm.vector.reduce.add.v{integers.type.count}i32", I32, integers)


def _peak(b: Emitter, floats: Value) -> Value:
    """The largest magnitude. It is taken over the bits, where NaN is largest, so that NaN spreads."""
    bits = b.view(floats, I32)
    peak = b.intrinsic(f"llvm.vector.reduce.smax.v{BLOCK}i32", I32, b.and_(bits, like(bits, _MAGNITUDE)))
    return b.bitcast(b.intrinsic("llvm.smax.i32", I32, peak, I32(_SMALLEST_PEAK)), F32)


def _write_starts(b: Emitter, codes: Value, starts: Value, zero_point: int, dot: Dot) -> None:
    """Σ (code − zero_point) × activation is Σ code × activation, begun at −zero_point × Σ activation."""
    sums_in_a_lane = 32 // dot.start_bits
    for run in range(BLOCK // dot.run):
        inputs = range(run * dot.run, (run + 1) * dot.run)
        for part in range(sums_in_a_lane):
            summed_here = [at for at in inputs if at % STEP * sums_in_a_lane // STEP == part]
            start = b.mul(_sum(b, b.pick(codes, summed_here)), I32(-zero_point))
            place = b.at(starts, run * sums_in_a_lane + part, dot.start_bits // 8)
            b.write(place, b.trunc(start, ir.IntType(dot.start_bits)))


def emit_quantise(b: Emitter, zero_point: int, dot: Dot) -> None:
    """Fills a tile, which is [block, row] of `ACTIVATIONS`."""
    rows, x, x_stride, inputs, tile = b.function.args
    with b.loop(rows) as row, b.loop(b.sdiv(inputs, I64(BLOCK))) as block:
        floats = b.read(b.at(b.at(x, row, x_stride), block, 4 * BLOCK), F32, BLOCK)
        peak = _peak(b, floats)
        scale, inverse = b.fdiv(peak, F32(LARGEST_ACTIVATION)), b.fdiv(F32(LARGEST_ACTIVATION), peak)
        rounder = like(floats, _ROUNDER)
        rounded = b.multiply_add(floats, b.spread(inverse, BLOCK), rounder)
        codes = b.sub(b.view(rounded, I32), b.view(rounder, I32))

        record = b.at(tile, b.add(b.mul(block, rows), row), ACTIVATIONS.itemsize)
        b.write(b.at(record, offset(ACTIVATIONS, "codes")), b.trunc(codes, of(I8, codes)))
        b.write(b.at(record, offset(ACTIVATIONS, "scale")), scale)
        b.write(b.at(record, offset(ACTIVATIONS, "sum")), b.fmul(scale, b.sitofp(_sum(b, codes), F32)))
        if dot.start_bits:
            _write_starts(b, codes, b.at(record, offset(ACTIVATIONS, "starts")), zero_point, dot)
