"""Lets a family write its pass as plain code. Each call records a step, and returns what that yields."""

from collections.abc import Iterable, Iterator, Mapping

from inference.models.network import steps
from inference.models.network.network import Network, with_keep
from inference.models.network.steps import Activation, Cache, DeltaShape, Matrix, Rope, Step, Value, Vector

_MODEL = "model."


class Builder:
    """Tensors are named from the model, or within `layers` from the layer."""

    def __init__(self, eps: float, norm_offset: float = 0.0) -> None:
        self._eps, self._norm_offset, self._prefix = eps, norm_offset, _MODEL
        self._steps: list[Step] = []
        self._widths: list[int] = []
        self._embeddings: list[tuple[str, Value]] = []
        self._unused: list[str] = []
        self._hidden_in: Value | None = None

    def _new(self, width: int) -> Value:
        self._widths.append(width)
        return Value(len(self._widths) - 1, width)

    def _count(self, kind: type[Step]) -> int:
        return sum(isinstance(step, kind) for step in self._steps)

    def _matrix(self, source: Value, heights: Mapping[str, int]) -> Matrix:
        return Matrix(tuple(self._prefix + name for name in heights), tuple(heights.values()), source.width)

    def vector(self, name: str, size: int, offset: float = 0.0) -> Vector:
        return Vector(self._prefix + name, size, offset)

    def layers(self, count: int) -> Iterator[int]:
        for layer in range(count):
            self._prefix = f"{_MODEL}layers.{layer}."
            yield layer
        self._prefix = _MODEL

    def allow_unused(self, *names: str) -> None:
        self._unused += (f"{self._prefix}{name}.weight" for name in names)

    def embed(self, name: str, width: int) -> Value:
        self._embeddings.append((f"{self._prefix}{name}.weight", embedded := self._new(width)))
        return embedded

    def hidden_state(self, width: int) -> Value:
        """For a draft head: the one that each row's token was predicted from."""
        self._hidden_in = self._new(width)
        return self._hidden_in

    def fused(self, source: Value, heights: Mapping[str, int]) -> Value:
        """Several projections, side by side."""
        target = self._new(sum(heights.values()))
        self._steps.append(steps.Linear(source, target, self._matrix(source, heights), add=False))
        return target

    def linears(self, source: Value, heights: Mapping[str, int]) -> list[Value]:
        return self.fused(source, heights).split(*heights.values())

    def linear(self, source: Value, name: str, height: int) -> Value:
        return self.fused(source, {name: height})

    def add_linear(self, total: Value, source: Value, name: str) -> None:
        self._steps.append(steps.Linear(source, total, self._matrix(source, {name: total.width}), add=True))

    def norm(self, source: Value, weight: str | Vector | None, size: int = 0) -> Value:
        """Of each run of `size` columns, or else of the whole row. A name is that of a module."""
        size, target = size or source.width, self._new(source.width)
        if isinstance(weight, str):
            weight = self.vector(f"{weight}.weight", size, self._norm_offset)
        self._steps.append(steps.Norm(source, target, size, weight))
        return target

    def gate(self, gate: Value, source: Value, activation: Activation) -> Value:
        self._steps.append(steps.Gate(gate, source, target := self._new(source.width), activation))
        return target

    def add(self, total: Value, source: Value) -> Value:
        """In place."""
        self._steps.append(steps.Add(total, source))
        return total

    def scale(self, value: Value, factor: float | Vector) -> Value:
        """In place."""
        self._steps.append(steps.Scale(value, factor))
        return value

    def select(self, source: Value, columns: Iterable[int]) -> Value:
        chosen = tuple(columns)
        self._steps.append(steps.Select(source, target := self._new(len(chosen)), chosen))
        return target

    def join(self, left: Value, right: Value) -> Value:
        self._steps.append(steps.Join(left, right, target := self._new(left.width + right.width)))
        return target

    def rotate(self, value: Value, head_dim: int, rope: Rope) -> Value:
        """In place."""
        self._steps.append(steps.Rotate(value, head_dim, rope))
        return value

    def store(self, key: Value, value: Value, head_dim: int) -> Cache:
        cache = Cache(self._count(steps.Store), key.width // head_dim, head_dim)
        self._steps.append(steps.Store(key, value, cache))
        return cache

    def attend(self, query: Value, cache: Cache, window: int, scale: float) -> Value:
        self._steps.append(steps.Attend(query, target := self._new(query.width), cache, window, scale))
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
        target, name = self._new(source.width), self._prefix + name
        step = steps.Experts(source, scores, target, name, width, active, activation, renormalise, scales)
        self._steps.append(step)
        return target

    def delta_net(self, source: Value, name: str, shape: DeltaShape) -> Value:
        target, layer = self._new(shape.value_heads * shape.value_dim), self._count(steps.DeltaNet)
        convolution = self.vector(f"{name}.conv1d.weight", shape.channels * shape.taps)
        log_rate, bias = (self.vector(f"{name}.{part}", shape.value_heads) for part in ("A_log", "dt_bias"))
        self._steps.append(steps.DeltaNet(source, target, layer, shape, convolution, log_rate, bias))
        return target

    def finish(
        self,
        output: Value,
        softcap: float | None = None,
        fits_float16: bool = True,
        hidden_out: Value | None = None,
        borrowed: Iterable[Cache] = (),
    ) -> Network:
        """The last two are for a draft head, as in Network."""
        mixing = [
            at for at, step in enumerate(self._steps) if isinstance(step, steps.Attend | steps.DeltaNet)
        ]
        inputs = [value for _, value in self._embeddings]
        return Network(
            embeddings=tuple(self._embeddings),
            steps=with_keep(self._steps, mixing[-1] + 1, inputs, output),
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
        )
