"""The gated delta net in plain torch, a run of tokens at a time.

Let γ_t be the product of the decays up to token t, and δ_t = β_t (v_t − α_t S_{t−1}ᵀ k_t). Unrolled,

    S_t = γ_t S_0 + Σ_{j ≤ t} (γ_t / γ_j) k_j δ_jᵀ.

Put that into δ_t, with D_tj = γ_t / γ_j for j ≤ t and 0 beyond. A run's δ then solve one triangular system:

    (I + strictly lower(β D ∘ K Kᵀ)) Δ = β (V − γ K S_0),   and the outputs are γ Q S_0 + (D ∘ Q Kᵀ) Δ.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from inference.engines.batch import Batch
from inference.engines.recurrence import Recurrence, Save, tape_rows
from inference.models.network.steps import UNIT_LENGTH_EPS, DeltaNet, DeltaShape

_RUN = 64  # tokens; the system's cost grows with its square


class DeltaWeights(NamedTuple):
    convolution: Tensor
    log_rate: Tensor
    bias: Tensor


class _Terms(NamedTuple):
    """Each is [value head, token, ...]."""

    q: Tensor
    k: Tensor
    v: Tensor
    beta: Tensor
    log_decay: Tensor


def _terms(shape: DeltaShape, weights: DeltaWeights, inputs: Tensor) -> _Terms:
    """The first taps − 1 rows of `inputs` only feed the convolution."""
    windows = inputs[:, : shape.channels].unfold(0, shape.taps, 1)  # [token, channel, tap]
    mixed = F.silu((windows * weights.convolution.view(-1, shape.taps)).sum(-1))
    keys = shape.key_heads * shape.key_dim
    q, k, v = mixed.split([keys, keys, shape.channels - 2 * keys], 1)
    b, a = inputs[shape.taps - 1 :, shape.channels :, None].chunk(2, 1)

    def unit(x: Tensor) -> Tensor:
        x = x.unflatten(1, (shape.key_heads, -1)).repeat_interleave(shape.value_heads // shape.key_heads, 1)
        return x * torch.rsqrt(x.square().sum(-1, keepdim=True) + UNIT_LENGTH_EPS)

    log_decay = -weights.log_rate.exp()[:, None] * F.softplus(a + weights.bias[:, None])
    terms = (
        unit(q) * shape.key_dim**-0.5,
        unit(k),
        v.unflatten(1, (shape.value_heads, -1)),
        b.sigmoid(),
        log_decay,
    )
    return _Terms(*(term.transpose(0, 1) for term in terms))


def _advance(state: Tensor, run: _Terms) -> tuple[Tensor, Tensor]:
    """The run's outputs, and the state after it."""
    log_gamma = run.log_decay.cumsum(1)
    gamma = log_gamma.exp()
    decays = (log_gamma - log_gamma.mT).tril().exp().tril()  # D. Above the diagonal, exp could overflow
    system = run.beta * decays * (run.k @ run.k.mT)
    right = run.beta * (run.v - gamma * (run.k @ state))
    delta = torch.linalg.solve_triangular(system, right, upper=False, unitriangular=True)
    outputs = gamma * (run.q @ state) + (decays * (run.q @ run.k.mT)) @ delta
    return outputs, gamma[:, -1:] * state + (decays[:, -1:].mT * run.k).mT @ delta


class DeltaNets:
    """The slots of all recurrent layers, in float32."""

    def __init__(self, layers: Sequence[DeltaShape], slots: int, device: torch.device) -> None:
        shape = layers[0]
        state = (shape.value_heads, shape.key_dim, shape.value_dim)
        self._states = torch.empty((slots, len(layers), *state), device=device)
        self._tapes = torch.empty((slots, len(layers), tape_rows(shape.taps), shape.inputs), device=device)

    def copy_slot(self, source: int, target: int) -> None:
        self._states[target], self._tapes[target] = self._states[source], self._tapes[source]

    def _lines(self, first: int, end: int) -> Tensor:
        """Where these positions lie on a tape."""
        return torch.arange(first, end, device=self._tapes.device) % self._tapes.shape[2]

    def _continue(
        self, step: DeltaNet, weights: DeltaWeights, fresh: Tensor, start: int, use: Recurrence
    ) -> Tensor:
        """One sequence's outputs."""
        states, tapes, lead = self._states[:, step.layer], self._tapes[:, step.layer], step.shape.taps - 1
        first, end = use.held - lead, start + len(fresh)  # the positions of `inputs`
        inputs = torch.cat([tapes[use.slot, self._lines(first, start)], fresh])
        inputs[: max(-first, 0)] = 0
        terms, outputs = _terms(step.shape, weights, inputs), []

        saves = [*use.saves, Save(use.settled, use.slot)]
        state = states[use.slot].clone() if use.held else torch.zeros_like(states[0])
        stops = {*range(use.held, end, _RUN), *(save.position for save in saves), end}
        for begin, stop in pairwise(sorted(stops)):
            run = _Terms(*(term[:, begin - use.held : stop - use.held] for term in terms))
            found, state = _advance(state, run)
            outputs.append(found)
            for save in saves:
                if save.position == stop:
                    states[save.slot] = state
        for position, slot in saves:
            until = end if slot == use.slot else position
            tapes[slot, self._lines(position - lead, until)] = inputs[position - lead - first : until - first]
        return torch.cat(outputs, 1)[:, start - use.held :].transpose(0, 1).flatten(1)

    def __call__(self, step: DeltaNet, weights: DeltaWeights, source: Tensor, batch: Batch) -> Tensor:
        by_chunk = source.float().split(batch.steps["count"].tolist())
        outputs = [
            self._continue(step, weights, rows, start, use)
            for rows, start, use in zip(
                by_chunk, batch.steps["start"].tolist(), batch.recurrences, strict=True
            )
        ]
        return torch.cat(outputs).to(source.dtype)
