"""Emits the `prepare` kernel, which quantises activations to 8 bits with a scale for each block of 32.

A row's codes depend on that row alone, so they are the same in any batch.
"""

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

_MAGNITUDE = 0x7FFFFFFF  # masks off a float's sign bit
_SMALLEST_PEAK = 0x0D800000  # 2⁻¹⁰⁰, so that a block of zeros has a finite inverse scale
_ROUNDER = 1.5 * 2**23  # adding this to a small float leaves the nearest integer in the sum's low bits


def _sum(b: Emitter, integers: Value) -> Value:
    return b.intrinsic(f"llvm.vector.reduce.add.v{integers.type.count}i32", I32, integers)


def _peak(b: Emitter, floats: Value) -> Value:
    """Returns the largest magnitude. It compares bits, where NaN is largest, so that a NaN propagates."""
    bits = b.view(floats, I32)
    magnitudes = b.and_(bits, like(bits, _MAGNITUDE))
    peak = b.intrinsic(f"llvm.vector.reduce.smax.v{floats.type.count}i32", I32, magnitudes)
    return b.bitcast(b.intrinsic("llvm.smax.i32", I32, peak, I32(_SMALLEST_PEAK)), F32)


def _rounded_product(b: Emitter, floats: Value, factor: Value) -> Value:
    """Returns floats × factor, rounded to int32."""
    rounder = like(floats, _ROUNDER)
    rounded = b.multiply_add(floats, b.spread(factor, floats.type.count), rounder)
    return b.sub(b.view(rounded, I32), b.view(rounder, I32))


def _multiplier(b: Emitter, floats: Value, block_peak: Value) -> Value:
    """Returns the smallest multiplier with which a run's codes fit in 8 bits, as a whole-numbered float."""
    share = b.fmul(b.fdiv(_peak(b, floats), block_peak), F32(LARGEST_ACTIVATION_MULTIPLIER))
    return b.intrinsic("llvm.maxnum.f32", F32, b.intrinsic("llvm.ceil.f32", F32, share), F32(1))


def _write_start(b: Emitter, address: Value, codes: Value, zero_point: int, bits: int) -> None:
    """Writes the initial value of a run's sum, which corrects for the weights' zero point.

    Σ (code − zero_point) × activation = −zero_point × Σ activation + Σ code × activation. If the sums are 16
    bits wide, a lane has two, and each gets the correction for its own inputs.
    """
    sums_in_a_lane = 32 // bits
    for part in range(sums_in_a_lane):
        summed_here = [
            index for index in range(codes.type.count) if index % STEP * sums_in_a_lane // STEP == part
        ]
        start = b.mul(_sum(b, b.pick(codes, summed_here)), I32(-zero_point))
        b.write(b.at(address, part, bits // 8), b.trunc(start, ir.IntType(bits)))


@dataclass
class _Record:
    """Emits the stores of one row's block, in the layout for x86."""

    b: Emitter
    address: Value
    fields: np.dtype
    encoding: Encoding
    dot: Any

    def field(self, name: str, index: int = 0) -> Value:
        return self.b.at(self.address, offset(self.fields, name) + index * self.fields[name].base.itemsize)

    def write_multiplier(self, run: int, multiplier: Value) -> None:
        b = self.b
        address = self.field("multipliers", run)
        if self.dot.multiplier_type == F32:
            b.write(address, multiplier)
        else:
            b.write(address, b.spread(b.fptosi(multiplier, I16), 2))

    def write_run(self, run: int, codes: Value) -> None:
        b = self.b
        dot = self.dot
        b.write(self.field("codes", run * dot.run), b.trunc(codes, of(I8, codes)))
        if dot.start_bits:
            _write_start(b, self.field("starts", run), codes, self.encoding.zero_point, dot.start_bits)


@dataclass
class _NeonRecord(_Record):
    """Emits the stores of one row's block, in the layout for ARM."""

    member: Value  # this row's index among the rows that one instruction multiplies

    def write_multiplier(self, run: int, multiplier: Value) -> None:
        self.b.write(self.field("multipliers", run), multiplier)

    def write_run(self, run: int, codes: Value) -> None:
        b = self.b
        dot = self.dot
        bytes_per_row = REGISTER // dot.rows  # this row's share of each register

        def address_of(name: str, register: int) -> Value:
            """Returns the address of this row's share of a register, which is in the first row's record."""
            first_rows = b.at(self.field(name), self.member, -self.fields.itemsize)
            return b.at(b.at(first_rows, register, REGISTER), self.member, bytes_per_row)

        narrow = b.trunc(codes, of(I8, codes))
        for first in range(0, dot.run, bytes_per_row):
            part = b.pick(narrow, list(range(first, first + bytes_per_row)))
            b.write(address_of("codes", (run * dot.run + first) // bytes_per_row), part)
        start = b.sub(I32(ORIGIN_BITS), b.mul(_sum(b, codes), I32(dot.zero_point)))
        b.write(address_of("starts", run), b.spread(start, bytes_per_row // FLOAT_BYTES))


def _quantise_block(b: Emitter, source: Value, record: _Record) -> None:
    """Emits the code that quantises the 32 floats at `source` into `record`."""
    encoding = record.encoding
    dot = record.dot
    field = record.field
    has_multipliers = not encoding.sub_block
    peak = _peak(b, b.read(source, F32, BLOCK))
    largest_multiplier = LARGEST_ACTIVATION_MULTIPLIER if has_multipliers else 1
    scale = b.fdiv(peak, F32(LARGEST_ACTIVATION * largest_multiplier))
    b.write(field("scale"), scale if encoding.unit == 1 else b.fmul(scale, F32(encoding.unit)))
    totals = [F32(0)] * encoding.minimums  # these sum whole numbers below 2²⁴, so they are exact
    for run, first in enumerate(range(0, BLOCK, dot.run)):
        floats = b.read(b.at(source, first, FLOAT_BYTES), F32, dot.run)
        multiplier = _multiplier(b, floats, peak) if has_multipliers else F32(1)
        codes = _rounded_product(b, floats, b.fdiv(F32(1), b.fmul(scale, multiplier)))
        record.write_run(run, codes)
        if totals:
            minimum = first * len(totals) // BLOCK
            totals[minimum] = b.fadd(totals[minimum], b.fmul(multiplier, b.sitofp(_sum(b, codes), F32)))
        if has_multipliers:
            record.write_multiplier(run, multiplier)
    for index, total in enumerate(totals):
        b.write(field("sums", index), b.fmul(scale, total))


def emit_quantise(b: Emitter, encoding: Encoding, dot: Dot | NeonDot, isa: InstructionSet = AVX2) -> None:
    """Emits the kernel that fills a tile of activations, which is [block, row] of `activation_dtype`."""
    rows, x, x_stride, inputs, tile = b.function.args
    fields = activation_dtype(encoding, isa)
    with b.loop(rows) as row, b.loop(b.sdiv(inputs, I64(BLOCK))) as block:
        source = b.at(b.at(x, row, x_stride), block, FLOAT_BYTES * BLOCK)
        address = b.at(tile, b.add(b.mul(block, rows), row), fields.itemsize)
        record: _Record
        if isinstance(dot, NeonDot):
            member = b.urem(row, I64(dot.rows))
            record = _NeonRecord(b, address, fields, encoding, dot, member)
        else:
            record = _Record(b, address, fields, encoding, dot)
        _quantise_block(b, source, record)
