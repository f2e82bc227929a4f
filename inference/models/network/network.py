"""A model's forward pass as a list of steps. A family writes it, and the torch engine's two paths run it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

from inference.models.network.steps import (
    Cache,
    DeltaNet,
    DeltaShape,
    Experts,
    Keep,
    Matrix,
    Select,
    Step,
    Store,
    Value,
)

StepType = TypeVar("StepType", bound=Step)
_OUTPUT_LAYER = "lm_head"


@dataclass(frozen=True)
class Network:
    """A forward pass, from the embeddings to the input of the output layer.

    The logits are lm_head(output). With a `softcap` c, they are c × tanh(lm_head(output) / c).
    """

    embeddings: tuple[tuple[str, Value], ...]  # each embedding's tensor, and the value that gets its rows
    steps: tuple[Step, ...]
    output: Value
    widths: tuple[int, ...]  # the number of columns in each buffer
    eps: float  # the epsilon of every norm
    softcap: float = 0.0
    norm_offset: float = 0.0  # a norm multiplies by this plus the checkpoint's weight
    fits_float16: bool = True  # whether the activations stay within the range of float16
    unused: tuple[str, ...] = ()  # tensors that a checkpoint may hold, although no step reads them
    # Hidden states go from a verifier to its draft head, and from one step of the head to the next.
    hidden_in: Value | None = None
    hidden_out: Value | None = None
    every_row: bool = False  # whether `hidden_out` has all rows of a pass, or only those with logits
    borrowed: tuple[Cache, ...] = ()  # the verifier's KV, for a head that has none of its own
    layer_starts: tuple[int, ...] = ()  # the index in `steps` of each layer's first step
    # A network may be only some of a model's layers (see slices.py). It then receives activations from the
    # layers before it, or sends them to the layers after it. One that sends them has no output layer.
    first_layer: int = 0
    received: tuple[Value, ...] = ()
    sent: tuple[Value, ...] = ()

    def each(self, kind: type[StepType]) -> list[StepType]:
        """Returns the steps of one type, in order."""
        return [step for step in self.steps if isinstance(step, kind)]

    @property
    def layers(self) -> range:
        """The indices of its layers in the whole model."""
        return range(self.first_layer, self.first_layer + len(self.layer_starts))

    def step_at(self, layer: int) -> int:
        """Returns the index of the step at which the network is cut before this layer.

        The first layer takes the steps before it, and the last layer takes those after it.
        """
        if layer == self.layers.stop:
            return len(self.steps)
        return self.layer_starts[layer - self.first_layer] if layer > self.first_layer else 0

    @property
    def caches(self) -> list[Cache]:
        """The layers of the KV cache that the pass reads."""
        return list(self.borrowed) or [step.cache for step in self.each(Store)]

    @property
    def inputs(self) -> list[Value]:
        """The values that an engine fills before the first step."""
        values = [*(value for _, value in self.embeddings), *self.received]
        return [*values, self.hidden_in] if self.hidden_in else values

    @property
    def has_rare_steps(self) -> bool:
        """Whether it has experts or delta nets, whose CPU kernels are compiled only if they are needed."""
        return any(isinstance(step, Experts | DeltaNet) for step in self.steps)

    @property
    def kv_width(self) -> int:
        """The number of elements in one token's keys, over all layers. Its values have as many."""
        return sum(cache.heads * cache.head_dim for cache in self.caches)

    @property
    def hidden_width(self) -> int:
        """The size of the hidden state that a verifier keeps for its head, per token. It is 0 otherwise."""
        return self.hidden_out.width if self.hidden_out and not self.hidden_in else 0

    @property
    def recurrent(self) -> list[DeltaShape]:
        """The shape of each recurrent layer. All of them are equal."""
        return [step.shape for step in self.each(DeltaNet)]

    @property
    def cached_after(self) -> int:
        """The number of steps after which all caches are written, so that a pass with no logits may stop."""
        if self.every_row or self.sent:
            return len(self.steps)
        writers = (count for count, step in enumerate(self.steps, 1) if isinstance(step, Store | DeltaNet))
        return max(writers, default=0)

    def giving_hidden_states(self, every_row: bool) -> "Network":
        """Returns the same pass for a verifier with a head, which also gives what its output layer reads."""
        if not every_row:
            return replace(self, hidden_out=self.output)
        # The Keep moves to the end. It overwrites the rows that it drops, so it must work on a copy.
        copy = Value(len(self.widths), self.output.width)
        steps = [step for step in self.steps if not isinstance(step, Keep)]
        steps.append(Select(self.output, copy, tuple(range(copy.width))))
        steps.append(Keep((copy.buffer,)))
        widths = (*self.widths, copy.width)
        return replace(
            self, steps=tuple(steps), output=copy, widths=widths, hidden_out=self.output, every_row=True
        )

    def head(self, vocabulary: int) -> Matrix:
        """Returns the output layer."""
        return Matrix((_OUTPUT_LAYER,), (vocabulary,), self.output.width)

    def matrices(self) -> Iterator[Matrix]:
        """Yields every matrix except the output layer."""
        return (matrix for step in self.steps for matrix in step.matrices())

    def all_matrices(self, vocabulary: int) -> list[Matrix]:
        """Returns every matrix, with the output layer last if the network has one."""
        return [*self.matrices()] if self.sent else [*self.matrices(), self.head(vocabulary)]

    def parameters(self, vocabulary: int) -> int:
        """Returns the number of weights in the matrices and the output layer."""
        return sum(matrix.inputs * matrix.outputs for matrix in self.all_matrices(vocabulary))

    def tensors(self, vocabulary: int) -> dict[str, tuple[int, ...]]:
        """Returns the shape of each required tensor, except the output layer and biases. Vectors are flat."""
        shapes: dict[str, tuple[int, ...]] = {name: (vocabulary, row.width) for name, row in self.embeddings}
        for matrix in self.matrices():
            for name, height in zip(matrix.names, matrix.heights, strict=True):
                shapes[f"{name}.weight"] = (height, matrix.inputs)
        return shapes | {vector.name: (vector.size,) for step in self.steps for vector in step.vectors()}

    def spent_buffers(self) -> list[list[int]]:
        """Returns, for each step, the buffers that can be freed after it."""
        last_use = {value.buffer: index for index, step in enumerate(self.steps) for value in step.values()}
        for result in filter(None, (self.output, self.hidden_out, *self.sent)):
            last_use.pop(result.buffer, None)
        spent: list[list[int]] = [[] for _ in self.steps]
        for buffer, index in last_use.items():
            spent[index].append(buffer)
        return spent
