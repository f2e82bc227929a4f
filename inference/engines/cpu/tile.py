"""The vector kernel: a register tile of `out += x @ w`, emitted as LLVM IR for this CPU.

Attention runs on it, and so do the projections that amx.py does not take. Weights are widened to fp32
in registers, and every output is one chain of multiply-adds in a fixed order. A token's logits are
therefore the same bits whatever else shares its pass.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from inference.engines.cpu.features import FEATURES

_WIDE = "+avx512f" in FEATURES
LANES = 16 if _WIDE else 8  # with NEON that is two registers, of which it has twice as many as AVX2
PANEL = 2 * LANES  # columns of w that lie together
ROWS = 12 if _WIDE else 6  # rows of x whose sums fit in registers
_PREFETCH_BYTES = 6144
_CACHE_LINE_BITS = 512
_AMD = "+sse4a" in FEATURES

_I32, _I64, _F32 = ir.IntType(32), ir.IntType(64), ir.FloatType()
_LARGEST_FLOAT16 = 65504.0


def call(b: Any, name: str, *args: Any) -> None:
    """An LLVM intrinsic that returns nothing."""
    given = [b.bitcast(a, cgutils.voidptr_t) if a.type.is_pointer else a for a in args]
    kind = ir.FunctionType(ir.VoidType(), [a.type for a in given])
    b.call(cgutils.get_or_insert_function(b.module, kind, name), given)


def addresses(context: Any, b: Any, signature: Any, values: Any) -> list[Any]:
    """An intrinsic's arguments, with each array as its start address."""
    return [
        context.make_array(kind)(context, b, value).data
        if isinstance(kind, types.Array)
        else (None if kind == types.none else value)
        for kind, value in zip(signature.args, values, strict=True)
    ]


def prefetch(b: Any, weights: Any, dtype: Any) -> None:
    # A verifier's weights pass through once. On AMD, keeping them out of the caches spares everything
    # else. On Intel that hint halves the bandwidth, so they go to L2.
    locality = 3 if dtype.bitwidth != 16 else 0 if _AMD else 2
    ahead = b.gep(b.bitcast(weights, cgutils.voidptr_t), [_I64(_PREFETCH_BYTES)])
    call(b, "llvm.prefetch", ahead, _I32(0), _I32(locality), _I32(1))


def load_weights(b: Any, pointer: Any, dtype: Any, lanes: int = LANES) -> Any:
    """numba has no 16-bit floats, so uint16 stands for float16 and int16 for bfloat16."""
    stored = ir.HalfType() if dtype == types.uint16 else pointer.type.pointee
    raw = b.load(b.bitcast(pointer, ir.VectorType(stored, lanes).as_pointer()), align=1)
    floats = ir.VectorType(_F32, lanes)
    if dtype == types.uint16:
        return b.fpext(raw, floats)
    if dtype == types.int16:
        words = ir.VectorType(_I32, lanes)
        return b.bitcast(b.shl(b.zext(raw, words), ir.Constant(words, [16] * lanes)), floats)
    return b.sitofp(raw, floats) if dtype == types.int8 else raw


def spread(b: Any, value: Any, lanes: int = LANES) -> Any:
    """A float in every lane."""
    zero = ir.Constant(ir.VectorType(_F32, lanes), None)
    return b.shuffle_vector(
        b.insert_element(zero, value, _I32(0)), zero, ir.Constant(ir.VectorType(_I32, lanes), None)
    )


def multiply_add(b: Any, x: Any, y: Any, total: Any) -> Any:
    kind = ir.FunctionType(x.type, [x.type] * 3)
    return b.call(
        cgutils.get_or_insert_function(b.module, kind, f"llvm.fma.v{x.type.count}f32"), [x, y, total]
    )


def _at(b: Any, pointer: Any, row: Any, stride: Any, column: Any) -> Any:
    return b.gep(pointer, [b.add(b.mul(row, stride), column)])


class _Sum:
    """One vector of a tile's output, while it is summed in a register."""

    def __init__(self, b: Any, place: Any, lanes: int, from_output: bool) -> None:
        self._b, self._place, self._lanes, self._from_output = b, place, lanes, from_output
        zero = ir.Constant(ir.VectorType(_F32, lanes), None)
        self._chain, self._resting_chain = (cgutils.alloca_once_value(b, zero) for _ in range(2))
        if from_output:
            b.store(load_weights(b, place, types.float32, lanes), self._chain)
        else:
            call(b, "llvm.prefetch", place, _I32(1), _I32(3), _I32(1))

    def add(self, factor: Any, weight: Any, alternate: bool) -> None:
        b = self._b
        result = multiply_add(b, factor, weight, b.load(self._chain))
        b.store(b.load(self._resting_chain) if alternate else result, self._chain)
        if alternate:
            b.store(result, self._resting_chain)

    def write(self, int8_scale: Any) -> None:
        b, total = self._b, self._b.load(self._chain)
        target = b.bitcast(self._place, total.type.as_pointer())
        if int8_scale is not None:
            factor = load_weights(b, int8_scale, types.float32, self._lanes)
            total = b.fmul(b.fadd(total, b.load(self._resting_chain)), factor)
        b.store(total if self._from_output else b.fadd(b.load(target, align=4), total), target, align=4)


