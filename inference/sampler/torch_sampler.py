"""The sampler of `host_sampler.py`, as batched torch operations on the device that holds the logits.

Only tokens and log-probabilities go to the host. A contract test holds the two samplers to the same results.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from inference.kernels.compiling import Array
from inference.sampler.gumbel import COIN, FIRST_MULTIPLIER, GOLDEN, SECOND_MULTIPLIER
from inference.sampler.metadata import NO_TOKEN, SUPPORT_SIZE, Adjustment, SamplerOutput, SamplingMetadata

_ROWS_AT_ONCE = 32  # Sampling a row takes several 64-bit copies of it, so this limit bounds the memory.


def to_host(tensor: Tensor) -> Array:
    """Waits for the device, and returns the tensor as a numpy array. Floats become float32."""
    if tensor.is_cuda and not tensor.numel():
        # Copying an empty tensor would not wait, and the time of a call must include its work on the device.
        torch.cuda.current_stream().synchronize()
    copy = tensor.cpu()
    return (copy.float() if copy.is_floating_point() else copy).numpy()


def beside(other: Tensor, values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """Returns `values` as a tensor on the device of `other`, without waiting for that device."""
    return torch.as_tensor(np.ascontiguousarray(values), dtype=dtype).to(other.device, non_blocking=True)


def _adjust(logits: Tensor, adjustment: Adjustment) -> None:
    """Applies one sequence's bias and penalties in place."""
    rows, bias, penalised, repetition, penalty = adjustment
    known = bias.tokens < logits.shape[1]  # A draft model may lack some of the verifier's tokens.
    logits[rows, beside(logits, bias.tokens[known])] += beside(logits, bias.values[known], logits.dtype)
    known = penalised < logits.shape[1]
    columns = beside(logits, penalised[known])
    factor = beside(logits, repetition[:, known])
    selected = logits[rows, columns]
    scaled = torch.where(selected > 0, selected / factor, selected * factor)
    logits[rows, columns] = scaled - beside(logits, penalty[:, known])


def _mask(logits: Tensor, masks: Mapping[int, Array]) -> None:
    """Applies the grammar masks in place."""
    rows = beside(logits, list(masks))
    packed = beside(logits, np.stack(list(masks.values())))
    bits = (packed[..., None] >> torch.arange(8, dtype=torch.uint8, device=logits.device)) & 1
    allowed = bits.flatten(1)[:, : logits.shape[1]]
    logits[rows] = logits[rows].masked_fill(allowed == 0, -torch.inf)


def _process_logits(logits: Tensor, metadata: SamplingMetadata) -> Tensor:
    """Returns the logits in float32, after the biases, penalties and masks. `logits` is left as it was."""
    processed = logits.to(torch.float32, copy=bool(metadata.adjustments or metadata.masks))
    for adjustment in metadata.adjustments:
        _adjust(processed, adjustment)
    if metadata.masks:
        _mask(processed, metadata.masks)
    return processed


def _truncated_weights(logits: Tensor, sampling_rows: Array) -> Tensor:
    """Returns the weights after temperature, min_p, top_k and top_p. All ties at a cutoff are kept."""

    def column(values: Array, dtype: torch.dtype | None = None) -> Tensor:
        return beside(logits, values[:, None], dtype)

    width = logits.shape[1]
    temperature = column(sampling_rows["temperature"], logits.dtype)
    weights = ((logits - logits.amax(1, keepdim=True)) / temperature).exp()
    weights.masked_fill_(weights < column(sampling_rows["min_p"], logits.dtype), 0)
    top_k = np.where(sampling_rows["top_k"] > 0, np.minimum(sampling_rows["top_k"], width), width)
    is_truncated = (top_k < width) | (sampling_rows["top_p"] < 1)
    ranks_needed = int(top_k[is_truncated].max(initial=0))
    if not ranks_needed:
        return weights

    # A row without top_k or top_p has that cutoff multiplied by zero, so the row loses nothing to it.
    ranked = weights.topk(ranks_needed).values
    last_kept = column(np.minimum(top_k, ranks_needed) - 1)
    weights.masked_fill_(weights < ranked.gather(1, last_kept) * column(top_k < width), 0)
    top_p = column(sampling_rows["top_p"])
    kept_mass = top_p * weights.sum(1, keepdim=True, dtype=torch.float64)
    cumulative = ranked.cumsum(1, dtype=torch.float64)
    last_kept = torch.searchsorted(cumulative, kept_mass).clamp_max(ranks_needed - 1)
    return weights.masked_fill_(weights < ranked.gather(1, last_kept) * (top_p < 1), 0)


