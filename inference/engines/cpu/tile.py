"""The fp32 GEMM micro-kernel: one register tile of `out += x @ w`, emitted as LLVM IR for this CPU.

In BLIS's terms, a tile is MR × NR = ROWS × PANEL, and a *panel* is a packed micro-panel of w: [depth, PANEL].
For each input, the kernel loads two vectors of weights, broadcasts one activation from each row of x, and
does 2 × ROWS multiply-adds into accumulators that stay in registers.

Attention runs on this kernel, and so do the float projections that amx.py does not take. Weights are widened
to fp32 in registers, and every output is one chain of multiply-adds in a fixed order. A token's logits are
therefore the same bits whatever else shares its pass, and whatever the width of the vectors.

Here and in the other emitters, `b` is the LLVM IR builder.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from inference.engines.cpu.features import FEATURES
from inference.kernels.primitives import emit_fma

_HAS_AVX512 = "+avx512f" in FEATURES
# Floats in a vector. With NEON a vector is two registers, of which NEON has twice as many as AVX2.
LANES = 16 if _HAS_AVX512 else 8
PANEL = 2 * LANES  # columns of w that are packed together
ROWS = 12 if _HAS_AVX512 else 6  # rows of x whose accumulators fit in registers
_PREFETCH_BYTES = 6144
_CACHE_LINE_BITS = 512
_AMD = "+sse4a" in FEATURES  # only AMD's CPUs have SSE4a

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_F32 = ir.FloatType()
_LARGEST_FLOAT16 = 65504.0
# The arguments of llvm.prefetch: the kind of access, the locality, and the cache.
_READ, _WRITE = _I32(0), _I32(1)
_NON_TEMPORAL, _INTO_L2, _INTO_L1 = _I32(0), _I32(2), _I32(3)
_DATA_CACHE = _I32(1)


def call(b: Any, name: str, *args: Any) -> None:
    """Emits a call to an LLVM intrinsic that returns nothing."""
    operands = [b.bitcast(arg, cgutils.voidptr_t) if arg.type.is_pointer else arg for arg in args]
    signature = ir.FunctionType(ir.VoidType(), [arg.type for arg in operands])
    b.call(cgutils.get_or_insert_function(b.module, signature, name), operands)


def addresses(context: Any, b: Any, signature: Any, values: Any) -> list[Any]:
    """Returns a numba intrinsic's arguments, with each array replaced by its start address."""

    def lower(kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, b, value).data
        return None if kind == types.none else value

    return [lower(kind, value) for kind, value in zip(signature.args, values, strict=True)]


def prefetch(b: Any, weights: Any, dtype: Any) -> None:
    """Emits a prefetch of the weights that lie _PREFETCH_BYTES further on."""
    # 16-bit weights are a verifier's, and pass through once. On AMD, a non-temporal prefetch keeps them from
    # evicting everything else. On Intel that hint halves the bandwidth, so they go to L2.
    if dtype.bitwidth != 16:
        locality = _INTO_L1
    elif _AMD:
        locality = _NON_TEMPORAL
    else:
        locality = _INTO_L2
    ahead = b.gep(b.bitcast(weights, cgutils.voidptr_t), [_I64(_PREFETCH_BYTES)])
    call(b, "llvm.prefetch", ahead, _READ, locality, _DATA_CACHE)


def load_weights(b: Any, pointer: Any, dtype: Any, lanes: int = LANES) -> Any:
    """Emits the load of a vector of `dtype`, widened to fp32.

    numba has no 16-bit floats, so uint16 stands for float16 and int16 for bfloat16.
    """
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
    """Broadcasts a float to every lane of a vector."""
    zero = ir.Constant(ir.VectorType(_F32, lanes), None)
    return b.shuffle_vector(
        b.insert_element(zero, value, _I32(0)), zero, ir.Constant(ir.VectorType(_I32, lanes), None)
    )


def _element_address(b: Any, pointer: Any, row: Any, stride: Any, column: Any) -> Any:
    return b.gep(pointer, [b.add(b.mul(row, stride), column)])


