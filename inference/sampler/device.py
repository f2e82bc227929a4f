"""The sampler of `sampling.py`, in batched torch operations on the logits' own device.

Only tokens and scores go to the host. A contract test holds the two samplers to the same results.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inference.engines.device import NO_TOKEN, Answer, Draw, Question
from inference.sampler.adjustment import Adjustment, Sparse
from inference.sampler.host import SUPPORT
from inference.sampler.race import FIRST_MULTIPLIER, GOLDEN, SECOND_MULTIPLIER

_ROWS = 32  # at a time: a row's race takes several copies of it in 64 bits


def to_host(logits: Tensor) -> np.ndarray:
    return logits.float().cpu().numpy()


def _beside(other: Tensor, values: Any, dtype: torch.dtype | None = None) -> Tensor:
    return torch.as_tensor(values, dtype=dtype, device=other.device)


def _in_batches(logits: Tensor, questions: Sequence[Question]) -> Iterator[tuple[Tensor, Sequence[Question]]]:
    for start in range(0, len(questions), _ROWS):
        yield logits[start : start + _ROWS].float(), questions[start : start + _ROWS]


def _joined(logits: Tensor, entries: dict[int, Sparse]) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """The places in `logits` that the rows' entries name, and their values."""
    rows = np.repeat(list(entries), [len(entry.tokens) for entry in entries.values()])
    tokens, values = map(np.concatenate, zip(*entries.values(), strict=True))
    known = tokens < logits.shape[1]  # a draft model may lack some of the verifier's
    places = _beside(logits, rows[known], torch.int64), _beside(logits, tokens[known], torch.int64)
    return places, _beside(logits, values[known], logits.dtype)


def _adjust(logits: Tensor, adjustments: dict[int, Adjustment]) -> None:
    def each(part: Callable[[Adjustment], Sparse]) -> tuple[tuple[Tensor, Tensor], Tensor]:
        return _joined(logits, {row: part(adjustment) for row, adjustment in adjustments.items()})

    places, bias = each(lambda own: own.bias)
    logits[places] += bias
    places, factor = each(lambda own: own.repetition)
    logits[places] *= torch.where(logits[places] > 0, 1 / factor, factor)
    places, penalty = each(lambda own: own.penalty)
    logits[places] -= penalty
    places, _ = each(lambda own: Sparse(own.barred, own.barred))
    logits[places] = -torch.inf


def _mask(logits: Tensor, masks: dict[int, np.ndarray]) -> None:
    rows, packed = _beside(logits, list(masks)), _beside(logits, np.stack(list(masks.values())))
    bits = (packed[..., None] >> torch.arange(8, dtype=torch.uint8, device=logits.device)) & 1
    allowed = bits.flatten(1)[:, : logits.shape[1]]
    logits[rows] = logits[rows].masked_fill(allowed == 0, -torch.inf)


def _shaped(logits: Tensor, questions: Sequence[Question]) -> Tensor:
    """After the adjustments and the grammar."""
    adjustments = {row: q.adjustment for row, q in enumerate(questions) if q.adjustment}
    masks = {row: q.allowed for row, q in enumerate(questions) if q.allowed is not None}
    shaped = logits.clone() if adjustments or masks else logits
    if adjustments:
        _adjust(shaped, adjustments)
    if masks:
        _mask(shaped, masks)
    return shaped


def _truncated(logits: Tensor, draws: Sequence[Draw]) -> Tensor:
    """Weights after temperature, min_p, top_k and top_p. Ties at a cut are all kept."""
    width = logits.shape[1]
    temperature, min_p = _beside(logits, [(d.temperature, d.min_p) for d in draws], logits.dtype).T[..., None]
    weights: Tensor = ((logits - logits.amax(1, keepdim=True)) / temperature).exp()
    weights.masked_fill_(weights < min_p, 0)
    top_k = [draw.top_k if 0 < draw.top_k < width else width for draw in draws]
    needed = [k for k, draw in zip(top_k, draws, strict=True) if k < width or draw.top_p < 1]
    if not needed:
        return weights

    ranked = weights.topk(max(needed)).values
    last = _beside(logits, [min(k, max(needed)) - 1 for k in top_k])[:, None]
    has_top_k = _beside(logits, [k < width for k in top_k])[:, None]
    weights.masked_fill_(weights < ranked.gather(1, last) * has_top_k, 0)
    top_p = _beside(logits, [draw.top_p for draw in draws], torch.float64)[:, None]
    wanted_mass = top_p * weights.sum(1, keepdim=True, dtype=torch.float64)
    last = torch.searchsorted(ranked.cumsum(1, dtype=torch.float64), wanted_mass).clamp_max(max(needed) - 1)
    return weights.masked_fill_(weights < ranked.gather(1, last) * (top_p < 1), 0)


