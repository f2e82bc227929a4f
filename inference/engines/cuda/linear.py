"""Projections, with their bias, gate or residual sum in the same kernel.

One program sums over all the inputs of its outputs, in order. cuBLAS would split that sum for a small batch,
which changes the bits. The sizes of the tiles don't, so they are chosen for speed alone.
"""

import sys
from functools import cache
from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from inference.engines.cuda.launch import Gpu, await_inputs, gpu_of, launch, let_next_start
from inference.models.network.steps import Activation

_SILU = tl.constexpr(Activation.SILU.value)
_GELU = tl.constexpr(Activation.GELU.value)
# These are the rows and outputs of a tile, from the largest down. They and the sizes below were tuned on an
# H100, by timing whole passes.
_TILES = ((128, 128), (64, 128), (64, 64), (32, 64), (16, 64), (16, 32), (16, 16))
_LEAST_BUSY_SHARE = 0.7  # Tiles are made smaller until this share of the multiprocessors gets one.
_STAGE_BYTES = 36 * 1024  # A step of a program's loop takes more than 64 inputs only if they fit in this.
_PIPELINE_BYTES = 150 * 1024  # the most shared memory that a program fills with loads in flight
_MOST_STAGES = 6
_MANY_ROWS = 1024  # More rows than these take the same tiles.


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


@triton.jit(do_not_specialize=["rows"])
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
    GATE: tl.constexpr,
    ADDS: tl.constexpr,
    TILE_ROWS: tl.constexpr,
    TILE_OUTPUTS: tl.constexpr,
    TILE_INPUTS: tl.constexpr,
    OVERLAPS: tl.constexpr,
) -> None:
    """Computes one tile of the target. With a GATE, `weight` has the gate's rows and then as many more."""
    HALVES: tl.constexpr = 1 if GATE is None else 2
    row = tl.program_id(0) * TILE_ROWS + tl.arange(0, TILE_ROWS)
    output = tl.program_id(1).to(tl.int64) * TILE_OUTPUTS + tl.arange(0, TILE_OUTPUTS)
    await_inputs(OVERLAPS)
    if tile_experts is not None:
        expert = tl.load(tile_experts + tl.program_id(0))
        if expert < 0:
            return
        weight += expert * HALVES * outputs * inputs

    # The products are transposed, because Hopper's tensor cores need 64 rows but only a few columns.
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
    let_next_start(OVERLAPS)  # An earlier start makes the whole pass slower.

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
    """Returns the height of the tallest tile that suits this many rows."""
    if itemsize == 4:  # float32 does not run on tensor cores, and larger tiles would take long to compile.
        return 16
    return int(min(max(triton.next_power_of_2(rows), 16), 128))


@cache
def _tiling(gpu: Gpu, tallest: int, rows: int, outputs: int, halves: int, itemsize: int) -> Tiling:
    """Chooses the largest tiles that keep the GPU busy, and the deepest pipeline that fits."""
    if itemsize == 4:
        return Tiling(tallest, 64, 32, warps=4, stages=2)
    for height, width in _TILES:
        programs = triton.cdiv(rows, height) * triton.cdiv(outputs, width)
        if height <= tallest and programs >= _LEAST_BUSY_SHARE * gpu.multiprocessors:
            break
    input_bytes = (halves * width + height) * itemsize
    inputs = next((count for count in (256, 128) if count * input_bytes <= _STAGE_BYTES), 64)
    stages = min(min(_PIPELINE_BYTES, gpu.shared_bytes) // (inputs * input_bytes), _MOST_STAGES)
    warps = 8 if halves * width * height >= 128 * 128 else 4
    return Tiling(height, width, inputs, warps, stages)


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
    if tile_experts is None:
        # The rows are rounded up, so that a warm-up at a few sizes compiles every kernel.
        tallest, rounded_rows = tile_rows(rows, itemsize), min(triton.next_power_of_2(rows), _MANY_ROWS)
    else:
        tallest, rounded_rows = rows // len(tile_experts), sys.maxsize  # The tiles' height is already fixed.
    tiling = _tiling(gpu_of(source.device), tallest, rounded_rows, outputs, halves, itemsize)
    launch(
        _linear,
        (triton.cdiv(rows, tiling.rows), triton.cdiv(outputs, tiling.outputs)),
        *(source, weight, bias, target, tile_experts),
        *(rows, outputs, inputs, source.stride(0), target.stride(0)),
        GATE=None if gate is None else gate.value,
        ADDS=add_to is not None,
        TILE_ROWS=tiling.rows,
        TILE_OUTPUTS=tiling.outputs,
        TILE_INPUTS=tiling.inputs,
        num_warps=tiling.warps,
        num_stages=tiling.stages,
    )
    return target
