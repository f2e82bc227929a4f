"""Makes torch's powers the same on every CPU, for RoPE's frequencies."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode


class RoundedPowers(TorchFunctionMode):
    """Within this context, `number ** tensor` is computed in float64 and rounded to the tensor's type.

    In float32, torch's result is sometimes off in its last bit, and where that happens depends on the CPU. In
    float64 that bit is 29 places further down, so the rounding drops it.
    """

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is not torch.Tensor.__rpow__:
            return function(*args, **kwargs or {})
        exponents, base = args
        # torch first rounds the base to the tensor's type, so this does too.
        return (exponents.new_tensor(base).double() ** exponents.double()).to(exponents.dtype)
