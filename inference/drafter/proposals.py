"""Sorts proposed tokens into kinds, so that the drafter can learn how often each kind is right.

A `Proposal` is a proposed token with its prior and its kinds, from broad to narrow. `Calibrator` keeps the
record of each kind, and turns a proposal into a confidence.
"""

from bisect import bisect

from inference.drafter.candidates import Candidates
from inference.drafter.confidence import Proposal
from inference.drafter.sources import Suggestion
from protocol import Sampling

_CONFIDENCE_BUCKETS = 5  # of the model's top probability
_UNLIKELY, _PLAUSIBLE = 0.003, 0.03  # the model's probability for a suggested token
_RUNNER_UP_BUCKETS = (0.02, 0.05, 0.1, 0.2)
_MODEL_HEAD_START = 0.2  # the model starts out trusted, or it would never be run and so never be judged


def _decoding(sampling: Sampling) -> tuple[bool, bool]:
    """Drafts fare differently when greedy, seeded or sampled."""
    return sampling.greedy, sampling.deterministic


def without_model(suggestion: Suggestion, sampling: Sampling) -> Proposal:
    """A suggestion, as judged with no pass of the model."""
    return Proposal(
        suggestion.token, suggestion.prior, (("without model", _decoding(sampling), suggestion.kind),)
    )


def with_model(token: int, suggestion: Suggestion, sampling: Sampling) -> Proposal:
    """Whatever is chosen with the model's help, where there is such a suggestion."""
    kind = ("with model", _decoding(sampling), suggestion.kind)
    return Proposal(token, suggestion.prior + _MODEL_HEAD_START, (kind,))


def first_choices(model: Candidates, suggestion: Suggestion | None, sampling: Sampling) -> list[Proposal]:
    """The model's token, and then the suggested one. Each is judged also by what the other says."""
    decoding, top_probability, suggested_probability = _decoding(sampling), model.peak, model.backing
    confidence_bucket = int(top_probability * _CONFIDENCE_BUCKETS)
    agreement_bucket = bisect((_UNLIKELY, _PLAUSIBLE, top_probability), suggested_probability)
    situation = (decoding, confidence_bucket, suggestion and suggestion.kind, agreement_bucket)

    kinds = (("model", decoding), ("model", decoding, confidence_bucket), ("model", *situation))
    proposals = [Proposal(model.tokens[0], model.beliefs[0], kinds)]
    if suggestion:
        suggested_kinds = (("suggested", decoding, agreement_bucket), ("suggested", *situation))
        proposals.append(Proposal(suggestion.token, suggestion.prior, suggested_kinds))
    return proposals


def runners_up(model: Candidates, suggestion: Suggestion | None, sampling: Sampling) -> list[Proposal]:
    """The model's next best tokens. One can be right only if the suggestion is wrong."""
    suggestion_wrong = 1 - suggestion.prior if suggestion else 1
    proposals = []
    for token, probability in zip(model.tokens[1:], model.beliefs[1:], strict=True):
        if not suggestion or token != suggestion.token:
            kind = ("runner-up", _decoding(sampling), bisect(_RUNNER_UP_BUCKETS, probability))
            proposals.append(Proposal(token, probability * suggestion_wrong, (kind,)))
    return proposals
