"""Projections, with their bias, gate or residual sum in the same kernel.

One program sums over all the inputs of its outputs, in order. cuBLAS would split that sum for a small batch,
which changes the bits. The sizes of the tiles don't, so they are chosen for speed alone.
"""

from functools import cache
from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor
from triton.language.extra.cuda import gdc_launch_dependents, gdc_wait

from inference.engines.cuda.launch import Gpu, await_inputs, gpu_of, launch
from inference.models.network.steps import Activation

_SILU = tl.constexpr(Activation.SILU.value)
_GELU = tl.constexpr(Activation.GELU.value)
_PREFETCH_BYTES = 16 * 2**20  # This much of a matrix is fetched into the L2 cache before its input is ready.
_LATE = False


class Tiling(NamedTuple):
    """The part of a product that one program computes, and how it is pipelined."""

    rows: int
    outputs: int
    inputs: int  # how many it sums in each step of its loop
    warps: int
    stages: int


@triton.jit
def _activation(x: tl.tensor, KIND: tl.constexpr) -> tl.tensor:
    if KIND == _SILU:
        return x * tl.sigmoid(x)
    elif KIND == _GELU:
        # GELU is x (1 + tanh u) / 2 with u = √(2/π) (x + 0.044715 x³), and (1 + tanh u) / 2 = sigmoid(2u).
        return x * tl.sigmoid(1.5957691216057308 * (x + 0.044715 * x * x * x))
    else:
        return tl.sigmoid(x)


@triton.jit
def _prefetch(weight_rows: tl.tensor, size: tl.tensor) -> None:
    """Starts to copy the first `size` bytes of each row into the L2 cache. Both must be aligned to 16."""
    instruction: tl.constexpr = "cp.async.bulk.prefetch.L2.global [$1], $2; mov.u32 $0, 0;"
    tl.inline_asm_elementwise(instruction, "=r,l,r", [weight_rows, size], tl.int32, is_pure=False, pack=1)


