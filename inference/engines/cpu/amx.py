"""Projections on Intel's AMX matrix unit, with fp32's accuracy.

The unit multiplies bfloat16 and sums in fp32. An fp32 activation is exactly the sum of three bfloat16
pieces, and a float16 weight of two, so their product is a sum of six exact products. The
smallest is no larger than fp32's own rounding, and is left out. Each output has one fixed order of
sums, so a token's logits are the same bits whatever else shares its pass.
"""

import ctypes
import sys
from collections.abc import Iterator
from itertools import islice
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from inference.engines.cpu.features import FEATURES
from inference.engines.cpu.tile import LANES, PANEL, addresses, call, load_weights, prefetch

_PRESENT = {"+amx-tile", "+amx-bf16", "+avx512bw"} <= FEATURES
HEIGHT, DEPTH = 16, 32  # of a tile register, in bfloat16
TILE = HEIGHT * DEPTH
PIECES = 3
STAGING = 2 * 4 * TILE  # for this step and the next: two pieces of the panel's two halves

_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_WORDS, _FLOATS = ir.VectorType(_I32, LANES), ir.VectorType(ir.FloatType(), LANES)
_LINE = _I64(64)
_X, _W = 4, 6  # registers 0 to 3 hold sums, 4 and 5 activations, 6 and 7 weights


def available() -> bool:
    """Asks Linux for the tile registers, which a process must do before it uses them."""
    arch_prctl, request_permission, tile_data = 158, 0x1023, 18
    if not _PRESENT or sys.platform != "linux":
        return False
    return not ctypes.CDLL(None).syscall(arch_prctl, request_permission, tile_data)


def _splat(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * LANES)


