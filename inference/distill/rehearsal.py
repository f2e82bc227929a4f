"""Tries a drafter on the verifier's greedy answers, outside any cluster."""

from collections.abc import Sequence

from inference.drafter import Drafter
from inference.verifier import Verifier
from protocol import CONFIDENCE_SCALE, DraftCall, DraftFeed, Floors, Sampling, VerifyCall, VerifyFeed


def rehearse(
    drafter: Drafter, verifier: Verifier, prompts: Sequence[list[int]], end_tokens: Sequence[int], tokens: int
) -> list[tuple[list[float], bool]]:
    """For each token of the answers: the confidence of its draft and its forks, and whether it was right."""
    results, sampling = [], Sampling()
    news = {index: (0, prompt) for index, prompt in enumerate(prompts)}  # base, and tokens after it
    for _ in range(tokens):
        drafts = drafter.handle(
            DraftCall(
                [DraftFeed(i, at, new, len(new), 1, 0, sampling) for i, (at, new) in news.items()],
                Floors(fork=10),
            )
        )
        truths = verifier.handle(
            VerifyCall([VerifyFeed(i, at, new, len(new), [], [], sampling) for i, (at, new) in news.items()])
        )
        news = {}
        for draft, truth in zip(drafts.outcomes, truths.outcomes, strict=True):
            confidences = (*draft.chances, *(fork.chance for fork in draft.forks))
            results.append(([each / CONFIDENCE_SCALE for each in confidences], draft.tokens == truth.tokens))
            if (
                truth.tokens[0] not in end_tokens
                and truth.computed + 2 < verifier.runner.engine.capacity.context
            ):
                news[truth.sequence] = (truth.computed, truth.tokens)
    return results
