"""Kernels that work along one row: RMSNorm, softmax, activations and the logits' soft cap."""

from typing import Any

import numpy as np

from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import exp, fma, ordinal
from inference.kernels.sums import dot, total32
from inference.models.network.steps import Activation

_SILU, _GELU = int(Activation.SILU), int(Activation.GELU)
_GELU_SLOPE = 2 * (2 / np.pi) ** 0.5
_GELU_CUBIC = 0.044715


@kernel
def normalise(x: Array, weight: Array, eps: float, out: Array) -> None:
    """Computes RMSNorm over the first `len(weight)` elements of x."""
    squares = dot(x[: len(weight)], x)
    scale = f32(1 / np.sqrt(squares / len(weight) + eps))
    for i in range(len(weight)):
        out[i] = x[i] * scale * weight[i]


@kernel
def start_sums(out: Array, bias: Array, first: int, last: int, add: bool) -> None:
    """Starts a projection: sets columns `first` to `last` of each row to the bias, or with `add` adds it."""
    bias_slice = bias[first:last]
    for row in range(len(out)):
        target = out[row, first:last]
        for i in range(len(bias_slice)):
            target[i] = bias_slice[i] + target[i] if add else bias_slice[i]


@kernel
def softmax(scores: Array, scale: Any) -> tuple[Any, Any]:
    """Computes softmax(scores × scale) in place. Returns the largest score and the sum of exponentials."""
    bits = scores.view(np.int32)
    best = np.int32(-(2**31))
    for i in range(len(scores)):
        best = max(best, ordinal(bits[i]))
    max_score = np.int32(ordinal(best)).view(f32)
    for i in range(len(scores)):
        scores[i] = exp((scores[i] - max_score) * scale)
    total = total32(scores)
    inverse = f32(1) / total
    for i in range(len(scores)):
        scores[i] *= inverse
    return max_score, total


@kernel
def sigmoid(x: Any) -> Any:
    """Returns 1 / (1 + exp(−x)). It uses exp(−|x|), which can't overflow."""
    small = exp(-abs(x))
    return (f32(1) if x > 0 else small) / (f32(1) + small)


@kernel
def _swiglu(gate: Array, up: Array, out: Array) -> None:
    for i in range(len(out)):
        small = exp(-abs(gate[i]))
        out[i] = gate[i] * up[i] * (f32(1) if gate[i] > 0 else small) / (f32(1) + small)


@kernel
def activate(activation: int, gate: Array, up: Array, out: Array) -> None:
    """Computes out = activation(gate) × up."""
    if activation == _SILU:
        _swiglu(gate, up, out)
    elif activation == _GELU:  # x (1 + tanh u) / 2 = x sigmoid(2u), where u = √(2/π) (x + 0.044715 x³)
        for i in range(len(out)):
            x = gate[i]
            out[i] = x * sigmoid(f32(_GELU_SLOPE) * x * fma(f32(_GELU_CUBIC) * x, x, 1)) * up[i]
    else:
        for i in range(len(out)):
            out[i] = sigmoid(gate[i]) * up[i]


@kernel
def soft_cap(logits: Array, cap: Any) -> None:
    """Computes cap × tanh(x / cap) in place, where tanh |y| = (1 − e) / (1 + e) for e = exp(−2 |y|)."""
    for i in range(len(logits)):
        small = exp(f32(-2) * abs(logits[i]) / cap)
        logits[i] = (cap if logits[i] > 0 else -cap) * (f32(1) - small) / (f32(1) + small)
