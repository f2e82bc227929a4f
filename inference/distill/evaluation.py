"""Tries a drafter on the verifier's greedy answers, outside any cluster."""

import statistics
from collections.abc import Sequence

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


def rehearse(
    drafter: Drafter, verifier: Verifier, prompts: Sequence[list[int]], end_tokens: Sequence[int], tokens: int
) -> list[tuple[list[float], bool]]:
    """For each token of the answers: the confidence of its draft and its forks, and whether it was right."""
    results, sampling = [], Sampling()
    news = {index: (0, prompt) for index, prompt in enumerate(prompts)}  # base, and tokens after it
    if drafter.turn is verifier.turn:  # a head drafts only once the verifier has read the prompt
        feeds = [VerifySequence(i, 0, new, len(new), [], [], sampling) for i, (_, new) in news.items()]
        written = verifier.handle(VerifyCall(feeds)).outputs
        news = {each.sequence: (0, prompts[each.sequence] + each.tokens) for each in written}
    for _ in range(tokens):
        drafts = drafter.handle(
            DraftCall(
                [DraftSequence(i, at, new, len(new), 1, 0, sampling) for i, (at, new) in news.items()],
                DraftThresholds(fork=10),
            )
        )
        truths = verifier.handle(
            VerifyCall(
                [VerifySequence(i, at, new, len(new), [], [], sampling) for i, (at, new) in news.items()]
            )
        )
        news = {}
        for draft, truth in zip(drafts.outputs, truths.outputs, strict=True):
            confidences = (*draft.chances, *(fork.chance for fork in draft.forks))
            results.append(([each / CONFIDENCE_SCALE for each in confidences], draft.tokens == truth.tokens))
            if (
                truth.tokens[0] not in end_tokens
                and truth.computed + 2 < verifier.runner.engine.capacity.context
            ):
                news[truth.sequence] = (truth.computed, truth.tokens)
    return results


def first_token_acceptance(
    drafter: Drafter, verifier: Verifier, prompts: Sequence[list[int]], end_tokens: Sequence[int], tokens: int
) -> float:
    """Of the drafter's model alone, with no copied token. Both stages are left empty."""
    copy, drafter.copy = drafter.copy, False
    try:
        return statistics.mean(right for _, right in rehearse(drafter, verifier, prompts, end_tokens, tokens))
    finally:
        drafter.copy = copy
        for stage in (drafter, verifier):
            stage.release(list(stage.rows))
