"""The gated delta net, computed token by token. A work item is one value head of one sequence.

With u = α Sᵀk and δ = β (v − u), a token makes the state S' = α S + k δᵀ. Its output follows from the old S:

    S'ᵀq = α Sᵀq + (k · q) δ.

Replayed tokens and new ones go through the same loop, so a state is the same bits however they were batched.
"""

from typing import Any, NamedTuple

import numpy as np

from inference.engines.cpu.elementwise import sigmoid
from inference.engines.cpu.forward.sweep import sweep
from inference.engines.cpu.projections import aligned_empty
from inference.engines.cpu.thread_pool import Worker, begin_step, claim_next
from inference.engines.cpu.tile import PANEL
from inference.kernels.compiling import Array, f32, kernel
from inference.kernels.primitives import LEAST_EXPONENT, borrowed, exp, fma, log1p
from inference.kernels.sums import dot
from inference.models.network.steps import UNIT_LENGTH_EPS


class DeltaNet(NamedTuple):
    """The arguments of one recurrent layer."""

    inputs: Array  # [row, (q, k, v, b, a)]
    out: Array
    states: Array  # [slot, layer, value head, panel, key_dim, PANEL]
    tapes: Array  # [slot, layer, line, (q, k, v, b, a)]
    runs: Array
    saves: Array
    # Each value head's log(rate), then each one's bias, and then the convolution as [tap, channel].
    weights: Array
    layer: int
    key_heads: int
    value_dim: int
    taps: int


class _Scratch(NamedTuple):
    """One thread's scratch arrays for one head. A channel is an element of that head's q, k or v."""

    state: Array  # [panel, key_dim, PANEL], without the last token's update, which the next sweep applies
    last_k: Array
    last_delta: Array
    taps: Array  # [tap, channel]
    window: Array  # [position mod taps, channel]: the convolution's inputs
    qkv: Array
    recalled: Array  # [(Sᵀq, Sᵀk), panel × PANEL]


@kernel
def _copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def _flat(array: Array) -> Array:
    return array.reshape(array.size)


@kernel
def _input_at(work: DeltaNet, run: Any, position: int) -> Array:
    """Returns the layer's input at a position: from this pass if the token is new, or else from the tape."""
    _, _, lines, width = work.tapes.shape
    if position >= run.start:
        return work.inputs[run.row + position - run.start, :width]
    return work.tapes[run.slot, work.layer, position % lines, :width]


@kernel
def _gather_head(channels: Array, starts: tuple[int, int, int], key_dim: int, out: Array) -> None:
    """Copies one head's q, k and v from the channels of all heads."""
    _copy(channels[starts[0] :], out[:key_dim])
    _copy(channels[starts[1] :], out[key_dim : 2 * key_dim])
    _copy(channels[starts[2] :], out[2 * key_dim :])


@kernel
def _convolve(taps: Array, window: Array, position: int, out: Array) -> None:
    """Computes the causal convolution at a position, followed by SiLU."""
    for i in range(len(out)):
        out[i] = 0
    for tap in range(len(taps)):
        weights = taps[tap]
        x = window[(position + 1 + tap) % len(taps)]
        for i in range(len(out)):
            out[i] = fma(weights[i], x[i], out[i])
    for i in range(len(out)):
        out[i] *= sigmoid(out[i])


@kernel
def _scale_to_length(x: Array, length: float) -> None:
    scale = f32(length / np.sqrt(dot(x, x) + UNIT_LENGTH_EPS))
    for i in range(len(x)):
        x[i] *= scale


@kernel
def _sweep_all(state: Array, decay: Any, k: Array, delta: Array, qk: Array, recalled: Array) -> None:
    for panel in range(len(state)):
        column = panel * PANEL
        sweep(state[panel], len(k), decay, k, delta[column:], qk, recalled[0, column:], recalled.shape[1])


@kernel
def _channel_starts(work: DeltaNet, head: int, key_dim: int) -> tuple[int, int, int]:
    """Returns the first channel of a value head's q, k and v. Neighbouring value heads share a key head."""
    keys = work.key_heads * key_dim
    key = head // (work.states.shape[2] // work.key_heads) * key_dim
    return key, keys + key, 2 * keys + head * work.value_dim


@kernel
def _channels(work: DeltaNet, key_dim: int) -> int:
    """Returns the number of the convolution's channels, which are the q, k and v of all heads."""
    return int(2 * work.key_heads * key_dim + work.states.shape[2] * work.value_dim)


@kernel
def _resume(work: DeltaNet, run: Any, head: int, scratch: _Scratch) -> None:
    """Loads the scratch with the head's convolution, and with its state after `run.held` tokens."""
    heads = work.states.shape[2]
    key_dim = len(scratch.last_k)
    starts = _channel_starts(work, head, key_dim)
    channels = _channels(work, key_dim)
    for tap in range(work.taps):
        _gather_head(work.weights[2 * heads + tap * channels :], starts, key_dim, scratch.taps[tap])
    scratch.window[:] = 0
    for position in range(max(run.held + 1 - work.taps, 0), run.held):
        _gather_head(_input_at(work, run, position), starts, key_dim, scratch.window[position % work.taps])
    if run.held:
        _copy(_flat(work.states[run.slot, work.layer, head]), _flat(scratch.state))
    else:
        _flat(scratch.state)[:] = 0


