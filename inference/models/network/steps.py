"""The steps that a forward pass is made of. Each path of the torch engine has a routine for each step.

A step reads and writes *values*, which have a row for each token of the pass. A step with no `target` works
in place. Tensors have transformers' names.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import accumulate

import numpy as np


@dataclass(frozen=True)
class Value:
    """A range of columns in one of the pass's buffers."""

    buffer: int
    width: int
    start: int = 0

    def split(self, *widths: int) -> list["Value"]:
        """Cuts the value into consecutive parts of these widths, without copying."""
        starts = accumulate(widths, initial=self.start)
        return [replace(self, width=width, start=start) for width, start in zip(widths, starts, strict=False)]


@dataclass(frozen=True)
class Matrix:
    """One or more projections of the same input, fused. Each has a `.weight`, and may have a `.bias`."""

    names: tuple[str, ...]
    heights: tuple[int, ...]  # each projection's number of outputs
    inputs: int

    @property
    def outputs(self) -> int:
        return sum(self.heights)


@dataclass(frozen=True)
class Vector:
    """A small tensor, flattened, with `offset` added to each element."""

    name: str
    size: int
    offset: float = 0.0


@dataclass(frozen=True)
class Rope:
    """A rotary position embedding. With n frequencies, it rotates each dimension i < n with i + n."""

    frequencies: tuple[float, ...]
    scale: float = 1.0
    shift: int = 0  # added to each position

    def rotation(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the cosines and sines for these positions. Angles are in fp32, as in transformers."""
        from inference.kernels.rotation import cosines_and_sines  # only a stage should pay to import numba

        shifted = (positions + self.shift).astype(np.float32)
        cos, sin = cosines_and_sines(shifted, np.array(self.frequencies, np.float32), float(self.scale))
        return cos, sin


@dataclass(frozen=True)
class Cache:
    """One layer's keys and values. Later layers may read them too."""

    index: int
    heads: int
    head_dim: int


@dataclass(frozen=True)
class DeltaShape:
    """The sizes of a gated delta net. Each value head has a state of key_dim × value_dim."""

    key_heads: int
    value_heads: int
    key_dim: int
    value_dim: int
    taps: int  # the kernel size of its causal convolution

    @property
    def channels(self) -> int:
        """The total width of the queries, keys and values."""
        return 2 * self.key_heads * self.key_dim + self.value_heads * self.value_dim

    @property
    def inputs(self) -> int:
        """The width of the input, which holds the channels, then each value head's b, then each one's a."""
        return self.channels + 2 * self.value_heads


class Activation(IntEnum):
    SILU = 0
    GELU = 1  # the tanh approximation
    SIGMOID = 2


@dataclass(frozen=True)
class Step:
    """The base class of all steps."""

    def values(self) -> Iterator[Value]:
        """Yields the values that the step reads or writes."""
        return (field for field in vars(self).values() if isinstance(field, Value))

    def vectors(self) -> Iterator[Vector]:
        return (field for field in vars(self).values() if isinstance(field, Vector))

    def matrices(self) -> Iterator[Matrix]:
        return (field for field in vars(self).values() if isinstance(field, Matrix))


@dataclass(frozen=True)
class Linear(Step):
    """target = matrix × source + bias."""

    source: Value
    target: Value
    matrix: Matrix
    add: bool  # whether the result is added to the target instead of replacing it


@dataclass(frozen=True)
class Norm(Step):
    """target = the RMS norm of each group of `size` columns of the source."""

    source: Value
    target: Value
    size: int
    weight: Vector | None


@dataclass(frozen=True)
class Gate(Step):
    """target = activation(gate) × source."""

    gate: Value
    source: Value
    target: Value
    activation: Activation


@dataclass(frozen=True)
class Add(Step):
    """value += source."""

    value: Value
    source: Value


@dataclass(frozen=True)
class Scale(Step):
    """value *= factor."""

    value: Value
    factor: float | Vector  # a vector must have one element


@dataclass(frozen=True)
class Select(Step):
    """target = source[:, columns]."""

    source: Value
    target: Value
    columns: tuple[int, ...]


@dataclass(frozen=True)
class Join(Step):
    """target = the columns of `left`, followed by those of `right`."""

    left: Value
    right: Value
    target: Value


@dataclass(frozen=True)
class Rotate(Step):
    """Applies RoPE to each head."""

    value: Value
    head_dim: int
    rope: Rope


@dataclass(frozen=True)
class Store(Step):
    """Writes each token's key and value to the KV cache."""

    key: Value
    value: Value
    cache: Cache


@dataclass(frozen=True)
class Attend(Step):
    """target = softmax(scale × query · keys) · values, causally, over one layer of the KV cache."""

    query: Value
    target: Value
    cache: Cache
    window: int  # how many tokens back a query sees
    scale: float

    @property
    def group(self) -> int:
        """The number of query heads that share one KV head."""
        return self.query.width // (self.cache.heads * self.cache.head_dim)


@dataclass(frozen=True)
class Experts(Step):
    """Sends each row through its `active` best-scored gated MLPs, and weights them by softmax(scores)."""

    source: Value
    scores: Value
    target: Value
    name: str
    width: int  # the inner width of one expert
    active: int
    activation: Activation
    renormalise: bool  # whether the chosen experts' weights are scaled to sum to 1
    scales: Vector | None  # a further weight for each expert

    @property
    def count(self) -> int:
        return self.scores.width

    def gate_up(self, expert: int) -> Matrix:
        names = (f"{self.name}.{expert}.gate_proj", f"{self.name}.{expert}.up_proj")
        return Matrix(names, (self.width, self.width), self.source.width)

    def down(self, expert: int) -> Matrix:
        return Matrix((f"{self.name}.{expert}.down_proj",), (self.target.width,), self.width)

    def matrices(self) -> Iterator[Matrix]:
        yield from map(self.gate_up, range(self.count))
        yield from map(self.down, range(self.count))


@dataclass(frozen=True)
class DeltaNet(Step):
    """The gated delta rule (Yang et al., arXiv 2412.06464). For each value head, token by token:

    q, k, v = silu(convolution(source)), with q and k of length 1
    S ← α S,                  α = exp(−exp(log_rate) × softplus(a + bias))
    S ← S + β k (v − Sᵀk)ᵀ,   β = sigmoid(b)
    target = Sᵀq / √key_dim
    """

    source: Value
    target: Value
    layer: int  # its index among the recurrent layers
    shape: DeltaShape
    convolution: Vector  # [channel, tap]
    log_rate: Vector
    bias: Vector


@dataclass(frozen=True)
class Keep(Step):
    """Drops the rows that need no logits. It comes where no later step lets one row read another."""

    buffers: tuple[int, ...]  # the buffers that later steps still read


UNIT_LENGTH_EPS = 1e-6  # added under the square root when a delta net scales q and k to length 1
