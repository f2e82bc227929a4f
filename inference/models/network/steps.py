"""The steps that a forward pass is made of. Each path of the torch engine has one routine for each.

A step reads and writes *values*, which have a row for each token of the pass. A step with no `target` works
in place. Tensors go by transformers' names.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import accumulate

import numpy as np


@dataclass(frozen=True)
class Value:
    """Some neighbouring columns of a buffer."""

    buffer: int
    width: int
    start: int = 0

    def split(self, *widths: int) -> list["Value"]:
        starts = accumulate(widths, initial=self.start)
        return [replace(self, width=width, start=start) for width, start in zip(widths, starts, strict=False)]


@dataclass(frozen=True)
class Matrix:
    """Projections of one input, fused. Each has a `.weight`, and a `.bias` if the checkpoint does."""

    names: tuple[str, ...]
    heights: tuple[int, ...]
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
    """It turns the first 2 × len(frequencies) dimensions of a head: each of one half with the other's."""

    frequencies: tuple[float, ...]
    scale: float = 1.0
    shift: int = 0  # added to each position

    def rotation(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cosines and sines, with the angles rounded to fp32 as transformers does."""
        angles = (positions + self.shift).astype(np.float32)[:, None] * np.array(self.frequencies, np.float32)
        return np.cos(angles) * self.scale, np.sin(angles) * self.scale


@dataclass(frozen=True)
class Cache:
    """One layer's keys and values. Later layers may read them too."""

    index: int
    heads: int
    head_dim: int


@dataclass(frozen=True)
class DeltaShape:
    """Of a gated delta net. Each value head has a state of key_dim × value_dim."""

    key_heads: int
    value_heads: int
    key_dim: int
    value_dim: int
    taps: int  # of its causal convolution

    @property
    def channels(self) -> int:
        """Of the queries, keys and values."""
        return 2 * self.key_heads * self.key_dim + self.value_heads * self.value_dim

    @property
    def inputs(self) -> int:
        """The channels, then b and then a for each value head."""
        return self.channels + 2 * self.value_heads


class Activation(IntEnum):
    SILU = 0
    GELU = 1  # in its tanh form
    SIGMOID = 2


@dataclass(frozen=True)
class Step:
    def values(self) -> Iterator[Value]:
        """Those that it reads or writes."""
        return (field for field in vars(self).values() if isinstance(field, Value))

    def vectors(self) -> Iterator[Vector]:
        return (field for field in vars(self).values() if isinstance(field, Vector))

    def matrices(self) -> Iterator[Matrix]:
        return (field for field in vars(self).values() if isinstance(field, Matrix))


@dataclass(frozen=True)
class Linear(Step):
    source: Value
    target: Value
    matrix: Matrix
    add: bool  # to what the target holds


@dataclass(frozen=True)
class Norm(Step):
    """RMS norm of each run of `size` columns."""

    source: Value
    target: Value
    size: int
    weight: Vector | None


@dataclass(frozen=True)
class Gate(Step):
    """activation(gate) × source."""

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
    value: Value
    factor: float | Vector  # a vector of one


@dataclass(frozen=True)
class Select(Step):
    source: Value
    target: Value
    columns: tuple[int, ...]


@dataclass(frozen=True)
class Join(Step):
    """The two, side by side."""

    left: Value
    right: Value
    target: Value


@dataclass(frozen=True)
class Rotate(Step):
    value: Value
    head_dim: int
    rope: Rope


@dataclass(frozen=True)
class Store(Step):
    key: Value
    value: Value
    cache: Cache


@dataclass(frozen=True)
class Attend(Step):
    query: Value
    target: Value
    cache: Cache
    window: int  # how far back it sees
    scale: float

    @property
    def group(self) -> int:
        """The query heads that share a head of KV."""
        return self.query.width // (self.cache.heads * self.cache.head_dim)


@dataclass(frozen=True)
class Experts(Step):
    """Each row goes through the `active` gated MLPs that it scores highest, weighed by softmax(scores)."""

    source: Value
    scores: Value
    target: Value
    name: str
    width: int  # of one expert
    active: int
    activation: Activation
    renormalise: bool  # the chosen weights, to a sum of 1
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
    layer: int  # among the recurrent ones
    shape: DeltaShape
    convolution: Vector  # [channel, tap]
    log_rate: Vector
    bias: Vector


@dataclass(frozen=True)
class Keep(Step):
    """No later step looks at another row, so only rows whose logits are wanted go on."""

    buffers: tuple[int, ...]  # those still in use


UNIT_LENGTH_EPS = 1e-6  # under the root, where a delta net scales q and k