@kernel
def _gates(work: DeltaNet, b_and_a: Array, head: int) -> tuple[Any, Any]:
    """Returns a token's α = exp(−rate × softplus(a + bias)) and its β = sigmoid(b)."""
    heads = work.states.shape[2]
    rate = exp(work.weights[head])
    a = b_and_a[heads + head] + work.weights[heads + head]
    # softplus(a) = log(1 + exp(a)) = max(a, 0) + log(1 + exp(−|a|)), and the latter can't overflow.
    softplus = f32(max(a, 0) + log1p(np.float64(exp(-abs(a)))))
    exponent = -rate * softplus
    # `exp` never returns 0. Its least result would turn the state into denormals, which are slow.
    return f32(0) if exponent < LEAST_EXPONENT else exp(exponent), sigmoid(b_and_a[head])


@kernel
def _run_head(work: DeltaNet, run: Any, head: int, scratch: _Scratch) -> None:
    """Replays one head's tape, computes its outputs for the new tokens, and saves its states."""
    state, last_k, last_delta, taps, window, qkv, recalled = scratch
    key_dim = len(last_k)
    value_dim = work.value_dim
    starts = _channel_starts(work, head, key_dim)
    channels = _channels(work, key_dim)
    q, k, v = qkv[:key_dim], qkv[key_dim : 2 * key_dim], qkv[2 * key_dim :]
    _resume(work, run, head, scratch)
    # The first sweep has no earlier token to apply, so it gets an update that changes nothing.
    decay = f32(1)
    last_k[:] = 0
    last_delta[:] = 0

    for position in range(run.held, run.end):
        inputs = _input_at(work, run, position)
        _gather_head(inputs, starts, key_dim, window[position % work.taps])
        _convolve(taps, window, position, qkv)
        _scale_to_length(q, 1 / np.sqrt(key_dim))
        _scale_to_length(k, 1.0)
        _sweep_all(state, decay, last_k, last_delta, qkv, recalled)

        decay, beta = _gates(work, inputs[channels:], head)
        _copy(k, last_k)
        for i in range(value_dim):
            last_delta[i] = beta * fma(-decay, recalled[1, i], v[i])
        if position >= run.start:
            out = work.out[run.row + position - run.start, head * value_dim :]
            overlap = dot(k, q)
            for i in range(value_dim):
                out[i] = fma(decay, recalled[0, i], overlap * last_delta[i])
        for save in range(run.first_save, run.last_save):
            if work.saves[save, 0] == position + 1:
                _sweep_all(state, decay, last_k, last_delta, qkv, recalled)
                decay = f32(1)
                last_delta[:] = 0
                _copy(_flat(state), _flat(work.states[work.saves[save, 1], work.layer, head]))


@kernel
def _write_tapes(work: DeltaNet, run: Any) -> None:
    """Writes the tape of each slot that the sequence saves to.

    The sequence's own slot comes last, because the other slots may need lines that it overwrites.
    """
    for save in range(run.first_save, run.last_save):
        position, slot = work.saves[save, 0], work.saves[save, 1]
        first, last = max(position + 1 - work.taps, 0), position
        if slot == run.slot:
            first, last = max(first, run.start), run.end
        for input_position in range(first, last):
            _copy(
                _input_at(work, run, input_position),
                work.tapes[slot, work.layer, input_position % work.tapes.shape[2]],
            )


@kernel
def _recur_with(worker: Worker, work: DeltaNet, thread_scratch: _Scratch) -> None:
    """Runs all the heads in one step of the thread pool, and writes the tapes in a second step."""
    scratch = borrowed(thread_scratch)
    heads = work.states.shape[2]
    first, last = begin_step(worker, len(work.runs) * heads)
    while first < last:
        for item in range(first, last):
            _run_head(work, work.runs[item // heads], item % heads, scratch)
        first, last = claim_next(worker)
    first, last = begin_step(worker, len(work.runs))
    while first < last:
        for sequence in range(first, last):
            _write_tapes(work, work.runs[sequence])
        first, last = claim_next(worker)


@kernel
def recur(worker: Worker, work: DeltaNet) -> None:
    """Runs one recurrent layer, with scratch arrays that belong to this thread."""
    _, _, _, panels, key_dim, _ = work.states.shape
    memory = aligned_empty(2 * panels * key_dim * PANEL)  # a float takes two of its 16-bit elements
    state = memory.view(f32).reshape(panels, key_dim, PANEL)
    channels = 2 * key_dim + work.value_dim
    scratch = _Scratch(
        state=state,
        last_k=np.empty(key_dim, f32),
        last_delta=np.empty(panels * PANEL, f32),
        taps=np.empty((work.taps, channels), f32),
        window=np.empty((work.taps, channels), f32),
        qkv=np.empty(channels, f32),
        recalled=np.empty((2, panels * PANEL), f32),
    )
    _recur_with(worker, work, scratch)
