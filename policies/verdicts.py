"""How a stage's answer changes a sequence: guesses are added, confirmed or withdrawn."""

from policies.state import Acceptance, Sequence
from protocol import DraftFeed, Fork, Outcome, Output, VerifyFeed, agreement


def _agreed(first: list[int], second: list[int]) -> tuple[int, bool]:
    """The length of the common prefix, and whether a difference ended it."""
    common = agreement(first, second)
    return common, common < min(len(first), len(second))


def take_draft(sequence: Sequence, feed: DraftFeed, outcome: Outcome, acceptance: Acceptance) -> None:
    mirror, origin, tokens = sequence.at_draft, feed.base + len(feed.tokens), outcome.tokens
    mirror.computed = min(outcome.computed, mirror.known)
    if mirror.known < origin or not feed.length or outcome.computed < origin:
        return  # built on a guess that has since failed, or not a draft at all
    sequence.asked = origin
    if not tokens:
        acceptance.record(sequence, 0, 1)
        return
    mirror.known, mirror.computed = origin + len(tokens), origin + len(tokens) - 1
    sequence.confident = bool(outcome.chances)

    # The verifier may have moved on meanwhile. What it has said since is the first test.
    agreed, wrong = _agreed(tokens, sequence.tokens[origin:])
    if (agreed or wrong) and not outcome.supports:
        acceptance.record(sequence, agreed, agreed + wrong)
    if wrong:
        sequence.withdraw(origin + agreed)
        return
    sequence.guess += tokens[agreed:]
    sequence.supports += outcome.supports[agreed:]
    forks: list[tuple[Fork, ...]] = [()] * len(tokens)
    for fork in outcome.forks:
        forks[fork.depth] += (fork,)
    sequence.forks += forks[agreed:]
    if outcome.chances:
        sequence.chances += [chance / 255 for chance in outcome.chances[agreed:]]
    else:
        sequence.chances += [acceptance.of(sequence)] * (len(tokens) - agreed)


def take_verdict(sequence: Sequence, feed: VerifyFeed, outcome: Outcome, acceptance: Acceptance) -> Output:
    """Commits the verifier's tokens, up to an end token or the length limit."""
    request, tokens, start = sequence.request, outcome.tokens, len(sequence.tokens)
    mirror, finish, checked = sequence.at_verify, None, len(feed.draft) + len(feed.forks)
    mirror.computed = outcome.computed
    if not tokens:
        return Output(request.sequence, [], scores=outcome.scores, cached=outcome.cached)
    mirror.known, mirror.computed = start + len(tokens), start + len(tokens) - 1

    agreed, wrong = _agreed(sequence.guess, tokens) if sequence.guess else (0, False)
    hits, trials = agreed, agreed + wrong
    if sequence.supports:  # a sampled guess that was not checked only matched by luck
        hits, trials = min(hits, checked), min(trials, checked)
    acceptance.record(sequence, hits, trials)
    if sequence.confident:
        for chance, forks in zip(sequence.chances[:trials], sequence.forks, strict=False):
            acceptance.chances.append([chance, *(fork.chance / 255 for fork in forks)])
    if wrong:
        sequence.withdraw(start + agreed)
    elif agreed:
        sequence.drop_guesses(agreed)

    accepted = len(tokens) - 1
    if start + len(tokens) >= sequence.limit:
        tokens, finish = tokens[: sequence.limit - start], "length"
    for at, token in enumerate(tokens):
        if token in request.end_tokens:
            tokens, finish = tokens[: at + 1], "stop"
            break
    sequence.tokens += tokens
    accepted = min(accepted, len(tokens))
    return Output(
        request.sequence, tokens, accepted, checked - accepted, finish, outcome.scores, outcome.cached
    )