def _prefetch_weights(b: Any, lines: list[Any], dtype: Any, lanes: int, ahead: Any) -> None:
    """Further along the same panel; or, given how far `ahead` it lies, in the next block of KV."""
    if ahead is None:
        return prefetch(b, lines[0], dtype)
    for line in lines[: -(-2 * lanes * dtype.bitwidth // _CACHE_LINE_BITS)]:
        call(b, "llvm.prefetch", b.gep(line, [ahead]), _I32(0), _I32(2), _I32(1))
    return None


def emit_tile(b: Any, rows: int, dtype: Any, args: list[Any], lanes: int = LANES, ahead: Any = None) -> None:
    """The code of `tile`, for this many rows. A panel is two vectors wide."""
    x, x_stride, w, w_stride, depth, scale, out, out_stride = args
    halves = _I64(0), _I64(lanes)
    sums = [
        [_Sum(b, _at(b, out, _I64(row), out_stride, half), lanes, scale is None) for half in halves]
        for row in range(rows)
    ]
    # With few rows, a multiply-add waits for the one before. A draft may alternate between two chains.
    is_draft = dtype == types.int8 and scale is not None
    alternate = is_draft and rows <= 2
    with cgutils.for_range(b, depth) as loop:
        lines = [_at(b, w, loop.index, w_stride, half) for half in halves]
        _prefetch_weights(b, lines, dtype, lanes, ahead)
        weights = [load_weights(b, line, dtype, lanes) for line in lines]
        for row, own in enumerate(sums):
            factor = spread(b, b.load(_at(b, x, _I64(row), x_stride, loop.index)), lanes)
            for total, weight in zip(own, weights, strict=True):
                total.add(factor, weight, alternate)
    for own in sums:
        for total, half in zip(own, halves, strict=True):
            total.write(b.gep(scale, [half]) if is_draft else None)


def _emit_each_height(b: Any, height: Any, dtype: Any, args: list[Any], ahead: Any = None) -> None:
    done = b.append_basic_block()
    switch = b.switch(height, done)
    for count in range(1, ROWS + 1):
        case = b.append_basic_block()
        switch.add_case(count, case)
        b.position_at_end(case)
        emit_tile(b, count, dtype, args, ahead=ahead)
        b.branch(done)
    b.position_at_end(done)


@intrinsic
def tile(
    _: Any,
    rows: Any,
    x: Any,
    x_stride: Any,
    w: Any,
    w_stride: Any,
    depth: Any,
    scale: Any,
    out: Any,
    out_stride: Any,
) -> Any:
    """`out[:rows, :PANEL] += x[:rows, :depth] @ w[:depth, :PANEL]`, times `scale` if w is int8.

    With None for `scale`, the chain starts from `out`, so zeros in x change no bit wherever they fall.
    Arrays only give start addresses, and strides count elements. `rows` is at most ROWS.
    """
    i = types.int64

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        height, *args = addresses(context, b, signature, values)
        _emit_each_height(b, height, w.dtype, args)

    return types.void(i, x, i, w, i, i, scale, out, i), generate


@intrinsic
def paged_tile(
    _: Any,
    rows: Any,
    x: Any,
    x_stride: Any,
    w: Any,
    w_stride: Any,
    depth: Any,
    ahead: Any,
    out: Any,
    out_stride: Any,
) -> Any:
    """`tile` with no scale, for a block of KV. It prefetches the next block, which is `ahead` elements on."""
    i = types.int64

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        height, *operands, distance, target, target_stride = addresses(context, b, signature, values)
        _emit_each_height(b, height, w.dtype, [*operands, None, target, target_stride], distance)

    return types.void(i, x, i, w, i, i, i, out, i), generate


@intrinsic
def as_stored(_: Any, value: Any, array: Any) -> Any:
    """A float32 as `array` holds it. float16 saturates: one infinite key would spoil a sequence."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        if array.dtype == types.float32:
            return value
        if array.dtype == types.int8:  # it is a code already
            return b.fptosi(value, ir.IntType(8))
        for beyond, limit in ((">", _F32(_LARGEST_FLOAT16)), ("<", _F32(-_LARGEST_FLOAT16))):
            value = b.select(b.fcmp_ordered(beyond, value, limit), limit, value)
        return b.bitcast(b.fptrunc(value, ir.HalfType()), ir.IntType(16))

    return array.dtype(types.float32, array), generate
