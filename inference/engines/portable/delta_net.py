"""The gated delta net in plain torch, in the chunkwise form: a run of tokens at a time.

Let γ_t be the product of the decays up to token t, and δ_t = β_t (v_t − α_t S_{t−1}ᵀ k_t). Unrolled,

    S_t = γ_t S_0 + Σ_{j ≤ t} (γ_t / γ_j) k_j δ_jᵀ.

Substitute that into δ_t, with D_tj = γ_t / γ_j for j ≤ t and 0 otherwise. The δ of a run are then the
solution of one triangular system:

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

_RUN_LENGTH = 64  # in tokens. The triangular system's cost grows with the square of this


class DeltaWeights(NamedTuple):
    convolution: Tensor
    log_rate: Tensor
    bias: Tensor


class _Terms(NamedTuple):
    """The inputs of the recurrence. Each field is [value head, token, ...]."""

    q: Tensor
    k: Tensor
    v: Tensor
    beta: Tensor
    log_decay: Tensor


def _terms(shape: DeltaShape, weights: DeltaWeights, inputs: Tensor) -> _Terms:
    """Computes the terms from a layer's inputs, whose first taps − 1 rows only feed the convolution."""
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
    """Returns a run's outputs, and the state after it."""
    log_gamma = run.log_decay.cumsum(1)
    gamma = log_gamma.exp()
    # This is D. It is masked before exp too, which could overflow above the diagonal.
    decays = (log_gamma - log_gamma.mT).tril().exp().tril()
    system = run.beta * decays * (run.k @ run.k.mT)
    right = run.beta * (run.v - gamma * (run.k @ state))
    delta = torch.linalg.solve_triangular(system, right, upper=False, unitriangular=True)
    outputs = gamma * (run.q @ state) + (decays * (run.q @ run.k.mT)) @ delta
    return outputs, gamma[:, -1:] * state + (decays[:, -1:].mT * run.k).mT @ delta


class DeltaNets:
    """Runs all the recurrent layers, and holds their slots in float32."""

    def __init__(self, layers: Sequence[DeltaShape], slots: int, device: torch.device) -> None:
        shape = layers[0]
        state = (shape.value_heads, shape.key_dim, shape.value_dim)
        self._states = torch.empty((slots, len(layers), *state), device=device)
        self._tapes = torch.empty((slots, len(layers), tape_rows(shape.taps), shape.inputs), device=device)

    def copy_slot(self, source: int, target: int) -> None:
        self._states[target] = self._states[source]
        self._tapes[target] = self._tapes[source]

    def _lines(self, first: int, end: int) -> Tensor:
        """Returns the lines of a tape that hold the positions from `first` up to `end`."""
        return torch.arange(first, end, device=self._tapes.device) % self._tapes.shape[2]

    def _continue(
        self, step: DeltaNet, weights: DeltaWeights, new_inputs: Tensor, start: int, recurrence: Recurrence
    ) -> Tensor:
        """Replays one sequence's tape, and returns the outputs of its new tokens. Writes its states and
        tapes.
        """
        states = self._states[:, step.layer]
        tapes = self._tapes[:, step.layer]
        lookback = step.shape.taps - 1
        first, end = recurrence.held - lookback, start + len(new_inputs)  # the positions of `inputs`
        inputs = torch.cat([tapes[recurrence.slot, self._lines(first, start)], new_inputs])
        inputs[: max(-first, 0)] = 0
        terms = _terms(step.shape, weights, inputs)
        outputs = []

        saves = [*recurrence.saves, Save(recurrence.settled, recurrence.slot)]
        state = states[recurrence.slot].clone() if recurrence.held else torch.zeros_like(states[0])
        stops = {*range(recurrence.held, end, _RUN_LENGTH), *(save.position for save in saves), end}
        for begin, stop in pairwise(sorted(stops)):
            run = _Terms(*(term[:, begin - recurrence.held : stop - recurrence.held] for term in terms))
            run_outputs, state = _advance(state, run)
            outputs.append(run_outputs)
            for save in saves:
                if save.position == stop:
                    states[save.slot] = state
        for position, slot in saves:
            until = end if slot == recurrence.slot else position
            tapes[slot, self._lines(position - lookback, until)] = inputs[
                position - lookback - first : until - first
            ]
        return torch.cat(outputs, 1)[:, start - recurrence.held :].transpose(0, 1).flatten(1)

    def __call__(self, step: DeltaNet, weights: DeltaWeights, source: Tensor, batch: Batch) -> Tensor:
        by_chunk = source.float().split(batch.steps["count"].tolist())
        outputs = [
            self._continue(step, weights, rows, start, recurrence)
            for rows, start, recurrence in zip(
                by_chunk, batch.steps["start"].tolist(), batch.recurrences, strict=True
            )
        ]
        return torch.cat(outputs).to(source.dtype)
