"""Sums of arrays that are vectorised, and yet are taken in one order on every CPU.

Element i goes to the partial sum i mod 32, whatever the width of the CPU's registers. LLVM cuts those 32
lanes into as many registers as they need. At the end, the upper half of the lanes is added to the lower half
until one lane is left.

Arrays are contiguous vectors of float32, and the first argument gives the length. `b` is the LLVM IR builder.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from inference.kernels.primitives import emit_fma

_LANES = 32  # enough registers, on any CPU, that an addition seldom waits for the one before it
_I32 = ir.IntType(32)
_FLOATS, _DOUBLES = ir.VectorType(ir.FloatType(), _LANES), ir.VectorType(ir.DoubleType(), _LANES)


def _are_vectors(*kinds: Any) -> bool:
    return all(
        isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == (types.float32, 1, "C")
        for kind in kinds
    )


def _pick(b: Any, vector: Any, lanes: list[int]) -> Any:
    return b.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _spread(b: Any, scalar: Any) -> Any:
    return _pick(b, b.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _I32(0)), [0] * _LANES)


def _load_first(b: Any, address: Any, count: Any) -> Any:
    """Loads `count` floats, and fills the other lanes with zeros. It reads no memory beyond those floats."""
    lanes = ir.Constant(ir.VectorType(_I32, _LANES), list(range(_LANES)))
    operands = [address, _I32(4), b.icmp_signed("<", lanes, _spread(b, b.trunc(count, _I32))), _FLOATS(None)]
    signature = ir.FunctionType(_FLOATS, [operand.type for operand in operands])
    load = cgutils.get_or_insert_function(b.module, signature, f"llvm.masked.load.v{_LANES}f32.p0")
    return b.call(load, operands)


def _emit_sum(b: Any, arrays: list[Any], kind: ir.VectorType, add: Callable[..., Any]) -> Any:
    """Emits a sum over the arrays. `add` takes the partial sums and 32 floats of each, and returns new sums.

    The arrays are padded with zeros to a multiple of 32, so zeros must add nothing.
    """
    length = arrays[0].nitems
    lanes = length.type(_LANES)
    whole, rest = b.udiv(length, lanes), b.urem(length, lanes)
    sums = cgutils.alloca_once_value(b, kind(None))

    def addresses(index: Any) -> list[Any]:
        return [b.gep(b.bitcast(array.data, _FLOATS.as_pointer()), [index]) for array in arrays]

    with cgutils.for_range(b, whole) as loop:
        b.store(add(b.load(sums), *(b.load(address, align=4) for address in addresses(loop.index))), sums)
    with b.if_then(cgutils.is_not_null(b, rest)):
        b.store(add(b.load(sums), *(_load_first(b, address, rest) for address in addresses(whole))), sums)
    folded = b.load(sums)
    while half := folded.type.count // 2:
        folded = b.fadd(_pick(b, folded, [*range(half)]), _pick(b, folded, [*range(half, 2 * half)]))
    return b.extract_element(folded, _I32(0))


def _arrays(context: Any, b: Any, signature: Any, values: Any) -> list[Any]:
    """Returns those of an intrinsic's arguments that are arrays."""
    return [
        context.make_array(kind)(context, b, value)
        for kind, value in zip(signature.args, values, strict=True)
        if isinstance(kind, types.Array)
    ]


@intrinsic
def dot(_: Any, x: Any, y: Any) -> Any:
    """Returns Σ x y, in float32."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        arrays = _arrays(context, b, signature, values)
        return _emit_sum(b, arrays, _FLOATS, lambda sums, xs, ys: emit_fma(b, xs, ys, sums))

    return (types.float32(x, y), generate) if _are_vectors(x, y) else None


@intrinsic
def total32(_: Any, x: Any) -> Any:
    """Returns Σ x, in float32."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        return _emit_sum(b, _arrays(context, b, signature, values), _FLOATS, b.fadd)

    return (types.float32(x), generate) if _are_vectors(x) else None


@intrinsic
def total(_: Any, x: Any) -> Any:
    """Returns Σ x, in float64."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        arrays = _arrays(context, b, signature, values)
        return _emit_sum(b, arrays, _DOUBLES, lambda sums, xs: b.fadd(sums, b.fpext(xs, _DOUBLES)))

    return (types.float64(x), generate) if _are_vectors(x) else None


@intrinsic
def total_from(_: Any, x: Any, keys: Any, cutoff: Any) -> Any:
    """Returns Σ x over the elements whose keys reach the cutoff, in float64."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        cutoffs = _spread(b, values[2])

        def add(sums: Any, xs: Any, their_keys: Any) -> Any:
            counted = b.select(b.fcmp_ordered(">=", their_keys, cutoffs), xs, _FLOATS(None))
            return b.fadd(sums, b.fpext(counted, _DOUBLES))

        return _emit_sum(b, _arrays(context, b, signature, values), _DOUBLES, add)

    return (types.float64(x, keys, types.float32), generate) if _are_vectors(x, keys) else None
