"""A model's forward pass as a list of steps. A family writes it, and the torch engine's two paths run it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

from inference.models.network.steps import (
    Cache,
    DeltaNet,
    DeltaShape,
    Keep,
    Matrix,
    Select,
    Step,
    Store,
    Value,
)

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
    # Hidden states, which go from a verifier to its draft head, and from one step of the head to the next.
    hidden_in: Value | None = None
    hidden_out: Value | None = None
    every_row: bool = False  # `hidden_out` has all rows of a pass, and not just those with logits
    borrowed: tuple[Cache, ...] = ()  # the verifier's KV, for a head that has none of its own

    def each(self, kind: type[Kind]) -> list[Kind]:
        return [step for step in self.steps if isinstance(step, kind)]

    @property
    def caches(self) -> list[Cache]:
        return list(self.borrowed) or [step.cache for step in self.each(Store)]

    @property
    def inputs(self) -> list[Value]:
        """What a pass starts from."""
        return [*(value for _, value in self.embeddings), *filter(None, [self.hidden_in])]

    @property
    def kv_width(self) -> int:
        """The elements of one token's keys, over all layers. Its values have as many."""
        return sum(cache.heads * cache.head_dim for cache in self.caches)

    @property
    def hidden_width(self) -> int:
        """The elements of hidden state that it keeps for each token, if it is a verifier with a head."""
        return self.hidden_out.width if self.hidden_out and not self.hidden_in else 0

    @property
    def recurrent(self) -> list[DeltaShape]:
        """Of each recurrent layer. They are alike."""
        return [step.shape for step in self.each(DeltaNet)]

    @property
    def cached_after(self) -> int:
        """A pass with no logits may stop after this many steps."""
        if self.every_row:
            return len(self.steps)
        return max(
            (at for at, step in enumerate(self.steps, 1) if isinstance(step, Store | DeltaNet)), default=0
        )

    def giving_hidden_states(self, every_row: bool) -> "Network":
        """The same pass, for a verifier with a head. Its hidden state is what its output layer reads."""
        if not every_row:
            return replace(self, hidden_out=self.output)
        copy = Value(len(self.widths), self.output.width)  # as a Keep writes over the other rows
        steps = [step for step in self.steps if not isinstance(step, Keep)]
        steps += Select(self.output, copy, tuple(range(copy.width))), Keep((copy.buffer,))
        widths = (*self.widths, copy.width)
        return replace(
            self, steps=tuple(steps), output=copy, widths=widths, hidden_out=self.output, every_row=True
        )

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
        for result in filter(None, (self.output, self.hidden_out)):
            last_use.pop(result.buffer, None)
        spent: list[list[int]] = [[] for _ in self.steps]
        for buffer, at in last_use.items():
            spent[at].append(buffer)
        return spent


def with_keep(steps: list[Step], at: int, inputs: list[Value], output: Value) -> tuple[Step, ...]:
    """Puts a Keep before step `at`."""
    written = {value.buffer for step in steps[:at] for value in step.values()} | {v.buffer for v in inputs}
    needed = {value.buffer for step in steps[at:] for value in step.values()} | {output.buffer}
    return (*steps[:at], Keep(tuple(sorted(written & needed))), *steps[at:])
