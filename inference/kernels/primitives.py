"""Small building blocks for numba kernels."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from inference.kernels.compiling import compiler, f32, inner_kernel

LEAST_EXPONENT = -87  # below this, exp leaves float32's normal range


@compiler(fastmath={"contract"})
def exp(x: Any) -> Any:
    """Returns exp(x) for x <= 0, to an ulp or two, in a form that LLVM can vectorise.

    With x = power × ln 2 + r, exp(x) = 2^power × exp(r). ln 2 is split into two constants, so that r stays
    accurate. exp(r) is a Taylor series, and 2^power is written straight into a float's exponent bits.
    """
    x = f32(LEAST_EXPONENT) if x < f32(LEAST_EXPONENT) else x
    power = np.floor(x * f32(1.442695041) + f32(0.5))
    r = x - power * f32(0.693359375) + power * f32(2.12194440e-4)
    series = f32(1 / 120) + r * (f32(1 / 720) + r * f32(1 / 5040))
    series = f32(1) + r * (f32(1) + r * (f32(0.5) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * series))))
    return series * np.int32((np.int32(power) + 127) << 23).view(f32)


@inner_kernel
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
