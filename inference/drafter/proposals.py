"""Sorts proposed tokens into kinds, so that the drafter can learn how often each kind is right.

Drafts fare differently when greedy, seeded or drawn, so that `decoding` is part of every kind.
"""

from inference.drafter.candidates import Candidates
from inference.drafter.confidence import NO_KIND, Proposal
from inference.drafter.sources import SUGGESTION_KINDS, Suggestion
from inference.kernels.compiling import compiler, inner_kernel

_FAMILIES, DECODINGS, _CONFIDENCE_BUCKETS, _AGREEMENT_BUCKETS = 8, 3, 6, 4
_UNAIDED, _AIDED, _MODEL, _MODEL_BY_PEAK, _MODEL_IN_FULL, _COPY, _COPY_IN_FULL, _RUNNER_UP = range(_FAMILIES)
KINDS = _FAMILIES * DECODINGS * SUGGESTION_KINDS * _CONFIDENCE_BUCKETS * _AGREEMENT_BUCKETS
_UNLIKELY, _PLAUSIBLE = 0.003, 0.03  # the model's probability for a suggested token
_RUNNER_UP_BOUNDS = (0.02, 0.05, 0.1, 0.2)
_MODEL_HEAD_START = 0.2  # the model starts out trusted, or it would never be run and so never be judged


@compiler(inline="always")  # or each constant would get a variant of its own
def _kind(family: int, decoding: int, suggestion: int, bucket: int, agreement: int) -> int:
    source = (family * DECODINGS + decoding) * SUGGESTION_KINDS + suggestion
    return (source * _CONFIDENCE_BUCKETS + bucket) * _AGREEMENT_BUCKETS + agreement


@inner_kernel
def without_model(suggestion: Suggestion, decoding: int) -> Proposal:
    """A suggestion, as judged with no pass of the model."""
    kind = _kind(_UNAIDED, decoding, suggestion.kind, 0, 0)
    return Proposal(suggestion.token, suggestion.prior, (kind, NO_KIND, NO_KIND))


@inner_kernel
def with_model(token: int, suggestion: Suggestion, decoding: int) -> Proposal:
    """Whatever is chosen with the model's help, where there is such a suggestion."""
    kind = _kind(_AIDED, decoding, suggestion.kind, 0, 0)
    return Proposal(token, suggestion.prior + _MODEL_HEAD_START, (kind, NO_KIND, NO_KIND))


@inner_kernel
def first_choices(model: Candidates, suggestion: Suggestion, decoding: int) -> tuple[Proposal, Proposal]:
    """The model's token and the suggested one. Each is judged also by what the other says."""
    bucket = min(int(model.peak * (_CONFIDENCE_BUCKETS - 1)), _CONFIDENCE_BUCKETS - 1)
    agreement = (
        int(model.backing >= _UNLIKELY) + int(model.backing >= _PLAUSIBLE) + int(model.backing >= model.peak)
    )
    own_kinds = (
        _kind(_MODEL, decoding, 0, 0, 0),
        _kind(_MODEL_BY_PEAK, decoding, 0, bucket, 0),
        _kind(_MODEL_IN_FULL, decoding, suggestion.kind, bucket, agreement),
    )
    copied_kinds = (
        _kind(_COPY, decoding, 0, 0, agreement),
        _kind(_COPY_IN_FULL, decoding, suggestion.kind, bucket, agreement),
        NO_KIND,
    )
    own = Proposal(model.tokens[0], model.beliefs[0], own_kinds)
    return own, Proposal(suggestion.token, suggestion.prior, copied_kinds)


@inner_kernel
def runner_up(model: Candidates, rank: int, suggestion: Suggestion, decoding: int) -> Proposal:
    """One of the model's next best tokens. It can be right only if the suggestion is wrong."""
    belief, bucket = model.beliefs[rank], 0
    for bound in _RUNNER_UP_BOUNDS:
        bucket += belief >= bound
    kind = _kind(_RUNNER_UP, decoding, 0, bucket, 0)
    return Proposal(model.tokens[rank], belief * (1 - suggestion.prior), (kind, NO_KIND, NO_KIND))
