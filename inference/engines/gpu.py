"""The stage's GPU, as NVML sees it."""

import functools
import logging
from typing import Any


@functools.cache
def _handle() -> Any:
    import pynvml
    import torch

    try:
        pynvml.nvmlInit()
        # By UUID, because NVML's indices ignore CUDA_VISIBLE_DEVICES.
        return pynvml.nvmlDeviceGetHandleByUUID(f"GPU-{torch.cuda.get_device_properties(0).uuid}")
    except pynvml.NVMLError as error:
        logging.getLogger(__name__).warning("There will be no GPU metrics: %s", error)
        return None


def gpu_reading() -> tuple[float, float] | None:
    """Utilisation from 0 to 1, and bytes in use."""
    import pynvml

    try:
        if handle := _handle():
            used = pynvml.nvmlDeviceGetMemoryInfo(handle).used
            return pynvml.nvmlDeviceGetUtilizationRates(handle).gpu / 100, float(used)
    except pynvml.NVMLError:
        pass  # a MIG slice, for one, has no utilisation
    return None
