"""Tries a drafter on the verifier's greedy answers, outside any cluster."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from inference.drafter.drafter import Drafter
from inference.verifier.verifier import Verifier
from protocol.messages import (
    CONFIDENCE_SCALE,
    DraftCall,
    DraftSequence,
    DraftThresholds,
    Sampling,
    VerifyCall,
    VerifySequence,
)


class DraftTrial(NamedTuple):
    """The result of drafting one token."""

    confidences: list[float]  # the drafter's confidence in its token, and then in each of its forks
    accepted: bool


class _Pending(NamedTuple):
    """The tokens of a sequence that the stages have yet to read."""

    base: int  # the length of the prefix that they already hold
    tokens: list[int]


def _verify_call(pending: dict[int, _Pending]) -> VerifyCall:
    """Returns a call in which the verifier reads the pending tokens and writes one more, with no draft."""
    return VerifyCall(
        [
            VerifySequence(sequence, base, tokens, len(tokens), [], [], Sampling())
            for sequence, (base, tokens) in pending.items()
        ]
    )


def _draft_call(pending: dict[int, _Pending]) -> DraftCall:
    """Returns a call in which the drafter reads the pending tokens and drafts one more, with its forks."""
    scheduled = [
        DraftSequence(sequence, base, tokens, len(tokens), 1, 0, Sampling())
        for sequence, (base, tokens) in pending.items()
    ]
    return DraftCall(scheduled, DraftThresholds(fork=10))


def evaluate_drafter(
    drafter: Drafter, verifier: Verifier, prompts: Sequence[list[int]], end_tokens: Sequence[int], tokens: int
) -> list[DraftTrial]:
    """Has the verifier answer each prompt with up to `tokens` tokens, and the drafter guess every one."""
    trials = []
    pending = {sequence: _Pending(0, prompt) for sequence, prompt in enumerate(prompts)}
    is_head = drafter.turn is verifier.turn
    if is_head:  # a head can draft only after the verifier has read the prompt
        outputs = verifier.handle(_verify_call(pending)).outputs
        pending = {
            output.sequence: _Pending(0, prompts[output.sequence] + output.tokens) for output in outputs
        }
    context = verifier.runner.engine.capacity.context
    for _ in range(tokens):
        drafts = drafter.handle(_draft_call(pending)).outputs
        results = verifier.handle(_verify_call(pending)).outputs
        pending = {}
        for draft, result in zip(drafts, results, strict=True):
            chances = (*draft.confidences, *(fork.confidence for fork in draft.forks))
            confidences = [chance / CONFIDENCE_SCALE for chance in chances]
            trials.append(DraftTrial(confidences, accepted=draft.tokens == result.tokens))
            if result.tokens[0] not in end_tokens and result.computed + 2 < context:
                pending[result.sequence] = _Pending(result.computed, result.tokens)
    return trials


def first_token_acceptance(
    drafter: Drafter, verifier: Verifier, prompts: Sequence[list[int]], end_tokens: Sequence[int], tokens: int
) -> float:
    """Returns how often the drafter's model alone, without copying tokens, guesses the verifier's next token.

    Both stages are left with no sequences.
    """
    was_copying = drafter.copy
    drafter.copy = False
    try:
        trials = evaluate_drafter(drafter, verifier, prompts, end_tokens, tokens)
        return statistics.mean(trial.accepted for trial in trials)
    finally:
        drafter.copy = was_copying
        for stage in (drafter, verifier):
            stage.release(list(stage.rows))
