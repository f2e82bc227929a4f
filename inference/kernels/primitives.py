"""Small building blocks for numba kernels."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from inference.engines.cpu.features import SUPPORTED
from inference.kernels.compiling import f32, kernel

LEAST_EXPONENT = -87  # below this, exp leaves float32's normal range
_LN_2 = 0.6931471805599453


def emit_fma(b: Any, x: Any, y: Any, z: Any) -> Any:
    """Emits x × y + z with one rounding, for float32 scalars or vectors. `b` is the LLVM IR builder.

    A CPU that can't run the tuned path may lack the instruction, which is slow to emulate. It rounds twice.
    """
    if not SUPPORTED:
        return b.fadd(b.fmul(x, y), z)
    name = f"llvm.fma.v{x.type.count}f32" if isinstance(x.type, ir.VectorType) else "llvm.fma.f32"
    signature = ir.FunctionType(x.type, [x.type] * 3)
    return b.call(cgutils.get_or_insert_function(b.module, signature, name), [x, y, z])


@intrinsic
def fma(_: Any, x: Any, y: Any, z: Any) -> Any:
    """Returns x × y + z in float32, with one rounding. The arguments are converted to float32 first."""
    single = types.float32
    return single(single, single, single), lambda context, b, signature, values: emit_fma(b, *values)


@kernel
def exp(x: Any) -> Any:
    """Returns exp(x) for a float32 x ≤ 88, to an ulp or two, in a form that LLVM can vectorise.

    With x = power × ln 2 + r, exp(x) = 2^power × exp(r). ln 2 is split into two constants, so that r stays
    accurate. exp(r) is a Taylor series, and 2^power is written straight into a float's exponent bits.
    """
    x = f32(LEAST_EXPONENT) if x < f32(LEAST_EXPONENT) else x
    power = np.floor(fma(x, 1 / _LN_2, 0.5))
    r = fma(power, 2.12194440e-4, fma(power, -0.693359375, x))
    series = fma(r, fma(r, fma(r, 1 / 5040, 1 / 720), 1 / 120), 1 / 24)
    series = fma(r, fma(r, fma(r, fma(r, series, 1 / 6), 0.5), 1), 1)
    return series * np.int32((np.int32(power) + 127) << 23).view(f32)


@kernel
def log1p(x: float) -> float:
    """Returns log(1 + x) for a float64 x ≥ 0, with a relative error below 10⁻¹⁰.

    With 1 + x = 2^power × (1 + y) and 0 ≤ y < 1, that is power × ln 2 + log(1 + y). And with z = y / (2 + y),
    which is below 1/3, log(1 + y) = log((1 + z) / (1 − z)) = 2 (z + z³/3 + z⁵/5 + …).
    """
    power, y = 0, x
    if x >= 1:
        half, exponent = math.frexp(1 + x)  # 1 + x = half × 2^exponent, where 1/2 ≤ half < 1
        power, y = exponent - 1, 2 * half - 1
    z = y / (2 + y)
    series = 0.0
    for odd in range(19, 0, -2):
        series = series * (z * z) + 1 / odd
    return power * _LN_2 + 2 * z * series


@kernel
def ordinal(bits: Any) -> Any:
    """Maps a float32's bits to an integer that sorts as the float does. The map is its own inverse.

    LLVM vectorises a maximum of integers, but not one of floats.
    """
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@intrinsic
def borrowed(_: Any, value: Any) -> Any:
    """Returns the same array, or tuple of arrays, with reference counting turned off.

    numba counts each view of an array with a locked instruction, which costs as much as a small GEMM tile.
    Use this only on arrays that a kernel's arguments keep alive.
    """

    def strip(context: Any, b: Any, kind: Any, item: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, b, item)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        for index, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
            item = b.insert_value(item, strip(context, b, member, b.extract_value(item, index)), index)
        return item

    return value(value), lambda context, b, signature, values: strip(context, b, value, values[0])