def _signed(word: int) -> int:
    """torch has no arithmetic on unsigned words. Signed ones wrap to the same bits."""
    return (word + 2**63) % 2**64 - 2**63


def _shifted_down(words: Tensor, bits: int) -> Tensor:
    return (words >> bits).bitwise_and(2 ** (64 - bits) - 1)


def _race(weights: Tensor, keys: Sequence[int]) -> Tensor:
    """As in `_gumbel.py`."""
    counters = torch.arange(1, weights.shape[1] + 1, device=weights.device) * _signed(GOLDEN)
    state = counters + _beside(weights, list(map(_signed, keys)))[:, None]
    state = (state ^ _shifted_down(state, 30)) * _signed(FIRST_MULTIPLIER)
    state = (state ^ _shifted_down(state, 27)) * _signed(SECOND_MULTIPLIER)
    uniform = (_shifted_down(state ^ _shifted_down(state, 31), 12).double() + 0.5) / 2**52
    return (weights / -uniform.log()).argmax(1)


def _drawn(logits: Tensor, draws: Sequence[Draw]) -> Tensor:
    """A token drawn from q stands with probability min(1, p / q). If not, one is drawn from p − q."""
    weights, keys = _truncated(logits, draws), [draw.key for draw in draws]
    supports = {row: np.frombuffer(draw.support, SUPPORT) for row, draw in enumerate(draws) if draw.support}
    if not supports:
        return _race(weights, keys)
    p, q = weights / weights.sum(1, keepdim=True), torch.zeros_like(weights)
    places, values = _joined(
        q, {row: Sparse(s["token"].astype(np.int64), s["probability"]) for row, s in supports.items()}
    )
    q[places] = values
    drafted = _beside(p, [max(draw.drafted, 0) for draw in draws])[:, None]
    uniform = _beside(p, [draw.uniform if draw.support else np.nan for draw in draws])[:, None]
    stands = uniform * q.gather(1, drafted) < p.gather(1, drafted)  # never, with no draft to test
    residual = (p - q).clamp_min(0)
    residual = torch.where(residual.any(1, keepdim=True), residual, p)  # if rounding left nothing, p is q
    return torch.where(stands[:, 0], drafted[:, 0], _race(residual, keys))


def _scores(logits: Tensor, tokens: Tensor, most: int) -> list[tuple[float, list[tuple[int, float]]]]:
    logprobs = logits.log_softmax(1)
    own, top = (
        logprobs.gather(1, tokens.clamp_min(0)[:, None])[:, 0],
        logprobs.topk(min(most, logits.shape[1])),
    )
    listed = map(zip, top.indices.tolist(), top.values.tolist())
    return list(zip(own.tolist(), map(list, listed), strict=True))


def _decide_batch(logits: Tensor, questions: Sequence[Question]) -> list[Answer]:
    shaped = _shaped(logits, questions)
    tokens = shaped.argmax(1)
    if draws := {row: question.draw for row, question in enumerate(questions) if question.draw}:
        rows = _beside(logits, list(draws))
        tokens[rows] = _drawn(shaped[rows], list(draws.values()))
    tokens = torch.where(logits.amax(1).isfinite(), tokens, NO_TOKEN)
    if not (scored := {row: q.alternatives for row, q in enumerate(questions) if q.alternatives is not None}):
        return list(map(Answer, tokens.tolist()))

    given, rows = _beside(logits, [question.given for question in questions]), _beside(logits, list(scored))
    tokens = torch.where(given == NO_TOKEN, tokens, given)
    answers = list(map(Answer, tokens.tolist()))
    for row, (logprob, top) in zip(
        scored, _scores(logits[rows], tokens[rows], max(scored.values())), strict=True
    ):
        answers[row] = Answer(answers[row].token, logprob, top[: scored[row]])
    return answers


def decide(logits: Tensor, questions: Sequence[Question]) -> list[Answer]:
    return [answer for batch in _in_batches(logits, questions) for answer in _decide_batch(*batch)]


def shortlist(
    logits: Tensor, questions: Sequence[Question], width: int, count: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for rows, own_questions in _in_batches(logits[:, :width], questions):
        shaped = _shaped(rows, own_questions)
        tokens = shaped.topk(min(count, width)).indices.sort().values
        found += zip(to_host(shaped.gather(1, tokens)), tokens.cpu().numpy(), strict=True)
    return found
