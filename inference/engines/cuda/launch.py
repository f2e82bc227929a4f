"""Launches Triton kernels so that each one overlaps the one before it.

From Hopper on, *programmatic dependent launch* lets a kernel start before its predecessor has finished. It
then waits for that predecessor just before it reads its inputs. This hides the time of a launch, and that of
any work which needs only weights and indices.
"""

from functools import cache
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from triton.language.extra.cuda import gdc_launch_dependents, gdc_wait

_HOPPER = 9  # its major compute capability


class Gpu(NamedTuple):
    """What the choice of tiles and grids depends on."""

    multiprocessors: int
    shared_bytes: int  # the most shared memory that one program can have
    overlaps: bool  # whether it has programmatic dependent launch


_INTERPRETER = Gpu(multiprocessors=1, shared_bytes=2**17, overlaps=False)


@cache
def gpu_of(device: torch.device) -> Gpu:
    """Describes a device. On any but a GPU, the kernels need Triton's interpreter."""
    if device.type != "cuda":
        return _INTERPRETER
    facts: Any = torch.cuda.get_device_properties(device)
    return Gpu(facts.multi_processor_count, facts.shared_memory_per_block_optin, facts.major >= _HOPPER)


def launch(kernel: Any, grid: tuple[int, ...], first: torch.Tensor, *arguments: Any, **options: Any) -> None:
    """Queues a kernel on the device of its first argument. The kernel must call `await_inputs`."""
    overlaps = gpu_of(first.device).overlaps
    # Left to itself, the compiler could fuse a product into a sum for one size of tile, and not for another.
    kernel[grid](first, *arguments, **options, OVERLAPS=overlaps, launch_pdl=overlaps, enable_fp_fusion=False)


@triton.jit
def let_next_start(OVERLAPS: tl.constexpr) -> None:
    """Lets the next kernel start, once every program of this one has called this or has ended."""
    if OVERLAPS:
        gdc_launch_dependents()


@triton.jit
def await_inputs(OVERLAPS: tl.constexpr) -> None:
    """Waits for all earlier kernels. Only weights and the pass's indices may be touched before this."""
    if OVERLAPS:
        gdc_wait()
