"""Cuts a network between its layers, so that several machines can each run a range of them.

A *cut* is named by the layer that follows it. Only activations cross a cut, and never KV.
"""

from collections.abc import Iterable
from dataclasses import replace

from inference.models.network.network import Network
from inference.models.network.steps import Attend, DeltaNet, Step, Store, Value


def _buffers(steps: Iterable[Step]) -> set[int]:
    return {value.buffer for step in steps for value in step.values()}


def _count_before(network: Network, layer: int, kind: type[Step]) -> int:
    return sum(isinstance(step, kind) for step in network.steps[: network.step_at(layer)])


def cuts(network: Network, head: Network | None = None) -> list[int]:
    """Returns the layers before which the network can be cut: those from which on no earlier KV is read.

    A draft `head` that borrows KV counts as a further reader after the last layer.
    """
    head_steps = head.steps if head and head.borrowed else ()
    allowed = []
    for layer in network.layers[1:]:
        later_steps = (*network.steps[network.step_at(layer) :], *head_steps)
        caches_before = _count_before(network, layer, Store)
        if all(step.cache.index >= caches_before for step in later_steps if isinstance(step, Attend)):
            allowed.append(layer)
    return allowed


def crossing(network: Network, cut: int) -> tuple[Value, ...]:
    """Returns the buffers that cross a cut. In most families that is the residual stream alone."""
    index = network.step_at(cut)
    written = _buffers(network.steps[:index]) | {value.buffer for value in network.inputs}
    needed = _buffers(network.steps[index:]) | {value.buffer for value in network.sent}
    return tuple(Value(buffer, network.widths[buffer]) for buffer in sorted(written & needed))


def cache_inputs(step: Step) -> tuple[Value, ...]:
    """Returns the values from which a step writes KV or a recurrent state. Other steps have none."""
    if isinstance(step, Store):
        return step.key, step.value
    return (step.source,) if isinstance(step, DeltaNet) else ()


def total_width(values: Iterable[Value]) -> int:
    return sum(value.width for value in values)


def _renumbered(step: Step, dropped_caches: int, dropped_states: int) -> Step:
    """Returns the step as it is once that many earlier layers of KV and of recurrent state are gone."""
    if isinstance(step, Store | Attend):
        return replace(step, cache=replace(step.cache, index=step.cache.index - dropped_caches))
    if isinstance(step, DeltaNet):
        return replace(step, layer=step.layer - dropped_states)
    return step


def sliced(network: Network, layers: range) -> Network:
    """Returns the network of a range of layers, both of whose ends must be cuts or ends of the model."""
    start, stop = network.step_at(layers.start), network.step_at(layers.stop)
    dropped = _count_before(network, layers.start, Store), _count_before(network, layers.start, DeltaNet)
    part = replace(
        network,
        steps=tuple(_renumbered(step, *dropped) for step in network.steps[start:stop]),
        layer_starts=tuple(network.step_at(layer) - start for layer in layers),
        first_layer=layers.start,
    )
    if layers.start != network.layers.start:
        part = replace(part, embeddings=(), received=crossing(network, layers.start))
    if layers.stop != network.layers.stop:
        sent = crossing(network, layers.stop)
        part = replace(part, sent=sent, output=sent[0], hidden_out=None, every_row=False)
    return part


def beside_last_part(head: Network, part: Network) -> Network:
    """Returns a draft head that finds the KV which it borrows in the last part of its verifier."""
    if not head.borrowed:
        return head
    dropped_caches = len(head.borrowed) - len(part.caches)
    steps = tuple(_renumbered(step, dropped_caches, 0) for step in head.steps)
    return replace(head, steps=steps, borrowed=tuple(part.caches))
