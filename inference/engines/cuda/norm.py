"""The RMS norm. One program takes one group of one row."""

import triton
import triton.language as tl
from torch import Tensor

from inference.engines.cuda.launch import await_inputs, launch, let_next_start


@triton.jit
def inverse_rms(x: tl.tensor, size: int, eps: float) -> tl.tensor:
    """Returns the factor that normalises the first `size` elements of x. The others must be zeros."""
    return tl.rsqrt(tl.sum(x * x) / size + eps)


@triton.jit
def _rms_norm(
    source: tl.tensor,
    weight: tl.tensor | None,
    target: tl.tensor,
    source_stride: int,
    size: int,
    eps: float,
    PADDED_SIZE: tl.constexpr,
    OVERLAPS: tl.constexpr,
) -> None:
    let_next_start(OVERLAPS)
    row, group = tl.program_id(0), tl.program_id(1)
    column = tl.arange(0, PADDED_SIZE)
    factors = 1.0 if weight is None else tl.load(weight + column, column < size)
    await_inputs(OVERLAPS)
    x = tl.load(source + row * source_stride + group * size + column, column < size, 0.0).to(tl.float32)
    normed = x * inverse_rms(x, size, eps) * factors
    tl.store(target + (row * tl.num_programs(1) + group) * size + column, normed, column < size)


def rms_norm(source: Tensor, weight: Tensor | None, size: int, eps: float) -> Tensor:
    """Returns the RMS norm of each group of `size` columns."""
    target = source.new_empty(source.shape)
    padded_size = triton.next_power_of_2(size)
    grid = len(source), source.shape[1] // size
    warps = min(max(padded_size // 512, 1), 8)
    launch(_rms_norm, grid, source, weight, target, source.stride(0), size, eps, padded_size, num_warps=warps)
    return target
