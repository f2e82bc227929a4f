"""Rounds activations to 8 bits, with a scale for each 32. A row's codes depend on that row alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir

from inference.engines.cpu.quantised.dot import Dot
from inference.engines.cpu.quantised.emitter import (
    F32,
    FLOAT_BYTES,
    I8,
    I16,
    I32,
    I64,
    Emitter,
    Value,
    like,
    of,
)
from inference.engines.cpu.quantised.isa import AVX2, InstructionSet
from inference.engines.cpu.quantised.layout import (
    LARGEST_ACTIVATION,
    LARGEST_ACTIVATION_MULTIPLIER,
    STEP,
    activation_dtype,
    offset,
)
from inference.engines.cpu.quantised.neon_dot import ORIGIN_BITS, REGISTER, NeonDot
from inference.models.gguf.blocks import BLOCK, Encoding

_MAGNITUDE = 0x7FFFFFFF  # the bits of a float, less its sign
_SMALLEST_PEAK = 0x0D800000  # 2⁻¹⁰⁰, so that a block of zeros has a finite inverse scale
_ROUNDER = 1.5 * 2**23  # a small float plus this has the nearest integer in its low bits


def _sum(b: Emitter, integers: Value) -> Value:
    return b.intrinsic(f"llvm.vector.reduce.add.v{integers.type.count}i32", I32, integers)


def _peak(b: Emitter, floats: Value) -> Value:
    """The largest magnitude. It is taken over the bits, where NaN is largest, so that NaN spreads."""
    bits = b.view(floats, I32)
    magnitudes = b.and_(bits, like(bits, _MAGNITUDE))
    peak = b.intrinsic(f"llvm.vector.reduce.smax.v{floats.type.count}i32", I32, magnitudes)
    return b.bitcast(b.intrinsic("llvm.smax.i32", I32, peak, I32(_SMALLEST_PEAK)), F32)


def _rounded_product(b: Emitter, floats: Value, factor: Value) -> Value:
    rounder = like(floats, _ROUNDER)
    rounded = b.multiply_add(floats, b.spread(factor, floats.type.count), rounder)
    return b.sub(b.view(rounded, I32), b.view(rounder, I32))


def _multiplier(b: Emitter, floats: Value, block_peak: Value) -> Value:
    """The least at which a run's codes still fit. It is a whole number, as a float."""
    share = b.fmul(b.fdiv(_peak(b, floats), block_peak), F32(LARGEST_ACTIVATION_MULTIPLIER))
    return b.intrinsic("llvm.maxnum.f32", F32, b.intrinsic("llvm.ceil.f32", F32, share), F32(1))


def _write_start(b: Emitter, address: Value, codes: Value, zero_point: int, bits: int) -> None:
    """Σ (code − zero_point) × activation is Σ code × activation, begun at −zero_point × Σ activation."""
    sums_in_a_lane = 32 // bits
    for part in range(sums_in_a_lane):
        summed_here = [at for at in range(codes.type.count) if at % STEP * sums_in_a_lane // STEP == part]
        start = b.mul(_sum(b, b.pick(codes, summed_here)), I32(-zero_point))
        b.write(b.at(address, part, bits // 8), b.trunc(start, ir.IntType(bits)))


@dataclass
class _Record:
    """Emits the stores of one row's block, as x86 reads it."""

    b: Emitter
    address: Value
    fields: np.dtype
    encoding: Encoding
    dot: Any

    def field(self, name: str, index: int = 0) -> Value:
        return self.b.at(self.address, offset(self.fields, name) + index * self.fields[name].base.itemsize)

    def write_multiplier(self, run: int, multiplier: Value) -> None:
        b, as_float = self.b, self.dot.multiplier_type == F32
        b.write(
            self.field("multipliers", run), multiplier if as_float else b.spread(b.fptosi(multiplier, I16), 2)
        )

    def write_run(self, run: int, codes: Value) -> None:
        b, dot = self.b, self.dot
        b.write(self.field("codes", run * dot.run), b.trunc(codes, of(I8, codes)))
        if dot.start_bits:
            _write_start(b, self.field("starts", run), codes, self.encoding.zero_point, dot.start_bits)


@dataclass
class _NeonRecord(_Record):
    member: Value  # its row's place among those that are multiplied at once

    def write_multiplier(self, run: int, multiplier: Value) -> None:
        self.b.write(self.field("multipliers", run), multiplier)

    def write_run(self, run: int, codes: Value) -> None:
        b, dot = self.b, self.dot
        own_bytes = REGISTER // dot.rows  # of each register

        def place(name: str, register: int) -> Value:
            """In the record of the first of those rows."""
            first_rows = b.at(self.field(name), self.member, -self.fields.itemsize)
            return b.at(b.at(first_rows, register, REGISTER), self.member, own_bytes)

        narrow = b.trunc(codes, of(I8, codes))
        for first in range(0, dot.run, own_bytes):
            part = b.pick(narrow, list(range(first, first + own_bytes)))
            b.write(place("codes", (run * dot.run + first) // own_bytes), part)
        start = b.sub(I32(ORIGIN_BITS), b.mul(_sum(b, codes), I32(dot.zero_point)))
        b.write(place("starts", run), b.spread(start, own_bytes // FLOAT_BYTES))


def _quantise_block(b: Emitter, source: Value, record: _Record) -> None:
    encoding, dot, field = record.encoding, record.dot, record.field
    has_multipliers = not encoding.sub_block
    peak = _peak(b, b.read(source, F32, BLOCK))
    scale = b.fdiv(peak, F32(LARGEST_ACTIVATION * (LARGEST_ACTIVATION_MULTIPLIER if has_multipliers else 1)))
    b.write(field("scale"), scale if encoding.unit == 1 else b.fmul(scale, F32(encoding.unit)))
    totals = [F32(0)] * encoding.minimums  # of whole numbers below 2²⁴, so exact
    for run, first in enumerate(range(0, BLOCK, dot.run)):
        floats = b.read(b.at(source, first, FLOAT_BYTES), F32, dot.run)
        multiplier = _multiplier(b, floats, peak) if has_multipliers else F32(1)
        codes = _rounded_product(b, floats, b.fdiv(F32(1), b.fmul(scale, multiplier)))
        record.write_run(run, codes)
        if totals:
            under = first * len(totals) // BLOCK
            totals[under] = b.fadd(totals[under], b.fmul(multiplier, b.sitofp(_sum(b, codes), F32)))
        if has_multipliers:
            record.write_multiplier(run, multiplier)
    for index, total in enumerate(totals):
        b.write(field("sums", index), b.fmul(scale, total))


def emit_quantise(b: Emitter, encoding: Encoding, dot: Dot | NeonDot, isa: InstructionSet = AVX2) -> None:
    """Fills a tile, which is [block, row] of `activation_dtype`."""
    (rows, x, x_stride, inputs, tile), fields = b.function.args, activation_dtype(encoding, isa)
    with b.loop(rows) as row, b.loop(b.sdiv(inputs, I64(BLOCK))) as block:
        source = b.at(b.at(x, row, x_stride), block, FLOAT_BYTES * BLOCK)
        address = b.at(tile, b.add(b.mul(block, rows), row), fields.itemsize)
        if isinstance(dot, NeonDot):
            _quantise_block(
                b, source, _NeonRecord(b, address, fields, encoding, dot, b.urem(row, I64(dot.rows)))
            )
        else:
            _quantise_block(b, source, _Record(b, address, fields, encoding, dot))