class _Accumulator:
    """One vector of a tile's output, held in a register while it is summed.

    With `from_output` the sum starts from the output's value. Otherwise it starts from zero, and is added to
    the output at the end.
    """

    def __init__(self, b: Any, address: Any, lanes: int, from_output: bool) -> None:
        self._b = b
        self._address = address
        self._lanes = lanes
        self._from_output = from_output
        zero = ir.Constant(ir.VectorType(_F32, lanes), None)
        self._chain, self._other_chain = (cgutils.alloca_once_value(b, zero) for _ in range(2))
        if from_output:
            b.store(load_weights(b, address, types.float32, lanes), self._chain)
        else:
            call(b, "llvm.prefetch", address, _WRITE, _INTO_L1, _DATA_CACHE)

    def add(self, factor: Any, weight: Any, alternate: bool) -> None:
        """Adds `factor × weight`. With `alternate`, two independent chains of sums take turns."""
        b = self._b
        result = emit_fma(b, factor, weight, b.load(self._chain))
        b.store(b.load(self._other_chain) if alternate else result, self._chain)
        if alternate:
            b.store(result, self._other_chain)

    def write(self, int8_scale: Any) -> None:
        """Stores the sum, times the columns' scales if the weights are int8."""
        b = self._b
        total = self._b.load(self._chain)
        target = b.bitcast(self._address, total.type.as_pointer())
        if int8_scale is not None:
            factor = load_weights(b, int8_scale, types.float32, self._lanes)
            total = b.fmul(b.fadd(total, b.load(self._other_chain)), factor)
        b.store(total if self._from_output else b.fadd(b.load(target, align=4), total), target, align=4)


def _prefetch_weights(b: Any, lines: list[Any], dtype: Any, lanes: int, ahead: Any) -> None:
    """Prefetches further along the same panel, or in the next KV block if that lies `ahead` elements on."""
    if ahead is None:
        prefetch(b, lines[0], dtype)
        return
    for line in lines[: -(-2 * lanes * dtype.bitwidth // _CACHE_LINE_BITS)]:
        call(b, "llvm.prefetch", b.gep(line, [ahead]), _READ, _INTO_L2, _DATA_CACHE)


def emit_tile(b: Any, rows: int, dtype: Any, args: list[Any], lanes: int = LANES, ahead: Any = None) -> None:
    """Emits the code of `tile` for a fixed number of rows. A panel's two vectors are its `halves`."""
    x, x_stride, w, w_stride, depth, scale, out, out_stride = args
    halves = _I64(0), _I64(lanes)
    sums = [
        [
            _Accumulator(b, _element_address(b, out, _I64(row), out_stride, half), lanes, scale is None)
            for half in halves
        ]
        for row in range(rows)
    ]
    # With few rows, each multiply-add has to wait for the one before it. Only a draft model has int8 weights
    # here, and its bits may depend on the batch, so it hides that latency with two chains of sums.
    is_int8 = dtype == types.int8 and scale is not None
    alternate = is_int8 and rows <= 2
    with cgutils.for_range(b, depth) as loop:
        lines = [_element_address(b, w, loop.index, w_stride, half) for half in halves]
        _prefetch_weights(b, lines, dtype, lanes, ahead)
        weights = [load_weights(b, line, dtype, lanes) for line in lines]
        for row, row_sums in enumerate(sums):
            factor = spread(b, b.load(_element_address(b, x, _I64(row), x_stride, loop.index)), lanes)
            for total, weight in zip(row_sums, weights, strict=True):
                total.add(factor, weight, alternate)
    for row_sums in sums:
        for total, half in zip(row_sums, halves, strict=True):
            total.write(b.gep(scale, [half]) if is_int8 else None)


def _emit_each_height(b: Any, height: Any, dtype: Any, args: list[Any], ahead: Any = None) -> None:
    """Emits a switch on `height`, with a specialised tile for each number of rows up to ROWS."""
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
    """Computes `out[:rows, :PANEL] += x[:rows, :depth] @ w[:depth, :PANEL]`, times `scale` if w is int8.

    If `scale` is None, each chain of sums starts from `out`, so zeros in x change no bit wherever they fall.
    Arrays only give start addresses, and strides count elements. `rows` is at most ROWS.
    """
    integer = types.int64

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        height, *args = addresses(context, b, signature, values)
        _emit_each_height(b, height, w.dtype, args)

    return types.void(integer, x, integer, w, integer, integer, scale, out, integer), generate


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
    """Computes `tile` without a scale, where w is a KV block. Prefetches the next, `ahead` elements on."""
    integer = types.int64

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        height, *operands, distance, target, target_stride = addresses(context, b, signature, values)
        _emit_each_height(b, height, w.dtype, [*operands, None, target, target_stride], distance)

    return types.void(integer, x, integer, w, integer, integer, integer, out, integer), generate


@intrinsic
def as_stored(_: Any, value: Any, array: Any) -> Any:
    """Converts a float32 to the element type of `array`.

    float16 saturates, because one infinite key would spoil a whole sequence.
    """

    def generate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        if array.dtype == types.float32:
            return value
        if array.dtype == types.int8:  # the caller has already rounded the value
            return b.fptosi(value, ir.IntType(8))
        for beyond, limit in ((">", _F32(_LARGEST_FLOAT16)), ("<", _F32(-_LARGEST_FLOAT16))):
            value = b.select(b.fcmp_ordered(beyond, value, limit), limit, value)
        return b.bitcast(b.fptrunc(value, ir.HalfType()), ir.IntType(16))

    return array.dtype(types.float32, array), generate
