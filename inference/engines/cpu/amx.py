"""The GEMM micro-kernel for Intel's AMX matrix unit, with fp32's accuracy.

AMX multiplies bfloat16 and accumulates in fp32. An fp32 activation is exactly the sum of three bfloat16
*pieces*, and a float16 weight is the sum of two, so their product is a sum of six exact products. The
smallest of the six is no larger than fp32's own rounding error, and is left out. Each output has one fixed
order of sums, so a token's logits are the same bits whatever else shares its pass.

The kernel goes down a panel in *steps* of DEPTH inputs. It reads the same packed weights as tile.py, so the
vector unit first *stages* each step: it splits the weights and rewrites them in AMX's pairwise (VNNI) layout.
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

HAS_AMX = {"+amx-tile", "+amx-bf16", "+avx512bw"} <= FEATURES
HEIGHT, DEPTH = 16, 32  # a tile register holds [HEIGHT, DEPTH] bfloat16 values
TILE = HEIGHT * DEPTH
PIECES = 3  # of an activation
STAGING = 2 * 4 * TILE  # the staging buffer is [this step or the next, piece, half of the panel, TILE]

_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_WORDS = ir.VectorType(_I32, LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_ROW_BYTES = _I64(64)
# Tile registers 0 to 3 hold sums, 4 and 5 hold activations, and 6 and 7 hold weights.
_FIRST_X_REGISTER, _FIRST_W_REGISTER = 4, 6


def available() -> bool:
    """Returns whether AMX can be used. Asks Linux for the tile registers, as a process must before use."""
    arch_prctl = 158
    request_permission = 0x1023
    tile_data = 18
    if not HAS_AMX or sys.platform != "linux":
        return False
    return not ctypes.CDLL(None).syscall(arch_prctl, request_permission, tile_data)


def _splat(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * LANES)


def _staged(b: Any, staging: Any, step: Any) -> Any:
    """Returns the address of a step's staged weights. Steps use the two halves of the buffer in turn."""
    return b.gep(staging, [b.mul(b.urem(step, _I64(2)), _I64(STAGING // 2))])


def _stage(b: Any, w: Any, dtype: Any, staging: Any, step: Any) -> Iterator[None]:
    """Emits the staging of one step's weights: splits them into pieces, and pairs neighbouring inputs.

    Yields after each row of a tile, so that the caller can interleave this code with the products.
    """
    source = b.gep(w, [b.mul(step, _I64(DEPTH * PANEL))])
    target = _staged(b, staging, step)
    for pair in range(DEPTH // 2):
        for half in range(2):
            prefetch(b, b.gep(source, [_I64((2 * pair + half) * PANEL)]), dtype)
            lines = (b.gep(source, [_I64((2 * pair + odd) * PANEL + half * LANES)]) for odd in range(2))
            remainders = [load_weights(b, line, dtype) for line in lines]
            for piece in range(2 if dtype == types.uint16 else 1):
                bits = [b.bitcast(value, _WORDS) for value in remainders]
                even, odd = (b.and_(value, _splat(-0x10000)) for value in bits)
                address = b.gep(target, [_I64((2 * piece + half) * TILE + pair * DEPTH)])
                b.store(b.or_(b.lshr(bits[0], _splat(16)), odd), b.bitcast(address, _WORDS.as_pointer()), 2)
                remainders = [
                    b.fsub(value, b.bitcast(top, _FLOATS))
                    for value, top in zip(remainders, (even, odd), strict=True)
                ]
            yield


def _multiply(b: Any, tiles: int, x: Any, dtype: Any, staging: Any, step: Any) -> Iterator[None]:
    """Emits one step's products for one or two tiles of rows. Yields after each product."""
    weights = _staged(b, staging, step)
    inputs = b.gep(x, [b.mul(step, _I64(2 * PIECES * TILE))])
    loaded: dict[int, Any] = {}  # which tile each register holds, so that none is loaded again

    def load(register: int, base: Any, index: int, hint: str = "") -> None:
        if loaded.get(register) != index:
            loaded[register] = index
            call(
                b, f"llvm.x86.tileloadd{hint}64", _I8(register), b.gep(base, [_I64(index * TILE)]), _ROW_BYTES
            )

    for w_piece, x_piece in _terms(dtype):
        for row in range(tiles):
            register = _FIRST_X_REGISTER + (row if tiles == 2 else x_piece % 2)
            # The hint streams the activations, which leaves L1 to the weights.
            load(register, inputs, row * PIECES + x_piece, "t1")
            for half in range(2):
                load(_FIRST_W_REGISTER + half, weights, 2 * w_piece + half)
                call(
                    b, "llvm.x86.tdpbf16ps", _I8(2 * row + half), _I8(register), _I8(_FIRST_W_REGISTER + half)
                )
                yield


def _terms(dtype: Any) -> list[tuple[int, int]]:
    """Returns the products to sum, as (piece of the weight, piece of the activation).

    Their order reloads few registers. A bfloat16 weight has only one piece.
    """
    terms = [(0, 2), (0, 1), (0, 0)]
    if dtype == types.uint16:
        terms += [(1, 0), (1, 1)]
    return terms


def _emit(b: Any, tiles: int, dtype: Any, args: list[Any]) -> None:
    """Emits `multiply` for one or two tiles of rows."""
    x, w, steps, staging, sums = args
    for register in range(2 * tiles):
        call(b, "llvm.x86.tilezero", _I8(register))
    last = b.sub(steps, _I64(1))
    lines_per_product = -(-DEPTH // (2 * tiles * len(_terms(dtype))))
    list(_stage(b, w, dtype, staging, _I64(0)))
    # The vector unit stages the next step, a few lines between products, while the matrix unit works.
    with cgutils.for_range(b, last) as loop:
        lines = _stage(b, w, dtype, staging, b.add(loop.index, _I64(1)))
        for _ in _multiply(b, tiles, x, dtype, staging, loop.index):
            list(islice(lines, lines_per_product))
    list(_multiply(b, tiles, x, dtype, staging, last))
    for register in range(2 * tiles):
        address = b.gep(sums, [_I64(register // 2 * HEIGHT * PANEL + register % 2 * LANES)])
        call(b, "llvm.x86.tilestored64", _I8(register), address, _I64(4 * PANEL))


@intrinsic
def multiply(_: Any, both: Any, x: Any, w: Any, steps: Any, staging: Any, sums: Any) -> Any:
    """Computes `sums[2, HEIGHT, PANEL] = x @ w` for a panel that is `steps` × DEPTH deep.

    x is [step, 2, piece, HEIGHT, DEPTH]. Its second tile of rows is used only if `both` is set.
    """

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        if HAS_AMX and w.dtype.bitwidth == 16:
            both, *args = addresses(context, b, signature, values)
            with b.if_else(b.icmp_signed("!=", both, _I64(0))) as branches:
                for tiles, branch in zip((2, 1), branches, strict=True):
                    with branch:
                        _emit(b, tiles, w.dtype, args)

    return types.void(types.int64, x, w, types.int64, staging, sums), generate


@intrinsic
def configure(_: Any, height: Any) -> Any:
    """Gives this thread's tiles of sums and activations `height` rows. A height of 0 releases them."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        if not HAS_AMX:
            return
        # The operand of ldtilecfg: the palette in byte 0, each register's bytes a row from byte 16, and each
        # register's rows from byte 48. Palette 0 releases the registers.
        layout = [1, *[0] * 15, *[64, 0] * 8, *[0] * 16, *[HEIGHT] * 8, *[0] * 8]
        config = cgutils.alloca_once_value(b, ir.Constant(ir.ArrayType(_I8, 64), layout))
        rows = b.trunc(values[0], _I8)
        b.store(b.zext(b.icmp_signed("!=", rows, _I8(0)), _I8), b.gep(config, [_I32(0), _I32(0)]))
        for register in range(_FIRST_W_REGISTER):
            b.store(rows, b.gep(config, [_I32(0), _I32(48 + register)]))
        call(b, "llvm.x86.ldtilecfg", config)

    return types.void(types.int64), generate


@intrinsic
def add(_: Any, sums: Any, out: Any) -> Any:
    """Computes `out[:PANEL] += sums[:PANEL]`."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        line = ir.VectorType(ir.FloatType(), PANEL).as_pointer()
        source, target = (b.bitcast(address, line) for address in addresses(context, b, signature, values))
        b.store(b.fadd(b.load(target, align=4), b.load(source, align=4)), target, align=4)

    return types.void(sums, out), generate


@intrinsic
def split(_: Any, x: Any, pieces: Any) -> Any:
    """Splits x[:DEPTH] into three bfloat16 pieces, and writes them TILE elements apart."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        source, target = addresses(context, b, signature, values)
        floats, words, shorts = (ir.VectorType(kind, DEPTH) for kind in (ir.FloatType(), _I32, _I16))
        half, mask, shift = (ir.Constant(words, [n] * DEPTH) for n in (0x8000, -0x10000, 16))
        remainder = b.load(b.bitcast(source, floats.as_pointer()), align=4)
        for piece in range(PIECES):
            top = b.and_(b.add(b.bitcast(remainder, words), half), mask)  # rounds to the nearest bfloat16
            address = b.bitcast(b.gep(target, [_I64(piece * TILE)]), shorts.as_pointer())
            b.store(b.trunc(b.lshr(top, shift), shorts), address, align=2)
            remainder = b.fsub(remainder, b.bitcast(top, floats))

    return types.void(x, pieces), generate
