"""Finds out whether there is a GPU, and reads its utilisation and memory from NVML."""

import ctypes
import functools
import logging
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_NVIDIA_DRIVER, _AMD_DRIVER = "libcuda.so.1", Path("/dev/kfd")


def may_have_a_gpu() -> bool:
    """Returns False if there is surely no GPU to use, so that torch need not be asked.

    Importing torch takes seconds and 200 MB, and a light install lacks it.
    """
    if "torch" in sys.modules:
        return True
    if not find_spec("torch"):
        return False
    try:
        ctypes.CDLL(_NVIDIA_DRIVER)
    except OSError:
        return _AMD_DRIVER.exists()
    return True


def gpu_uuid() -> str:
    """Returns the name by which NVML knows the stage's GPU. Its indices ignore CUDA_VISIBLE_DEVICES."""
    import torch

    return f"GPU-{torch.cuda.get_device_properties(0).uuid}"


@functools.cache
def _handle() -> Any:
    """Returns NVML's handle of the stage's GPU, or None if NVML fails."""
    import pynvml

    try:
        pynvml.nvmlInit()
        return pynvml.nvmlDeviceGetHandleByUUID(gpu_uuid())
    except pynvml.NVMLError as error:
        logging.getLogger(__name__).warning("There will be no GPU metrics: %s", error)
        return None


def gpu_reading() -> tuple[float, float] | None:
    """Returns the GPU's utilisation from 0 to 1 and its bytes in use, or None if they can't be read."""
    import pynvml

    try:
        if handle := _handle():
            # The second version leaves out what the driver reserves for itself, as nvidia-smi does.
            used = pynvml.nvmlDeviceGetMemoryInfo(handle, pynvml.nvmlMemory_v2).used
            return pynvml.nvmlDeviceGetUtilizationRates(handle).gpu / 100, float(used)
    except pynvml.NVMLError:
        pass  # a MIG slice, for example, reports no utilisation
    return None
