"""The sampler of `host.py`, in batched torch operations on the logits' own device.

Only tokens and scores go to the host. A contract test holds the two samplers to the same results.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from inference.kernels.compiling import Array
from inference.sampler.gumbel import COIN, FIRST_MULTIPLIER, GOLDEN, SECOND_MULTIPLIER
from inference.sampler.metadata import NO_TOKEN, SUPPORT_SIZE, Adjustment, SamplerOutput, SamplingMetadata

_ROWS = 32  # at a time: a row's race takes several copies of it in 64 bits


def to_host(tensor: Tensor) -> Array:
    if tensor.is_cuda:  # so that whoever times a call times its work, even with nothing to read
        torch.cuda.synchronize()
    copy = tensor.cpu()
    return (copy.float() if copy.is_floating_point() else copy).numpy()


def beside(other: Tensor, values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """On the same device. The host does not wait for that device's earlier work."""
    return torch.as_tensor(np.ascontiguousarray(values), dtype=dtype).to(other.device, non_blocking=True)


def _adjust(logits: Tensor, adjustment: Adjustment) -> None:
    rows, (biased, bias), penalised, repetition, penalty = adjustment
    known = biased < logits.shape[1]  # a draft model may lack some of the verifier's tokens
    logits[rows, beside(logits, biased[known])] += beside(logits, bias[known], logits.dtype)
    known = penalised < logits.shape[1]
    columns, factor = beside(logits, penalised[known]), beside(logits, repetition[:, known])
    own = logits[rows, columns]
    logits[rows, columns] = torch.where(own > 0, own / factor, own * factor) - beside(own, penalty[:, known])


def _mask(logits: Tensor, masks: Mapping[int, Array]) -> None:
    rows, packed = beside(logits, list(masks)), beside(logits, np.stack(list(masks.values())))
    bits = (packed[..., None] >> torch.arange(8, dtype=torch.uint8, device=logits.device)) & 1
    allowed = bits.flatten(1)[:, : logits.shape[1]]
    logits[rows] = logits[rows].masked_fill(allowed == 0, -torch.inf)


def _shaped(logits: Tensor, questions: SamplingMetadata) -> Tensor:
    shaped = logits.to(torch.float32, copy=bool(questions.adjustments or questions.masks))
    for adjustment in questions.adjustments:
        _adjust(shaped, adjustment)
    if questions.masks:
        _mask(shaped, questions.masks)
    return shaped


def _truncated(logits: Tensor, questions: Array) -> Tensor:
    """Weights after temperature, min_p, top_k and top_p. Ties at a cut are all kept."""

    def column(values: Array, dtype: torch.dtype | None = None) -> Tensor:
        return beside(logits, values[:, None], dtype)

    width = logits.shape[1]
    weights = ((logits - logits.amax(1, keepdim=True)) / column(questions["temperature"], logits.dtype)).exp()
    weights.masked_fill_(weights < column(questions["min_p"], logits.dtype), 0)
    top_k = np.where(questions["top_k"] > 0, np.minimum(questions["top_k"], width), width)
    if not (needed := int(top_k[(top_k < width) | (questions["top_p"] < 1)].max(initial=0))):
        return weights

    ranked = weights.topk(needed).values
    last = column(np.minimum(top_k, needed) - 1)
    weights.masked_fill_(weights < ranked.gather(1, last) * column(top_k < width), 0)
    top_p = column(questions["top_p"])
    wanted_mass = top_p * weights.sum(1, keepdim=True, dtype=torch.float64)
    last = torch.searchsorted(ranked.cumsum(1, dtype=torch.float64), wanted_mass).clamp_max(needed - 1)
    return weights.masked_fill_(weights < ranked.gather(1, last) * (top_p < 1), 0)


def _signed(word: int) -> int:
    """torch has no arithmetic on unsigned words. Signed ones wrap to the same bits."""
    return (word + 2**63) % 2**64 - 2**63


def _shifted_down(words: Tensor, bits: int) -> Tensor:
    return (words >> bits).bitwise_and(2 ** (64 - bits) - 1)


def _uniform(questions: Array, tokens: Tensor) -> Tensor:
    """As in `race.py`."""
    state = beside(tokens, questions["key"].astype(np.int64)[:, None]) + (tokens + 1) * _signed(GOLDEN)
    state = (state ^ _shifted_down(state, 30)) * _signed(FIRST_MULTIPLIER)
    state = (state ^ _shifted_down(state, 27)) * _signed(SECOND_MULTIPLIER)
    return (_shifted_down(state ^ _shifted_down(state, 31), 12).double() + 0.5) / 2**52


def _race(weights: Tensor, tokens: Tensor, questions: Array) -> Tensor:
    """The winners' columns."""
    return (weights / -_uniform(questions, tokens).log()).argmax(1)


