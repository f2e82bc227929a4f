"""A model's forward pass as a list of steps. A family writes it, and the torch engine's two paths run it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

from inference.models.network.steps import Cache, DeltaNet, DeltaShape, Keep, Matrix, Step, Store, Value

Kind = TypeVar("Kind", bound=Step)
HEAD = "lm_head"


@dataclass(frozen=True)
class Network:
    """logits = head(output), or with a `softcap` c, c × tanh(head(output) / c)."""

    embeddings: tuple[tuple[str, Value], ...]  # the tables whose rows a pass starts from
    steps: tuple[Step, ...]
    output: Value
    widths: tuple[int, ...]  # of each buffer
    eps: float  # of the norms
    softcap: float = 0.0
    norm_offset: float = 0.0  # a checkpoint's norm weights count from this
    fits_float16: bool = True  # whether its activations do
    unused: tuple[str, ...] = ()  # tensors that a checkpoint may have besides

    def each(self, kind: type[Kind]) -> list[Kind]:
        return [step for step in self.steps if isinstance(step, kind)]

    @property
    def caches(self) -> list[Cache]:
        return [step.cache for step in self.each(Store)]

    @property
    def kv_width(self) -> int:
        """The elements of one token's keys, over all layers. Its values have as many."""
        return sum(cache.heads * cache.head_dim for cache in self.caches)

    @property
    def recurrent(self) -> list[DeltaShape]:
        """Of each recurrent layer. They are alike."""
        return [step.shape for step in self.each(DeltaNet)]

    @property
    def cached_after(self) -> int:
        """A pass with no logits may stop after this many steps."""
        return 1 + max(at for at, step in enumerate(self.steps) if isinstance(step, Store | DeltaNet))

    def head(self, vocabulary: int) -> Matrix:
        return Matrix((HEAD,), (vocabulary,), self.output.width)

    def matrices(self) -> Iterator[Matrix]:
        """But for the head."""
        return (matrix for step in self.steps for matrix in step.matrices())

    def parameters(self, vocabulary: int) -> int:
        """Of the matrices and the head."""
        return sum(matrix.inputs * matrix.outputs for matrix in (*self.matrices(), self.head(vocabulary)))

    def tensors(self, vocabulary: int) -> dict[str, tuple[int, ...]]:
        """The shape of each that it needs, but for the head and any biases. Vectors are flat."""
        shapes: dict[str, tuple[int, ...]] = {name: (vocabulary, row.width) for name, row in self.embeddings}
        for matrix in self.matrices():
            for name, height in zip(matrix.names, matrix.heights, strict=True):
                shapes[f"{name}.weight"] = (height, matrix.inputs)
        return shapes | {vector.name: (vector.size,) for step in self.steps for vector in step.vectors()}

    def spent_buffers(self) -> list[list[int]]:
        """For each step, the buffers that no later one uses."""
        last_use = {value.buffer: at for at, step in enumerate(self.steps) for value in step.values()}
        del last_use[self.output.buffer]
        spent: list[list[int]] = [[] for _ in self.steps]
        for buffer, at in last_use.items():
            spent[at].append(buffer)
        return spent


def with_keep(steps: list[Step], at: int, inputs: list[Value], output: Value) -> tuple[Step, ...]:
    """Puts a Keep before step `at`."""
    written = {value.buffer for step in steps[:at] for value in step.values()} | {v.buffer for v in inputs}
    needed = {value.buffer for step in steps[at:] for value in step.values()} | {output.buffer}
    return (*steps[:at], Keep(tuple(sorted(written & needed))), *steps[at:])
