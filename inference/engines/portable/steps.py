"""A plain torch routine for each kind of step. The CUDA path inherits those that it has no kernel for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn import functional as F

from inference.engines.batch import Batch
from inference.engines.hidden_states import slots_of
from inference.engines.portable.attention import PagedAttention
from inference.engines.portable.delta_net import DeltaNets, DeltaWeights
from inference.engines.portable.experts import ExpertWeights, through_experts
from inference.models.network import steps
from inference.models.network.network import Network
from inference.models.network.steps import Activation, Matrix, Rope, Step, Value, Vector
from inference.sampler.torch_sampler import beside

_ACTIVATIONS: dict[Activation, Callable[[Tensor], Tensor]] = {
    Activation.SILU: F.silu,
    Activation.GELU: partial(F.gelu, approximate="tanh"),
    Activation.SIGMOID: torch.sigmoid,
}


@dataclass(frozen=True)
class Placed:
    """A network, with its weights and caches on their device."""

    network: Network
    embeddings: dict[str, Tensor]
    head: Tensor
    matrices: dict[Matrix, tuple[Tensor, ...]]  # weight and bias
    experts: dict[str, ExpertWeights]
    vectors: dict[Vector, Tensor]
    caches: list[Tensor]  # each [2, slot, kv head, dim]
    delta_nets: DeltaNets | None
    hidden_states: Tensor  # [slot, element]

    @cached_property
    def spent_buffers(self) -> list[list[int]]:
        return self.network.spent_buffers()

    @cached_property
    def selections(self) -> dict[Value, Tensor]:
        """The columns of each Select step, as a tensor on the device, by the step's target."""
        return {step.target: beside(self.head, step.columns) for step in self.network.each(steps.Select)}


def soft_capped(logits: Tensor, cap: float) -> Tensor:
    return torch.tanh(logits / cap) * cap if cap else logits


class Activations:
    """The activations of one pass, and the steps that need no KV cache.

    `self[value]` reads or writes one of the network's values.
    """

    def __init__(
        self,
        placed: Placed,
        tokens: Tensor,
        hidden_slots: Tensor | None,
        received: Tensor | None,
        batch: Batch | None,
    ) -> None:
        """Fills the network's inputs. A draft head reads `hidden_slots`, and a later part has `received`."""
        self._placed = placed
        self._batch = batch
        network = placed.network
        self._buffers = {value.buffer: placed.embeddings[name][tokens] for name, value in network.embeddings}
        if network.received:
            assert received is not None
            parts = received.split([value.width for value in network.received], 1)
            self._buffers |= {value.buffer: part for value, part in zip(network.received, parts, strict=True)}
        if network.hidden_in:
            self[network.hidden_in] = placed.hidden_states[hidden_slots]

    def __getitem__(self, value: Value) -> Tensor:
        return self._buffers[value.buffer][:, value.start : value.start + value.width]

    def __setitem__(self, value: Value, tensor: Tensor) -> None:
        self._buffers[value.buffer] = tensor

    def run(self) -> None:
        """Runs all the steps, and frees each buffer after its last use."""
        for step, spent in zip(self._placed.network.steps, self._placed.spent_buffers, strict=True):
            self._run(step)
            for buffer in spent:
                del self._buffers[buffer]

    def _run(self, step: Step) -> None:
        placed = self._placed
        match step:
            case steps.Linear(source, target, matrix, add=True):
                self[target].add_(self._linear(self[source], matrix))
            case steps.Linear(source, target, matrix):
                self[target] = self._linear(self[source], matrix)
            case steps.Norm():
                self[step.target] = self._norm(step)
            case steps.Gate(gate, source, target, activation):
                self[target] = _ACTIVATIONS[activation](self[gate]) * self[source]
            case steps.Add(value, source):
                self[value].add_(self[source])
            case steps.Scale(value, factor):
                self[value].mul_(placed.vectors[factor] if isinstance(factor, Vector) else factor)
            case steps.Select(source, target):
                self[target] = self[source].index_select(1, placed.selections[target])
            case steps.Join(left, right, target):
                self[target] = torch.cat([self[left], self[right]], 1)
            case steps.Experts():
                self[step.target] = self._experts(step)
            case steps.DeltaNet(source, target):
                assert placed.delta_nets and self._batch
                weights = DeltaWeights(*(placed.vectors[vector] for vector in step.vectors()))
                self[target] = placed.delta_nets(step, weights, self[source], self._batch)
            case _:
                raise NotImplementedError(type(step).__name__)

    def _linear(self, x: Tensor, matrix: Matrix) -> Tensor:
        return F.linear(x, *self._placed.matrices[matrix])

    def _norm(self, step: steps.Norm) -> Tensor:
        x = self[step.source]
        normed = F.rms_norm(
            x.unflatten(1, (-1, step.size)).float(), (step.size,), eps=self._placed.network.eps
        )
        if step.weight:
            weight = self._placed.vectors[step.weight]
            normed = normed.to(weight.dtype) * weight
        return normed.to(x.dtype).flatten(1)

    def _experts(self, step: steps.Experts) -> Tensor:
        x = self[step.source]
        weights, chosen = self[step.scores].float().softmax(-1).topk(step.active)
        if step.renormalise:
            weights = weights / weights.sum(-1, keepdim=True)
        if step.scales:
            weights = weights * self._placed.vectors[step.scales][chosen]
        return (self._through_experts(step, x, chosen) * weights[..., None].to(x.dtype)).sum(1)

    def _through_experts(self, step: steps.Experts, x: Tensor, chosen: Tensor) -> Tensor:
        """Returns each row's output from each of its chosen experts, as [row, choice, element]."""
        return through_experts(x, chosen, self._placed.experts[step.name], _ACTIVATIONS[step.activation])


