"""Sorts proposed tokens into kinds, so that the drafter can learn how often each kind is right.

Acceptance differs between greedy, seeded and unseeded sampling, so `decoding` is part of every kind.
"""

from inference.drafter.candidates import Candidates
from inference.drafter.confidence import NO_KIND, Proposal
from inference.drafter.sources import SUGGESTION_KINDS, Suggestion
from inference.kernels.compiling import kernel

# A kind's family says what is being judged.
_UNAIDED = 0  # a suggestion, with no pass of the model
_AIDED = 1  # whichever token is chosen after a pass, where there is a suggestion
_MODEL = 2  # the model's choice
_MODEL_BY_PROBABILITY = 3  # the model's choice, by its top probability
_MODEL_IN_FULL = 4  # the model's choice, also by the suggestion's kind and by how far the two agree
_COPY = 5  # a suggestion after a pass, by how far the model agrees
_COPY_IN_FULL = 6  # that suggestion, also by its kind and by the model's top probability
_RUNNER_UP = 7  # one of the model's next best tokens
_FAMILIES = 8

DECODINGS = 3
_CONFIDENCE_BUCKETS = 6
_AGREEMENT_BUCKETS = 4
KINDS = _FAMILIES * DECODINGS * SUGGESTION_KINDS * _CONFIDENCE_BUCKETS * _AGREEMENT_BUCKETS
# These bounds on the model's probability for a suggested token divide the agreement buckets.
_UNLIKELY = 0.003
_PLAUSIBLE = 0.03
_RUNNER_UP_BOUNDS = (0.02, 0.05, 0.1, 0.2)
_MODEL_HEAD_START = 0.2  # The model starts out trusted, or it would never be run and so never be judged.


@kernel
def _kind(family: int, decoding: int, suggestion: int, bucket: int, agreement: int) -> int:
    """Packs the five coordinates of a kind into one index below KINDS."""
    source = (family * DECODINGS + decoding) * SUGGESTION_KINDS + suggestion
    return (source * _CONFIDENCE_BUCKETS + bucket) * _AGREEMENT_BUCKETS + agreement


@kernel
def without_model(suggestion: Suggestion, decoding: int) -> Proposal:
    """Returns the proposal for a suggestion that is taken with no pass of the model."""
    kind = _kind(_UNAIDED, decoding, suggestion.kind, 0, 0)
    return Proposal(suggestion.token, suggestion.prior, (kind, NO_KIND, NO_KIND))


@kernel
def with_model(token: int, suggestion: Suggestion, decoding: int) -> Proposal:
    """Returns the proposal for the token that is chosen after a pass, given this kind of suggestion.

    The drafter compares its confidence with that of `without_model`, to decide whether a pass is worthwhile.
    """
    kind = _kind(_AIDED, decoding, suggestion.kind, 0, 0)
    return Proposal(token, suggestion.prior + _MODEL_HEAD_START, (kind, NO_KIND, NO_KIND))


@kernel
def first_choices(model: Candidates, suggestion: Suggestion, decoding: int) -> tuple[Proposal, Proposal]:
    """Returns proposals for the model's token and the suggested one. Each is judged by the other too."""
    bucket = min(int(model.top_probability * (_CONFIDENCE_BUCKETS - 1)), _CONFIDENCE_BUCKETS - 1)
    agreement = (
        int(model.suggested_probability >= _UNLIKELY)
        + int(model.suggested_probability >= _PLAUSIBLE)
        + int(model.suggested_probability >= model.top_probability)
    )
    model_kinds = (
        _kind(_MODEL, decoding, 0, 0, 0),
        _kind(_MODEL_BY_PROBABILITY, decoding, 0, bucket, 0),
        _kind(_MODEL_IN_FULL, decoding, suggestion.kind, bucket, agreement),
    )
    copied_kinds = (
        _kind(_COPY, decoding, 0, 0, agreement),
        _kind(_COPY_IN_FULL, decoding, suggestion.kind, bucket, agreement),
        NO_KIND,
    )
    from_model = Proposal(model.tokens[0], model.probabilities[0], model_kinds)
    copied = Proposal(suggestion.token, suggestion.prior, copied_kinds)
    return from_model, copied


@kernel
def runner_up(model: Candidates, rank: int, suggestion: Suggestion, decoding: int) -> Proposal:
    """Returns the proposal for one of the model's next best tokens."""
    probability = model.probabilities[rank]
    bucket = 0
    for bound in _RUNNER_UP_BOUNDS:
        bucket += probability >= bound
    kind = _kind(_RUNNER_UP, decoding, 0, bucket, 0)
    prior = probability * (1 - suggestion.prior)  # The token can be right only if the suggestion is wrong.
    return Proposal(model.tokens[rank], prior, (kind, NO_KIND, NO_KIND))
