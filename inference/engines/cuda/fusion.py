"""Merges neighbouring steps of a network into those that one kernel, or one group of kernels, runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from inference.models.network.network import Network
from inference.models.network.steps import (
    Activation,
    Attend,
    Gate,
    Keep,
    Linear,
    Matrix,
    Norm,
    Rope,
    Rotate,
    Step,
    Store,
    Value,
)


@dataclass(frozen=True)
class GatedLinear(Step):
    """target = activation(the first half of matrix × source) × the second half."""

    source: Value
    target: Value
    matrix: Matrix
    activation: Activation


@dataclass(frozen=True)
class Heads:
    """Queries, keys or values, before their norm and their rotation."""

    source: Value
    norm: Norm | None
    rope: Rope | None


@dataclass(frozen=True)
class Attention(Step):
    """An Attend, with the norms and rotations of its inputs, and the Store of its layer if there is one."""

    attend: Attend
    queries: Heads
    new_kv: tuple[Heads, Heads] | None

    def values(self) -> Iterator[Value]:
        yield self.attend.target
        yield from (heads.source for heads in (self.queries, *(self.new_kv or ())))


def _take_heads(steps: list[Step], value: Value, head_dim: int) -> Heads:
    """Removes from `steps` the rotation and the norm of each head that gave this value."""
    rotate = next((step for step in steps if isinstance(step, Rotate) and step.value == value), None)
    norms = (step for step in steps if isinstance(step, Norm) and step.size == head_dim)
    norm = next((step for step in norms if step.target == value), None)
    steps[:] = [step for step in steps if step is not rotate and step is not norm]
    return Heads(norm.source if norm else value, norm, rotate.rope if rotate else None)


def _take_attention(steps: list[Step], attend: Attend) -> Attention:
    """Removes from `steps` those that prepare this Attend's inputs."""
    head_dim = attend.cache.head_dim
    queries = _take_heads(steps, attend.query, head_dim)
    store = next((step for step in steps if isinstance(step, Store) and step.cache == attend.cache), None)
    if not store:
        return Attention(attend, queries, None)
    steps.remove(store)
    keys, values = (_take_heads(steps, value, head_dim) for value in (store.key, store.value))
    assert keys.rope == queries.rope and not values.rope, "the kernel has one rotation, and none for values"
    return Attention(attend, queries, (keys, values))


def _gives_both_inputs(linear: Step, gate: Gate) -> bool:
    """Returns whether a step is a projection whose two halves are the inputs of this Gate."""
    width = gate.target.width
    return (
        isinstance(linear, Linear)
        and not linear.add
        and linear.target.width == 2 * width
        and linear.target.split(width, width) == [gate.gate, gate.source]
    )


def fused(network: Network) -> Network:
    """Returns the network with GatedLinear and Attention steps.

    It has no Keep, because the number of rows in a graph can't change. So its outputs have all the rows.
    """
    steps: list[Step] = []
    for step in network.steps:
        if isinstance(step, Gate) and _gives_both_inputs(steps[-1], step):
            linear = steps.pop()
            assert isinstance(linear, Linear)
            steps.append(GatedLinear(linear.source, step.target, linear.matrix, step.activation))
        elif isinstance(step, Attend):
            steps.append(_take_attention(steps, step))
        elif not isinstance(step, Keep):
            steps.append(step)
    return replace(network, steps=tuple(steps))
