"""Lets a family write its forward pass as plain code. Each call records a step and returns its result."""

from collections.abc import Iterable, Iterator, Mapping

from inference.models.network import steps
from inference.models.network.network import Network
from inference.models.network.steps import Activation, Cache, DeltaShape, Matrix, Rope, Step, Value, Vector

_MODEL = "model."


class Builder:
    """Records the steps of one forward pass. `steps.py` says what each step computes.

    Tensor names are relative to "model.", or to "model.layers.N." inside a loop over `layers`.
    """

    def __init__(self, eps: float, norm_offset: float = 0.0) -> None:
        """`norm_offset` is added to the weights of every norm that is given by its module's name."""
        self._eps = eps
        self._norm_offset = norm_offset
        self._prefix = _MODEL
        self._steps: list[Step] = []
        self._layer_starts: list[int] = []
        self._widths: list[int] = []
        self._embeddings: list[tuple[str, Value]] = []
        self._unused: list[str] = []
        self._hidden_in: Value | None = None

    def _new_buffer(self, width: int) -> Value:
        self._widths.append(width)
        return Value(len(self._widths) - 1, width)

    def _count(self, kind: type[Step]) -> int:
        return sum(isinstance(step, kind) for step in self._steps)

    def _matrix(self, source: Value, heights: Mapping[str, int]) -> Matrix:
        return Matrix(tuple(self._prefix + name for name in heights), tuple(heights.values()), source.width)

    def vector(self, name: str, size: int, offset: float = 0.0) -> Vector:
        """Refers to a small tensor by its whole name, for a step that takes one."""
        return Vector(self._prefix + name, size, offset)

    def layers(self, count: int) -> Iterator[int]:
        """Yields each layer's index. Until the next one, tensor names are relative to that layer."""
        for layer in range(count):
            self._prefix = f"{_MODEL}layers.{layer}."
            self._layer_starts.append(len(self._steps))
            yield layer
        self._prefix = _MODEL

    def allow_unused(self, *names: str) -> None:
        """Lets a checkpoint hold the weights of these modules, although no step reads them."""
        self._unused += (f"{self._prefix}{name}.weight" for name in names)

    def embed(self, name: str, width: int) -> Value:
        """Returns each token's row of the embedding `name`."""
        embedded = self._new_buffer(width)
        self._embeddings.append((f"{self._prefix}{name}.weight", embedded))
        return embedded

    def hidden_state(self, width: int) -> Value:
        """Returns a draft head's second input: the hidden state from which each token was predicted."""
        self._hidden_in = self._new_buffer(width)
        return self._hidden_in

    def fused(self, source: Value, heights: Mapping[str, int]) -> Value:
        """Runs several projections as one, and returns their outputs side by side.

        `heights` maps each projection's name to its number of outputs.
        """
        target = self._new_buffer(sum(heights.values()))
        self._steps.append(steps.Linear(source, target, self._matrix(source, heights), add=False))
        return target

    def linears(self, source: Value, heights: Mapping[str, int]) -> list[Value]:
        """Runs several projections as one, and returns their outputs separately."""
        return self.fused(source, heights).split(*heights.values())

    def linear(self, source: Value, name: str, height: int) -> Value:
        return self.fused(source, {name: height})

    def add_linear(self, total: Value, source: Value, name: str) -> None:
        """Adds a projection of `source` to `total`, in place."""
        self._steps.append(steps.Linear(source, total, self._matrix(source, {name: total.width}), add=True))

    def norm(self, source: Value, weight: str | Vector | None, size: int = 0) -> Value:
        """Returns the RMS norm of the whole row, or of each group of `size` columns if that is given.

        `weight` is a module's name, a vector, or None for a norm without weights.
        """
        size = size or source.width
        target = self._new_buffer(source.width)
        if isinstance(weight, str):
            weight = self.vector(f"{weight}.weight", size, self._norm_offset)
        self._steps.append(steps.Norm(source, target, size, weight))
        return target

    def gate(self, gate: Value, source: Value, activation: Activation) -> Value:
        """Returns activation(gate) × source."""
        target = self._new_buffer(source.width)
        self._steps.append(steps.Gate(gate, source, target, activation))
        return target

    def add(self, total: Value, source: Value) -> Value:
        """Adds `source` to `total` in place, and returns `total`."""
        self._steps.append(steps.Add(total, source))
        return total

    def scale(self, value: Value, factor: float | Vector) -> Value:
        """Multiplies `value` in place, and returns it."""
        self._steps.append(steps.Scale(value, factor))
        return value

    def select(self, source: Value, columns: Iterable[int]) -> Value:
        """Returns the given columns of `source`, in the given order. A column may be repeated."""
        columns = tuple(columns)
        target = self._new_buffer(len(columns))
        self._steps.append(steps.Select(source, target, columns))
        return target

    def join(self, left: Value, right: Value) -> Value:
        """Returns the columns of `left` followed by those of `right`."""
        target = self._new_buffer(left.width + right.width)
        self._steps.append(steps.Join(left, right, target))
        return target

    def rotate(self, value: Value, head_dim: int, rope: Rope) -> Value:
        """Applies RoPE to each head of `value` in place, and returns `value`."""
        self._steps.append(steps.Rotate(value, head_dim, rope))
        return value

    def store(self, key: Value, value: Value, head_dim: int) -> Cache:
        """Writes keys and values to a new layer of the KV cache, and returns that layer."""
        cache = Cache(self._count(steps.Store), key.width // head_dim, head_dim)
        self._steps.append(steps.Store(key, value, cache))
        return cache

    def attend(self, query: Value, cache: Cache, window: int, scale: float) -> Value:
        target = self._new_buffer(query.width)
        self._steps.append(steps.Attend(query, target, cache, window, scale))
        return target

    def experts(
        self,
        source: Value,
        scores: Value,
        name: str,
        *,
        width: int,
        active: int,
        activation: Activation,
        renormalise: bool = True,
        scales: Vector | None = None,
    ) -> Value:
        """Returns the output of a mixture of experts. `scores` are the router's logits."""
        target = self._new_buffer(source.width)
        name = self._prefix + name
        step = steps.Experts(source, scores, target, name, width, active, activation, renormalise, scales)
        self._steps.append(step)
        return target

    def delta_net(self, source: Value, name: str, shape: DeltaShape) -> Value:
        target = self._new_buffer(shape.value_heads * shape.value_dim)
        layer = self._count(steps.DeltaNet)
        convolution = self.vector(f"{name}.conv1d.weight", shape.channels * shape.taps)
        log_rate = self.vector(f"{name}.A_log", shape.value_heads)
        bias = self.vector(f"{name}.dt_bias", shape.value_heads)
        self._steps.append(steps.DeltaNet(source, target, layer, shape, convolution, log_rate, bias))
        return target

    def _steps_with_keep(self, output: Value) -> tuple[Step, ...]:
        """Returns the steps, with a Keep after the last step in which one token reads another."""
        last_mixing = max(
            index for index, step in enumerate(self._steps) if isinstance(step, steps.Attend | steps.DeltaNet)
        )
        before, after = self._steps[: last_mixing + 1], self._steps[last_mixing + 1 :]
        written = {value.buffer for _, value in self._embeddings}
        written |= {value.buffer for step in before for value in step.values()}
        needed = {value.buffer for step in after for value in step.values()} | {output.buffer}
        return (*before, steps.Keep(tuple(sorted(written & needed))), *after)

    def finish(
        self,
        output: Value,
        softcap: float | None = None,
        fits_float16: bool = True,
        hidden_out: Value | None = None,
        borrowed: Iterable[Cache] = (),
    ) -> Network:
        """Returns the network whose output layer reads `output`. `Network` explains the other arguments."""
        return Network(
            embeddings=tuple(self._embeddings),
            steps=self._steps_with_keep(output),
            output=output,
            widths=tuple(self._widths),
            eps=self._eps,
            softcap=softcap or 0.0,
            norm_offset=self._norm_offset,
            fits_float16=fits_float16,
            unused=tuple(self._unused),
            hidden_in=self._hidden_in,
            hidden_out=hidden_out,
            borrowed=tuple(borrowed),
            layer_starts=tuple(self._layer_starts),
        )
