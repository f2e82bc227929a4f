"""The kernels compile for other GPUs than the one at hand, and fit in their shared memory. Nothing runs."""

import os
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from tests.support.shared import ROOT

# Each has its compute capability, its multiprocessors, and the shared memory of one program in KiB.
GPUS = {"A100": (80, 108, 163), "L4": (89, 58, 99), "H100": (90, 132, 227)}


def most_shared_bytes(name):
    """Compiles the kernels of real models' widths for a GPU, and returns the most that any of them takes."""
    import triton
    from triton.backends.compiler import GPUTarget

    from inference.engines.cuda import launch
    from inference.engines.cuda.attention import paged_attention
    from inference.engines.cuda.inputs import PassInputs
    from inference.engines.cuda.linear import linear
    from inference.models.network.steps import Activation, Attend, Cache, Value

    capability, multiprocessors, shared_kib = GPUS[name]
    target = GPUTarget("cuda", capability, 32)
    driver = SimpleNamespace(
        get_current_device=lambda: 0, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    sizes = []

    def compile_only(kernel, grid):
        def record(*args, **options):
            sizes.append(kernel.warmup(*args, grid=grid, **options).metadata.shared)

        return record

    def empty(*shape, dtype=torch.bfloat16):
        return torch.empty(shape, dtype=dtype, device="meta")

    gpu = launch.Gpu(multiprocessors, 1024 * shared_kib, overlaps=capability >= 90)
    with (
        mock.patch.object(launch, "_INTERPRETER", gpu),
        mock.patch.object(triton.JITFunction, "__getitem__", compile_only),
    ):
        for rows in (1, 64, 512):
            linear(empty(rows, 4096), empty(24576, 4096), gate=Activation.SILU)
            linear(empty(rows, 12288), empty(4096, 12288), add_to=empty(rows, 4096))
        for dim in (128, 256, 512):
            step = Attend(Value(0, 8 * dim), Value(1, 8 * dim), Cache(0, 2, dim), 1024, 1.0)
            for rows in (8, 256):
                inputs = PassInputs.of(empty(4096, dtype=torch.int32), rows)
                paged_attention(step, empty(rows, 8, dim), empty(2, 1024, 2, dim), inputs)
    return max(sizes)


@pytest.mark.parametrize("name", GPUS)
def test_the_kernels_fit(name):
    command = [sys.executable, "-m", __name__, name]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | {"TRITON_INTERPRET": "0"})
    assert 0 < int(output) <= 1024 * GPUS[name][2]


if __name__ == "__main__":
    print(most_shared_bytes(sys.argv[1]))