def _staged(b: Any, staging: Any, step: Any) -> Any:
    """Steps use the two halves of the staging buffer in turn."""
    return b.gep(staging, [b.mul(b.urem(step, _I64(2)), _I64(STAGING // 2))])


def _stage(b: Any, w: Any, dtype: Any, staging: Any, step: Any) -> Iterator[None]:
    """Splits one step's weights into pieces, with neighbouring inputs paired. Yields after each line."""
    source = b.gep(w, [b.mul(step, _I64(DEPTH * PANEL))])
    target = _staged(b, staging, step)
    for pair in range(DEPTH // 2):
        for half in range(2):
            prefetch(b, b.gep(source, [_I64((2 * pair + half) * PANEL)]), dtype)
            lines = (b.gep(source, [_I64((2 * pair + odd) * PANEL + half * LANES)]) for odd in range(2))
            rest = [load_weights(b, line, dtype) for line in lines]
            for piece in range(2 if dtype == types.uint16 else 1):
                bits = [b.bitcast(value, _WORDS) for value in rest]
                even, odd = (b.and_(value, _splat(-0x10000)) for value in bits)
                place = b.gep(target, [_I64((2 * piece + half) * TILE + pair * DEPTH)])
                b.store(b.or_(b.lshr(bits[0], _splat(16)), odd), b.bitcast(place, _WORDS.as_pointer()), 2)
                rest = [b.fsub(v, b.bitcast(top, _FLOATS)) for v, top in zip(rest, (even, odd), strict=True)]
            yield


def _multiply(b: Any, tiles: int, x: Any, dtype: Any, staging: Any, step: Any) -> Iterator[None]:
    """One step's products. Yields after each."""
    weights = _staged(b, staging, step)
    inputs = b.gep(x, [b.mul(step, _I64(2 * PIECES * TILE))])
    held: dict[int, Any] = {}

    def load(register: int, base: Any, index: int, hint: str = "") -> None:
        if held.get(register) != index:
            held[register] = index
            call(b, f"llvm.x86.tileloadd{hint}64", _I8(register), b.gep(base, [_I64(index * TILE)]), _LINE)

    for w_piece, x_piece in _terms(dtype):
        for row in range(tiles):
            register = _X + (row if tiles == 2 else x_piece % 2)
            load(register, inputs, row * PIECES + x_piece, "t1")  # streamed, to leave L1 to the weights
            for half in range(2):
                load(_W + half, weights, 2 * w_piece + half)
                call(b, "llvm.x86.tdpbf16ps", _I8(2 * row + half), _I8(register), _I8(_W + half))
                yield


def _terms(dtype: Any) -> list[tuple[int, int]]:
    """(piece of the weight, piece of the activation), in an order that reloads few registers."""
    return [(0, 2), (0, 1), (0, 0), *[(1, 0), (1, 1)] * (dtype == types.uint16)]


def _emit(b: Any, tiles: int, dtype: Any, args: list[Any]) -> None:
    x, w, steps, staging, sums = args
    for register in range(2 * tiles):
        call(b, "llvm.x86.tilezero", _I8(register))
    last, share = b.sub(steps, _I64(1)), -(-DEPTH // (2 * tiles * len(_terms(dtype))))
    list(_stage(b, w, dtype, staging, _I64(0)))
    # The vector unit stages the next step, a few lines between products, while the matrix unit works.
    with cgutils.for_range(b, last) as loop:
        lines = _stage(b, w, dtype, staging, b.add(loop.index, _I64(1)))
        for _ in _multiply(b, tiles, x, dtype, staging, loop.index):
            list(islice(lines, share))
    list(_multiply(b, tiles, x, dtype, staging, last))
    for register in range(2 * tiles):
        place = b.gep(sums, [_I64(register // 2 * HEIGHT * PANEL + register % 2 * LANES)])
        call(b, "llvm.x86.tilestored64", _I8(register), place, _I64(4 * PANEL))


@intrinsic
def multiply(_: Any, both: Any, x: Any, w: Any, steps: Any, staging: Any, sums: Any) -> Any:
    """`sums[2, HEIGHT, PANEL] = x @ w` for a panel that is `steps` times DEPTH deep.

    x is [step, 2, piece, HEIGHT, DEPTH]. Its second tile of rows is used if `both`.
    """

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        if _PRESENT and w.dtype.bitwidth == 16:
            both, *args = addresses(context, b, signature, values)
            with b.if_else(b.icmp_signed("!=", both, _I64(0))) as branches:
                for tiles, branch in zip((2, 1), branches, strict=True):
                    with branch:
                        _emit(b, tiles, w.dtype, args)

    return types.void(types.int64, x, w, types.int64, staging, sums), generate


@intrinsic
def configure(_: Any, height: Any) -> Any:
    """Gives this thread's tiles of sums and activations `height` rows. 0 releases the registers."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        if not _PRESENT:
            return
        layout = [1, *[0] * 15, *[64, 0] * 8, *[0] * 16, *[HEIGHT] * 8, *[0] * 8]
        config = cgutils.alloca_once_value(b, ir.Constant(ir.ArrayType(_I8, 64), layout))
        rows = b.trunc(values[0], _I8)
        b.store(b.zext(b.icmp_signed("!=", rows, _I8(0)), _I8), b.gep(config, [_I32(0), _I32(0)]))
        for register in range(_W):
            b.store(rows, b.gep(config, [_I32(0), _I32(48 + register)]))
        call(b, "llvm.x86.ldtilecfg", config)

    return types.void(types.int64), generate


@intrinsic
def add(_: Any, sums: Any, out: Any) -> Any:
    """`out[:PANEL] += sums[:PANEL]`."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        line = ir.VectorType(ir.FloatType(), PANEL).as_pointer()
        source, target = (b.bitcast(p, line) for p in addresses(context, b, signature, values))
        b.store(b.fadd(b.load(target, align=4), b.load(source, align=4)), target, align=4)

    return types.void(sums, out), generate


@intrinsic
def split(_: Any, x: Any, pieces: Any) -> Any:
    """Writes x[:DEPTH] as three bfloat16 pieces, each a tile further on."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        source, target = addresses(context, b, signature, values)
        floats, words, shorts = (ir.VectorType(kind, DEPTH) for kind in (ir.FloatType(), _I32, _I16))
        half, mask, shift = (ir.Constant(words, [n] * DEPTH) for n in (0x8000, -0x10000, 16))
        rest = b.load(b.bitcast(source, floats.as_pointer()), align=4)
        for piece in range(PIECES):
            top = b.and_(b.add(b.bitcast(rest, words), half), mask)  # to the nearest
            place = b.bitcast(b.gep(target, [_I64(piece * TILE)]), shorts.as_pointer())
            b.store(b.trunc(b.lshr(top, shift), shorts), place, align=2)
            rest = b.fsub(rest, b.bitcast(top, floats))

    return types.void(x, pieces), generate