@triton.jit(do_not_specialize=["rows", "prefetch_bytes"])
def _linear(
    source: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor | None,
    target: tl.tensor,
    tile_experts: tl.tensor | None,
    rows: int,
    outputs: int,
    inputs: int,
    source_stride: int,
    target_stride: int,
    prefetch_bytes: int,
    GATE: tl.constexpr,
    ADDS: tl.constexpr,
    TILE_ROWS: tl.constexpr,
    TILE_OUTPUTS: tl.constexpr,
    TILE_INPUTS: tl.constexpr,
    THREADS: tl.constexpr,
    LATE: tl.constexpr,
    OVERLAPS: tl.constexpr,
) -> None:
    """Computes one tile of the target. With a GATE, `weight` has the gate's rows and then as many more."""
    HALVES: tl.constexpr = 1 if GATE is None else 2
    row = tl.program_id(0) * TILE_ROWS + tl.arange(0, TILE_ROWS)
    first_output = tl.program_id(1).to(tl.int64) * TILE_OUTPUTS
    output = first_output + tl.arange(0, TILE_OUTPUTS)
    if OVERLAPS:  # noqa: SIM102 (the compiler settles the first test, and the GPU the second)
        if prefetch_bytes > 0:
            # Each thread fetches one piece of one row.
            PIECES: tl.constexpr = max(THREADS // (HALVES * TILE_OUTPUTS), 1)
            thread = tl.arange(0, HALVES * TILE_OUTPUTS * PIECES)
            line = thread // PIECES
            weight_row = (
                tl.minimum(first_output + line % TILE_OUTPUTS, outputs - 1) + line // TILE_OUTPUTS * outputs
            )
            piece = prefetch_bytes // PIECES
            start = (weight + weight_row * inputs).to(tl.int64) + thread % PIECES * piece
            _prefetch(start, piece)
    if LATE and OVERLAPS:
        gdc_wait()
    else:
        await_inputs(OVERLAPS)
    if tile_experts is not None:
        expert = tl.load(tile_experts + tl.program_id(0))
        if expert < 0:
            return
        weight += expert * HALVES * outputs * inputs

    # The products are transposed, because tensor cores need at least 16 rows but only 8 columns.
    step = tl.arange(0, TILE_INPUTS)
    weight_tile = weight + output[:, None] * inputs + step[None, :]
    source_tile = source + row[None, :] * source_stride + step[:, None]
    product = tl.zeros((TILE_OUTPUTS, TILE_ROWS), tl.float32)
    up_product = tl.zeros((TILE_OUTPUTS, TILE_ROWS), tl.float32)
    for start in range(0, inputs, TILE_INPUTS):
        remains = step < inputs - start
        x = tl.load(source_tile + start, remains[:, None] & (row < rows)[None, :], 0.0)
        has_weight = (output < outputs)[:, None] & remains[None, :]
        product = tl.dot(tl.load(weight_tile + start, has_weight, 0.0), x, product, "ieee")
        if GATE is not None:
            up_weights = tl.load(weight_tile + outputs * inputs + start, has_weight, 0.0)
            up_product = tl.dot(up_weights, x, up_product, "ieee")
    if LATE and OVERLAPS:
        gdc_launch_dependents()

    if bias is not None:
        product += tl.load(bias + output, output < outputs)[:, None]
        if GATE is not None:
            up_product += tl.load(bias + outputs + output, output < outputs)[:, None]
    if GATE is not None:
        product = _activation(product, GATE) * up_product
    target_tile = target + row[None, :].to(tl.int64) * target_stride + output[:, None]
    in_target = (output < outputs)[:, None] & (row < rows)[None, :]
    if ADDS:
        product += tl.load(target_tile, in_target)
    tl.store(target_tile, product, in_target)


def tile_rows(rows: int, itemsize: int) -> int:
    """Returns the height of the tiles for this many rows."""
    if itemsize == 4:  # float32 does not run on tensor cores, and larger tiles would take long to compile.
        return 16
    return int(min(max(triton.next_power_of_2(rows), 8), 128))


@cache
def _tiling(gpu: Gpu, rows: int, outputs: int, halves: int, itemsize: int) -> Tiling:
    """Chooses tiles of the given height: the widest that still give almost every multiprocessor one."""
    if itemsize == 4:
        return Tiling(rows, 64, 32, warps=4, stages=2)
    width = 128 // halves if rows >= 64 else 64
    while width > 16 and outputs // width * (4 if rows == 128 else 1) < 0.9 * gpu.multiprocessors:
        width //= 2
    stage_rows = halves * width + rows
    inputs = 64 if stage_rows > 160 else 128 if stage_rows > 48 else 256
    stages = min(gpu.shared_bytes // (stage_rows * inputs * itemsize), 4 if rows < 128 else 3)
    return Tiling(rows, width, inputs, warps=4, stages=stages)


def linear(
    source: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    gate: Activation | None = None,
    add_to: Tensor | None = None,
    tile_experts: Tensor | None = None,
) -> Tensor:
    """Returns source × weightᵀ + bias, or adds that to `add_to` in place.

    With a `gate`, the result is gate(its first half) × its second half. With `tile_experts`, the weights are
    [expert, output, input]. The rows are then cut into that many tiles, each with its expert, or −1 for none.
    """
    rows, inputs = source.shape
    halves = 1 if gate is None else 2
    outputs = weight.shape[-2] // halves
    target = source.new_empty((rows, outputs)) if add_to is None else add_to
    if not rows:
        return target
    itemsize = weight.itemsize
    height = tile_rows(rows, itemsize) if tile_experts is None else rows // len(tile_experts)
    tiling = _tiling(gpu_of(source.device), height, outputs, halves, itemsize)
    prefetch_bytes = 0
    if tile_experts is None and rows <= tiling.rows and inputs * itemsize % 16 == 0:
        prefetch_bytes = min(_PREFETCH_BYTES // len(weight), inputs * itemsize) // 256 * 256
    launch(
        _linear,
        (triton.cdiv(rows, tiling.rows), triton.cdiv(outputs, tiling.outputs)),
        *(source, weight, bias, target, tile_experts),
        *(rows, outputs, inputs, source.stride(0), target.stride(0), prefetch_bytes),
        GATE=None if gate is None else gate.value,
        ADDS=add_to is not None,
        TILE_ROWS=tiling.rows,
        TILE_OUTPUTS=tiling.outputs,
        TILE_INPUTS=tiling.inputs,
        THREADS=32 * tiling.warps,
        LATE=_LATE,
        num_warps=tiling.warps,
        num_stages=tiling.stages,
        # Otherwise the compiler could fuse a product into a sum for one size of tile, and not for another.
        enable_fp_fusion=False,
    )
    return target
