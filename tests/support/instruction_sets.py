"""Runs the quantised kernels of any x86 instruction set on a host that has only AVX2."""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

from llvmlite import ir

from inference.engines.cpu.quantised import isa
from inference.engines.cpu.quantised.emitter import I8, I32, Emitter, of


def _emulated_intrinsic(b, name, result, *arguments, native=Emitter.intrinsic):
    """Emits the two instructions that AVX2 lacks in plain LLVM, from their definitions in Intel's manual."""
    if "vpdpbusd" in name:
        total, unsigned, signed = arguments[0], *(b.view(vector, I8) for vector in arguments[1:])
        products = b.mul(b.zext(unsigned, of(I32, unsigned)), b.sext(signed, of(I32, signed)))
        for byte in range(4):
            total = b.add(total, b.pick(products, list(range(byte, products.type.count, 4))))
        return total
    if name.endswith("pshuf.b.512"):  # it shuffles within each 16 bytes, so it can be done in two halves
        halves = [
            [b.pick(vector, list(range(start, start + 32))) for vector in arguments] for start in (0, 32)
        ]
        low, high = (native(b, "llvm.x86.avx2.pshuf.b", half[0].type, *half) for half in halves)
        return b.shuffle_vector(low, high, ir.Constant(ir.VectorType(I32, 64), list(range(64))))
    return native(b, name, result, *arguments)


@contextmanager
def runnable(instruction_set):
    """Yields the instruction set, or one that emulates the instructions of it that this host lacks."""
    if instruction_set in isa.available():
        yield instruction_set
        return
    with (
        patch.object(Emitter, "intrinsic", _emulated_intrinsic),
        patch.object(Emitter, "in_order", lambda _, vector: vector),
    ):
        yield replace(instruction_set, name=f"{instruction_set.name}, emulated", rows=2)