def _signed(word: int) -> int:
    """Returns the int64 with the bits of a uint64. torch has only signed arithmetic, which wraps alike."""
    return (word + 2**63) % 2**64 - 2**63


def _logical_shift_right(words: Tensor, bits: int) -> Tensor:
    return (words >> bits).bitwise_and(2 ** (64 - bits) - 1)


def _uniform(sampling_rows: Array, tokens: Tensor) -> Tensor:
    """Returns the same numbers as `gumbel.uniform`, for each row and token."""
    keys = beside(tokens, sampling_rows["noise_key"].astype(np.int64)[:, None])
    state = keys + (tokens + 1) * _signed(GOLDEN)
    state = (state ^ _logical_shift_right(state, 30)) * _signed(FIRST_MULTIPLIER)
    state = (state ^ _logical_shift_right(state, 27)) * _signed(SECOND_MULTIPLIER)
    state = state ^ _logical_shift_right(state, 31)
    return (_logical_shift_right(state, 12).double() + 0.5) / 2**52


def _gumbel_sample(weights: Tensor, tokens: Tensor, sampling_rows: Array) -> Tensor:
    """Returns the column that each row draws. `gumbel.py` derives the formula."""
    return (weights / -_uniform(sampling_rows, tokens).log()).argmax(1)


def _random_sample(logits: Tensor, sampling_rows: Array, supports: Array) -> Tensor:
    """Returns a token for each of these rows, none of which is greedy.

    A row with a support q accepts its draft token with probability min(1, p / q), or else draws from
    max(0, p − q). Any other row draws from p.
    """
    weights = _truncated_weights(logits, sampling_rows)
    tokens = torch.arange(logits.shape[1], device=logits.device)
    support_sizes = sampling_rows["support_end"] - sampling_rows["support_start"]
    if not support_sizes.any():
        return _gumbel_sample(weights, tokens, sampling_rows)

    p = weights / weights.sum(1, keepdim=True)
    # These rows' supports are gathered end to end, and then scattered into a dense q.
    offsets = np.repeat(sampling_rows["support_end"] - support_sizes.cumsum(), support_sizes)
    entries = supports[offsets + np.arange(support_sizes.sum())]
    q = torch.zeros_like(weights)
    entry_rows = beside(q, np.repeat(np.arange(len(support_sizes)), support_sizes))
    q[entry_rows, beside(q, entries["token"].astype(np.int64))] = beside(q, entries["probability"])

    draft_tokens = beside(p, np.maximum(sampling_rows["draft_token"], 0)[:, None])
    coins = _uniform(sampling_rows, beside(p, [COIN]))
    passes_test = coins * q.gather(1, draft_tokens) < p.gather(1, draft_tokens)
    is_accepted = passes_test[:, 0] & beside(p, support_sizes > 0)
    residual = (p - q).clamp_min(0)
    # If rounding has left no residual, then p equals q, and the token is drawn from p.
    residual = torch.where(residual.any(1, keepdim=True), residual, p)
    return torch.where(is_accepted, draft_tokens[:, 0], _gumbel_sample(residual, tokens, sampling_rows))


class _Logprobs(NamedTuple):
    """Log-probabilities that are still on the device."""

    sampled: Tensor  # the log-probability of each row's token
    top: Tensor
    top_tokens: Tensor

    @classmethod
    def of(cls, logits: Tensor, tokens: Tensor, top_count: int) -> "_Logprobs":
        logprobs = logits.float().log_softmax(1)
        sampled = logprobs.gather(1, tokens.clamp_min(0)[:, None])[:, 0]
        return cls(sampled, *logprobs.topk(min(top_count, logits.shape[1])))

    def read(self, top_counts: Array) -> Iterator[tuple[float, list[tuple[int, float]]]]:
        """Copies them to the host, and yields each row's value for `SamplerOutput.scores`."""
        sampled, top, top_tokens = (to_host(part).tolist() for part in self)
        for row, count in enumerate(top_counts):
            yield sampled[row], list(zip(top_tokens[row], top[row], strict=True))[:count]