class ForwardPass(Activations):
    """A whole pass of the portable path."""

    def __init__(self, placed: Placed, batch: Batch) -> None:
        network = placed.network
        on_device = partial(beside, placed.head)
        tokens, places, self._slots, self._logits_indices = map(on_device, batch.rows)
        self._hidden_slots = slots_of(network, batch)
        super().__init__(
            placed,
            tokens if batch.device_tokens is None else batch.device_tokens,
            on_device(self._hidden_slots.read) if network.hidden_in else None,
            on_device(batch.received, placed.head.dtype) if network.received else None,
            batch,
        )
        self._rotations: dict[Rope, list[Tensor]] = {
            rope: [
                on_device(part, placed.head.dtype)[:, None] for part in rope.rotation(batch.rows.places[0])
            ]
            for rope in {step.rope for step in network.each(steps.Rotate)}
        }
        attends = network.each(steps.Attend)
        self._attention = {
            group: PagedAttention(
                batch, places[0], [step for step in attends if step.group == group], placed.head.itemsize
            )
            for group in {step.group for step in attends}
        }

    def logits(self) -> Tensor:
        """Runs all the steps, and returns the logits on the device, or the activations for the next part."""
        self.run()
        placed = self._placed
        network = placed.network
        if network.sent:
            return torch.cat([self[value] for value in network.sent], 1)
        if network.hidden_out:
            placed.hidden_states[beside(placed.head, self._hidden_slots.written)] = self[network.hidden_out]
        return soft_capped(F.linear(self[network.output], placed.head), network.softcap)

    def _run(self, step: Step) -> None:
        caches = self._placed.caches
        match step:
            case steps.Rotate():
                self._rotate(step)
            case steps.Store(key, value, cache):
                for stored, new in zip(caches[cache.index], (key, value), strict=True):
                    stored[self._slots] = self[new].unflatten(1, (-1, cache.head_dim))
            case steps.Attend(query, target, cache, window, scale):
                queries = self[query].unflatten(1, (-1, cache.head_dim))
                attention = self._attention[step.group]
                self[target] = attention(queries, caches[cache.index], window, scale).flatten(1)
            case steps.Keep(buffers):
                self._buffers |= {buffer: self._buffers[buffer][self._logits_indices] for buffer in buffers}
            case _:
                super()._run(step)

    def _rotate(self, step: steps.Rotate) -> None:
        cos, sin = self._rotations[step.rope]
        rotary = self[step.value].unflatten(1, (-1, step.head_dim))[..., : 2 * cos.shape[-1]]
        a, b = rotary.chunk(2, -1)
        rotary.copy_(torch.cat([a * cos - b * sin, b * cos + a * sin], -1))
