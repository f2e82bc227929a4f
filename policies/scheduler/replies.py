"""How a stage's answer changes a sequence: draft tokens are added, accepted or withdrawn."""

from collections import Counter

from policies.state.acceptance import Acceptance
from policies.state.lane import Sequence
from protocol.messages import (
    DraftSequence,
    DraftSource,
    ModelOutput,
    RequestOutput,
    VerifySequence,
    common_prefix_length,
)


def _compare(draft: list[int], truth: list[int]) -> tuple[int, bool]:
    """How many draft tokens are right, and whether a wrong one follows them."""
    if not truth or draft == truth[: len(draft)]:  # the usual cases, at once
        return len(draft) if truth else 0, False
    right = common_prefix_length(draft, truth)
    return right, right < len(truth)


def take_draft(sequence: Sequence, feed: DraftSequence, outcome: ModelOutput, acceptance: Acceptance) -> None:
    mirror, draft = sequence.at_draft, sequence.draft
    start = feed.base + len(feed.tokens)  # the position of the first new token
    mirror.replied(outcome.computed)
    built_on_a_rejected_draft = mirror.known < start
    only_catching_up = not feed.length or (feed.quota and outcome.computed < start)
    if built_on_a_rejected_draft or only_catching_up:
        return
    draft.requested_at, draft.copied = start, not feed.quota
    if not outcome.tokens:
        acceptance.record(sequence, 0, 0 if draft.copied else 1)
        return
    (mirror.sent if draft.copied else mirror.generated)(start + len(outcome.tokens))
    draft.self_assessed = outcome.may_be_trimmed_by_value

    # The verifier may have moved on meanwhile. What it has said since is the first test.
    right, wrong = _compare(outcome.tokens, sequence.tokens[start:])
    if (right or wrong) and not outcome.supports:  # a drawn token that was not verified matches by luck
        acceptance.record(sequence, right, right + wrong)
    if wrong:
        sequence.withdraw(start + right)
    else:
        draft.extend(outcome, right, acceptance.of(sequence))


def take_branch(sequence: Sequence, acceptance: Acceptance) -> bool:
    """After a verdict: a sequence whose draft is gone takes the branch that foresaw the verdict, if one
    did."""
    draft = sequence.draft
    branches, draft.branches = draft.branches, []
    for start, branch in () if draft.tokens else branches:
        written = sequence.tokens[start:]
        if len(branch.tokens) > len(written) and branch.tokens[: len(written)] == written:
            draft.extend(branch, len(written), acceptance.of(sequence))
            draft.self_assessed, draft.copied = True, False
            return True
    return False


def _settle_draft(sequence: Sequence, tokens: list[int], verified: int, acceptance: Acceptance) -> None:
    """Holds the pending draft against the verifier's tokens. `verified` of it were in the pass."""
    draft = sequence.draft
    right, wrong = _compare(draft.tokens, tokens)
    accepted, tested = (0, 0) if draft.copied else (right, right + wrong)
    if draft.distributions:  # a drawn token that was not verified matches by luck
        accepted, tested = min(accepted, verified), min(tested, verified)
    acceptance.record(sequence, accepted, tested)
    if draft.self_assessed and tested:
        acceptance.tested.append((draft.confidences[:tested], draft.forks[:tested]))
    if wrong:
        sequence.withdraw(len(sequence.tokens) + right)
    elif right:
        draft.drop(right)


def count_sources(
    sequence: Sequence, feed: VerifySequence, outcome: ModelOutput, counts: Counter[int]
) -> None:
    """Of the accepted tokens. Call before `take_verdict`."""
    accepted = len(outcome.tokens) - 1
    by_fork = outcome.tokens[:accepted] != feed.draft[:accepted]
    counts.update(sequence.draft.sources[: accepted - by_fork])
    counts[DraftSource.FORK] += by_fork


def _until_the_end(sequence: Sequence, tokens: list[int]) -> tuple[list[int], str | None]:
    """The tokens up to an end token or the length limit, and the finish reason if there is one."""
    room = sequence.limit - len(sequence.tokens)
    for end in sequence.request.end_tokens:
        if end in tokens[:room]:
            ends = [tokens.index(each) for each in sequence.request.end_tokens if each in tokens]
            return tokens[: min(ends) + 1], "stop"
    return (tokens[:room], "length") if len(tokens) >= room else (tokens, None)


def continues_history(sequence: Sequence, verdict: ModelOutput) -> bool:
    """Whether the verdict builds on exactly the tokens that the sequence has now.

    An admission begins by sending the verifier the whole history, and its verdicts are committed in order. So
    within one admission, two histories of the same length are the same tokens.
    """
    return (verdict.admission, verdict.position) == (sequence.progress.admission, len(sequence.tokens))


def take_verdict(
    sequence: Sequence, feed: VerifySequence, outcome: ModelOutput, acceptance: Acceptance
) -> RequestOutput:
    """Commits the verifier's tokens, up to an end token or the length limit."""
    sequence_id = sequence.request.sequence
    if not outcome.tokens:  # its prompt is not yet read
        sequence.at_verify.replied(outcome.computed)
        return RequestOutput(sequence_id, [], scores=outcome.scores, cached=outcome.cached)
    sequence.at_verify.generated(len(sequence.tokens) + len(outcome.tokens))
    verified = len(feed.draft) + len(feed.forks)
    if sequence.draft.tokens:
        _settle_draft(sequence, outcome.tokens, verified, acceptance)
    else:
        acceptance.record(sequence, 0, 0)

    tokens, finish = _until_the_end(sequence, outcome.tokens)
    sequence.tokens += tokens
    accepted = min(len(outcome.tokens) - 1, len(tokens))  # the last token is the verifier's own
    queued_s, sequence.progress.queued_s = sequence.progress.queued_s, 0.0
    rejected = verified - accepted
    return RequestOutput(
        sequence_id, tokens, accepted, rejected, finish, outcome.scores, outcome.cached, None, queued_s
    )