def _drawn(logits: Tensor, questions: Array, supports: Array) -> Tensor:
    """A token drawn from q stands with probability min(1, p / q). If not, one is drawn from max(0, p − q)."""
    weights, tokens = _truncated(logits, questions), torch.arange(logits.shape[1], device=logits.device)
    if not (sizes := questions["support_end"] - questions["support_start"]).any():
        return _race(weights, tokens, questions)
    p, q = weights / weights.sum(1, keepdim=True), torch.zeros_like(weights)
    entries = supports[np.repeat(questions["support_end"] - sizes.cumsum(), sizes) + np.arange(sizes.sum())]
    owners = beside(q, np.repeat(np.arange(len(sizes)), sizes))
    q[owners, beside(q, entries["token"].astype(np.int64))] = beside(q, entries["probability"])
    drafted = beside(p, np.maximum(questions["drafted"], 0)[:, None])
    stands = _uniform(questions, beside(p, [COIN])) * q.gather(1, drafted) < p.gather(1, drafted)
    residual = (p - q).clamp_min(0)
    residual = torch.where(residual.any(1, keepdim=True), residual, p)  # if rounding left nothing, p is q
    return torch.where(stands[:, 0] & beside(p, sizes > 0), drafted[:, 0], _race(residual, tokens, questions))


class _Scores(NamedTuple):
    """Log-probabilities, on the device."""

    own: Tensor  # of each row's token
    best: Tensor
    best_tokens: Tensor

    @classmethod
    def of(cls, logits: Tensor, tokens: Tensor, alternatives: int) -> "_Scores":
        logprobs = logits.float().log_softmax(1)
        own = logprobs.gather(1, tokens.clamp_min(0)[:, None])[:, 0]
        return cls(own, *logprobs.topk(min(alternatives, logits.shape[1])))

    def read(self, alternatives: Array) -> Iterator[tuple[float, list[tuple[int, float]]]]:
        own, best, best_tokens = (to_host(part).tolist() for part in self)
        for row, count in enumerate(alternatives):
            yield own[row], list(zip(best_tokens[row], best[row], strict=True))[:count]


def _in_batches(chosen: Array) -> list[Array]:
    rows = np.flatnonzero(chosen)
    return [rows[start : start + _ROWS] for start in range(0, len(rows), _ROWS)]


def decide(logits: Tensor, questions: SamplingMetadata) -> SamplerOutput:
    shaped, asked = _shaped(logits, questions), questions.rows
    tokens = shaped.argmax(1)
    for rows in _in_batches(asked["temperature"] > 0):
        own = beside(logits, rows)
        tokens[own] = _drawn(shaped[own], asked[rows], questions.supports)
    given = beside(logits, asked["given"])
    tokens = torch.where(shaped.amax(1).isfinite() & (given == NO_TOKEN), tokens, given)
    scored, alternatives = [], asked["alternatives"]
    for rows in _in_batches(alternatives >= 0):
        own = beside(logits, rows)
        scored.append((rows, _Scores.of(logits[own], tokens[own], int(alternatives[rows].max()))))

    chosen = to_host(tokens)  # the one wait: by its end the scores are ready too
    scores: dict[int, tuple[float, list[tuple[int, float]]]] = {}
    for rows, found in scored:
        scores.update(zip(rows.tolist(), found.read(alternatives[rows]), strict=True))
    return SamplerOutput(chosen, scores)


def shortlist(logits: Tensor, questions: SamplingMetadata, width: int) -> Tensor:
    """Of each row's first `width` logits: the best, then their tokens, rising, then the token to go on with.

    They are one float32 tensor, so that they are read at once. It holds any id below 2**24 exactly.
    """
    shaped, asked = _shaped(logits[:, :width], questions), questions.rows
    tokens = shaped.topk(min(SUPPORT_SIZE, width)).indices.sort().values
    best = shaped.gather(1, tokens)
    columns = best.argmax(1)
    for rows in _in_batches(asked["temperature"] > 0):
        own = beside(logits, rows)
        columns[own] = _race(_truncated(best[own], asked[rows]), tokens[own], asked[rows])
    return torch.cat([best, tokens, tokens.gather(1, columns[:, None])], 1)


def choices(shortlisted: Tensor, rows: Array) -> Tensor:
    """The tokens that these rising rows go on with."""
    tokens = shortlisted[:, -1].long()
    return tokens if len(rows) == len(tokens) else tokens[beside(tokens, rows)]


def read(shortlists: Sequence[Tensor]) -> tuple[Array, Array, Array]:
    """The three parts of several passes' shortlists, one after another."""
    lines = to_host(torch.cat(list(shortlists)))
    size = lines.shape[1] // 2
    return lines[:, :size].copy(), lines[:, size:-1].astype(np.int32), lines[:, -1].astype(np.int32)
