"""The steps of a pass that work along one row."""

from typing import Any

import numpy as np

from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import exp, ordinal
from inference.models.network.steps import Activation

_SILU, _GELU = int(Activation.SILU), int(Activation.GELU)
_GELU_SLOPE, _GELU_CUBIC = 2 * (2 / np.pi) ** 0.5, 0.044715


@kernel
def normalise(x: Array, weight: Array, eps: float, out: Array) -> None:
    squares = f32(0)
    for i in range(len(weight)):
        squares += x[i] * x[i]
    scale = f32(1 / np.sqrt(squares / len(weight) + eps))
    for i in range(len(weight)):
        out[i] = x[i] * scale * weight[i]


@kernel
def start_sums(out: Array, bias: Array, first: int, last: int, add: bool) -> None:
    """Sets these columns of each row to the bias, or adds it to them."""
    own_bias = bias[first:last]
    for row in range(len(out)):
        target = out[row, first:last]
        for i in range(len(own_bias)):
            target[i] = own_bias[i] + target[i] if add else own_bias[i]


@kernel
def softmax(scores: Array, scale: Any) -> tuple[Any, Any]:
    """In place. Returns the largest score, and the sum that they were divided by."""
    bits, best = scores.view(np.int32), np.int32(-(2**31))
    for i in range(len(scores)):
        best = max(best, ordinal(bits[i]))
    peak, total = np.int32(ordinal(best)).view(f32), f32(0)
    for i in range(len(scores)):
        scores[i] = exp((scores[i] - peak) * scale)
        total += scores[i]
    inverse = f32(1) / total
    for i in range(len(scores)):
        scores[i] *= inverse
    return peak, total


@kernel
def sigmoid(x: Any) -> Any:
    small = exp(-abs(x))
    return (f32(1) if x > 0 else small) / (f32(1) + small)


@kernel
def _swiglu(gate: Array, up: Array, out: Array) -> None:
    for i in range(len(out)):
        small = exp(-abs(gate[i]))
        out[i] = gate[i] * up[i] * (f32(1) if gate[i] > 0 else small) / (f32(1) + small)


@kernel
def activate(activation: int, gate: Array, up: Array, out: Array) -> None:
    """out = activation(gate) × up."""
    if activation == _SILU:
        _swiglu(gate, up, out)
    elif activation == _GELU:  # x (1 + tanh u) / 2 = x sigmoid(2u), where u = √(2/π) (x + 0.044715 x³)
        for i in range(len(out)):
            x = gate[i]
            out[i] = x * sigmoid(f32(_GELU_SLOPE) * x * (f32(1) + f32(_GELU_CUBIC) * x * x)) * up[i]
    else:
        for i in range(len(out)):
            out[i] = sigmoid(gate[i]) * up[i]


@kernel
def soft_cap(logits: Array, cap: Any) -> None:
    """cap × tanh(x / cap), where tanh |y| = (1 − e) / (1 + e) for e = exp(−2 |y|)."""
    for i in range(len(logits)):
        small = exp(f32(-2) * abs(logits[i]) / cap)
        logits[i] = (cap if logits[i] > 0 else -cap) * (f32(1) - small) / (f32(1) + small)
