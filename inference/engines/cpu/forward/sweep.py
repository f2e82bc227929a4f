"""The delta net's inner loop, as LLVM IR.

One sweep over the state applies the previous token's update and reads the state for the next token.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from inference.engines.cpu.tile import LANES, PANEL, addresses, load_weights, spread
from inference.kernels.primitives import emit_fma


def _emit(
    b: Any, panel: Any, depth: Any, decay: Any, k: Any, delta: Any, probes: Any, out: Any, stride: Any
) -> None:
    index = depth.type
    halves = (index(0), index(LANES))
    probe_rows = (index(0), index(1))

    def address_of(start: Any, row: Any, row_stride: Any, column: Any) -> Any:
        return b.gep(start, [b.add(b.mul(row, row_stride), column)])

    def store(vector: Any, address: Any) -> None:
        b.store(vector, b.bitcast(address, vector.type.as_pointer()), align=4)

    decays = spread(b, decay)
    deltas = [load_weights(b, b.gep(delta, [half]), types.float32) for half in halves]
    sums = [[cgutils.alloca_once_value(b, decays.type(None)) for _ in probe_rows] for _ in halves]
    with cgutils.for_range(b, depth) as loop:
        k_element = spread(b, b.load(b.gep(k, [loop.index])))
        factors = [spread(b, b.load(address_of(probes, row, depth, loop.index))) for row in probe_rows]
        for half, half_delta, totals in zip(halves, deltas, sums, strict=True):
            address = address_of(panel, loop.index, index(PANEL), half)
            updated = emit_fma(
                b, k_element, half_delta, b.fmul(decays, load_weights(b, address, types.float32))
            )
            store(updated, address)
            for factor, total in zip(factors, totals, strict=True):
                b.store(emit_fma(b, factor, updated, b.load(total)), total)
    for half, totals in zip(halves, sums, strict=True):
        for row, total in zip(probe_rows, totals, strict=True):
            store(b.load(total), address_of(out, row, stride, half))


@intrinsic
def sweep(
    _: Any, panel: Any, depth: Any, decay: Any, k: Any, delta: Any, probes: Any, out: Any, stride: Any
) -> Any:
    """Computes `panel = decay × panel + k δᵀ`, and then `out[:2, :PANEL] = probes[:2, :depth] @ panel`.

    The panel is [depth, PANEL], and the probes are q and k. Arrays only give start addresses, and `stride` is
    the row stride of `out`.
    """

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        _emit(b, *addresses(context, b, signature, values))

    return types.void(panel, types.int64, types.float32, k, delta, probes, out, types.int64), generate
