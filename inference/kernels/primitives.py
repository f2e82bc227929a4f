"""Small pieces of kernels."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from inference.kernels.compiling import compiler, f32, inner_kernel

LEAST_EXPONENT = -87  # below this, exp leaves float32's normal range


@compiler(fastmath={"contract"})
def exp(x: Any) -> Any:
    """exp(x) for x <= 0, to an ulp or two, in a form that vectorises."""
    x = f32(LEAST_EXPONENT) if x < f32(LEAST_EXPONENT) else x
    power = np.floor(x * f32(1.442695041) + f32(0.5))
    r = x - power * f32(0.693359375) + power * f32(2.12194440e-4)
    series = f32(1 / 120) + r * (f32(1 / 720) + r * f32(1 / 5040))
    series = f32(1) + r * (f32(1) + r * (f32(0.5) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * series))))
    return series * np.int32((np.int32(power) + 127) << 23).view(f32)


@inner_kernel
def ordinal(bits: Any) -> Any:
    """A float32's bits as an integer that orders as the float does, and back. Integer maxima vectorise."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@intrinsic
def borrowed(_: Any, value: Any) -> Any:
    """The same arrays, or tuples of them, without reference counts. Only for what a kernel's arguments own.

    numba counts each view of an array, with a locked instruction that costs as much as a small tile.
    """

    def strip(context: Any, b: Any, kind: Any, given: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, b, given)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        for at, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
            given = b.insert_value(given, strip(context, b, member, b.extract_value(given, at)), at)
        return given

    return value(value), lambda context, b, signature, values: strip(context, b, value, values[0])
