"""Weights in the order that the kernel reads them, so that a pass streams memory front to back."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from inference.engines.cpu import amx
from inference.engines.cpu.tile import PANEL

SLICE = 768  # inputs handled at a time, so that a panel and its rows of x stay in cache
_STORED = {
    torch.float16: np.uint16, torch.bfloat16: np.int16, torch.float32: np.float32,
    torch.int8: np.int8,
}  # fmt: skip


class Packed(NamedTuple):
    """One matrix a layer. `weight[layer]` is laid out [slice][panel][input][column]."""

    weight: np.ndarray
    scale: np.ndarray  # [layer, column], used by int8
    bias: np.ndarray  # [layer, column]
    inputs: int
    amx: bool  # whether the matrix unit multiplies it


def padded(width: int) -> int:
    return -(-width // PANEL) * PANEL


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Starts on a cache line. Pages take memory only once they are written."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return np.reshape(raw[-raw.ctypes.data % 64 :][:size].view(dtype), shape)


def pack(
    matrices: Iterable[tuple[torch.Tensor, torch.Tensor | None]], layers: int, dtype: torch.dtype
) -> Packed:
    for layer, (weight, bias) in enumerate(matrices):
        outputs, inputs = weight.shape
        width = padded(outputs)
        if not layer:
            scales, biases = np.zeros((2, layers, width), np.float32)
            stored = aligned_zeros((layers, width * inputs), _STORED[dtype])
            matrix = dtype.itemsize == 2 and inputs % amx.DEPTH == 0 and amx.available()
            packed = Packed(stored, scales, biases, inputs, matrix)
        if bias is not None:
            packed.bias[layer, :outputs] = bias.float().numpy()
        if dtype == torch.int8:
            scale = weight.abs().amax(1, keepdim=True).float().clamp_min(1e-30) / 127
            packed.scale[layer, :outputs] = scale[:, 0].numpy()
            weight = (weight / scale).round_()
        weight = torch.nn.functional.pad(weight.to(dtype), (0, 0, 0, width - outputs))
        flat = torch.from_numpy(packed.weight[layer]).view(dtype)
        for source, target in zip(weight.split(SLICE, 1), flat.split(SLICE * width), strict=True):
            panels = source.unflatten(0, (-1, PANEL)).transpose(1, 2)
            target.view(panels.shape).copy_(panels)
    return packed