def _in_batches(is_selected: Array) -> list[Array]:
    """Returns the indices of the selected rows, in groups of at most _ROWS_AT_ONCE."""
    rows = np.flatnonzero(is_selected)
    return [rows[start : start + _ROWS_AT_ONCE] for start in range(0, len(rows), _ROWS_AT_ONCE)]


def decide(logits: Tensor, metadata: SamplingMetadata) -> SamplerOutput:
    """Samples a token for each row of logits."""
    processed = _process_logits(logits, metadata)
    sampling_rows = metadata.rows
    largest, tokens = processed.max(1)
    for rows in _in_batches(sampling_rows["temperature"] > 0):
        device_rows = beside(logits, rows)
        tokens[device_rows] = _random_sample(processed[device_rows], sampling_rows[rows], metadata.supports)
    # x − x is 0 only if x is finite. This takes half as many kernels as `isfinite`.
    tokens.masked_fill_(largest - largest != 0, NO_TOKEN)
    if (
        sampling_rows["prompt_token"] != NO_TOKEN
    ).any():  # A row that scores a prompt keeps the prompt's token.
        prompt_tokens = beside(logits, sampling_rows["prompt_token"])
        tokens = torch.where(prompt_tokens == NO_TOKEN, tokens, prompt_tokens)

    top_counts = sampling_rows["top_logprobs"]
    pending = []
    for rows in _in_batches(top_counts >= 0):
        device_rows = beside(logits, rows)
        logprobs = _Logprobs.of(logits[device_rows], tokens[device_rows], int(top_counts[rows].max()))
        pending.append((rows, logprobs))

    # This is the only wait for the device. The log-probabilities are ready after it.
    sampled = to_host(tokens)
    scores: dict[int, tuple[float, list[tuple[int, float]]]] = {}
    for rows, logprobs in pending:
        scores.update(zip(rows.tolist(), logprobs.read(top_counts[rows]), strict=True))
    return SamplerOutput(sampled, scores)


def shortlist(logits: Tensor, metadata: SamplingMetadata, width: int) -> Tensor:
    """Reduces the first `width` logits of each row to the SUPPORT_SIZE largest, for the drafter.

    A row of the result has those logits, then their tokens in ascending order, and last the token sampled
    from them. It is all one float32 tensor, so that one copy reads it. float32 is exact for ids below 2**24.
    """
    processed = _process_logits(logits[:, :width], metadata)
    sampling_rows = metadata.rows
    tokens = processed.topk(min(SUPPORT_SIZE, width)).indices.sort().values
    top_logits = processed.gather(1, tokens)
    columns = top_logits.argmax(1)
    for rows in _in_batches(sampling_rows["temperature"] > 0):
        device_rows = beside(logits, rows)
        weights = _truncated_weights(top_logits[device_rows], sampling_rows[rows])
        columns[device_rows] = _gumbel_sample(weights, tokens[device_rows], sampling_rows[rows])
    return torch.cat([top_logits, tokens, tokens.gather(1, columns[:, None])], 1)


def sampled_tokens(shortlists: Tensor, rows: Array) -> Tensor:
    """Returns, on the device, the tokens that were sampled in these ascending rows of a pass's shortlists."""
    tokens = shortlists[:, -1].long()
    return tokens if len(rows) == len(tokens) else tokens[beside(tokens, rows)]


def read_shortlists(shortlists: Sequence[Tensor]) -> tuple[Array, Array, Array]:
    """Copies several passes' shortlists to the host. Returns the logits, their tokens and the samples."""
    rows = to_host(torch.cat(list(shortlists)))
    size = rows.shape[1] // 2
    return rows[:, :size].copy(), rows[:, size:-1].astype(np.int32), rows[:, -1].astype(np.int32)
