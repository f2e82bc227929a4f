"""Updates a sequence from a stage's output: draft tokens are added, accepted or rejected."""

from collections import Counter

from policies.state.acceptance import Acceptance
from policies.state.sequence import Sequence
from protocol.messages import (
    DraftSequence,
    DraftSource,
    ModelOutput,
    RequestOutput,
    VerifySequence,
    common_prefix_length,
)


def _compare(draft: list[int], verified: list[int]) -> tuple[int, bool]:
    """Returns how many draft tokens are right, and whether a wrong one follows them."""
    # The first two cases are the usual ones, and need no loop.
    if not verified:
        return 0, False
    if draft == verified[: len(draft)]:
        return len(draft), False
    right = common_prefix_length(draft, verified)
    return right, right < len(verified)


def add_draft(
    sequence: Sequence, scheduled: DraftSequence, output: ModelOutput, acceptance: Acceptance
) -> None:
    """Appends a drafter's tokens to the pending draft, unless the verifier has overtaken them."""
    kv, draft = sequence.draft_kv, sequence.draft
    start = scheduled.base + len(scheduled.tokens)  # This is the position of the first new token.
    kv.replied(output.computed)
    built_on_a_rejected_draft = kv.known < start
    only_catching_up = not scheduled.length or (scheduled.quota and output.computed < start)
    if built_on_a_rejected_draft or only_catching_up:
        return
    draft.drafted_at = start
    draft.is_copied = not scheduled.quota
    if not output.tokens:
        acceptance.record(sequence, 0, 0 if draft.is_copied else 1)
        return
    if draft.is_copied:
        kv.sent(start + len(output.tokens))
    else:
        kv.generated(start + len(output.tokens))
    draft.has_own_confidences = output.may_be_trimmed_by_value

    # The verifier may have generated tokens meanwhile. They test the start of the draft for free.
    right, has_wrong = _compare(output.tokens, sequence.tokens[start:])
    # A drawn token that matches without being verified does so by luck, and is no evidence.
    if (right or has_wrong) and not output.supports:
        acceptance.record(sequence, right, right + has_wrong)
    if has_wrong:
        sequence.reject_draft(start + right)
    else:
        draft.extend(output, right, acceptance.of(sequence))


def take_branch(sequence: Sequence, acceptance: Acceptance) -> bool:
    """Takes the branch that begins with the verifier's tokens as the draft. Says whether there was one."""
    draft = sequence.draft
    for start, branch in draft.branches:
        verified = sequence.tokens[start:]
        if len(branch.tokens) > len(verified) and branch.tokens[: len(verified)] == verified:
            draft.extend(branch, len(verified), acceptance.of(sequence))
            draft.has_own_confidences = True
            draft.is_copied = False
            return True
    return False


def _settle_draft(sequence: Sequence, tokens: list[int], draft_rows: int, acceptance: Acceptance) -> None:
    """Compares the pending draft with the verifier's tokens. The pass had `draft_rows` rows of it."""
    draft = sequence.draft
    right, has_wrong = _compare(draft.tokens, tokens)
    accepted, tested = (0, 0) if draft.is_copied else (right, right + has_wrong)
    if draft.distributions:
        # A drawn token that matches without being verified does so by luck, and is no evidence.
        accepted, tested = min(accepted, draft_rows), min(tested, draft_rows)
    acceptance.record(sequence, accepted, tested)
    if draft.has_own_confidences and tested:
        acceptance.recent_drafts.append((draft.confidences[:tested], draft.forks[:tested]))
    if has_wrong:
        sequence.reject_draft(len(sequence.tokens) + right)
    elif right:
        draft.drop_first(right)


def count_sources(
    sequence: Sequence, scheduled: VerifySequence, output: ModelOutput, counts: Counter[int]
) -> None:
    """Counts the accepted tokens by their DraftSource. Call it before `commit_tokens`."""
    accepted = len(output.tokens) - 1
    if output.tokens[:accepted] != scheduled.draft[:accepted]:  # The last accepted token was a fork.
        counts[DraftSource.FORK] += 1
        accepted -= 1
    counts.update(sequence.draft.sources[:accepted])


def _cut_at_the_end(sequence: Sequence, tokens: list[int]) -> tuple[list[int], str | None]:
    """Returns the tokens up to an end token or the length limit, and the finish reason if there is one."""
    room = sequence.limit - len(sequence.tokens)
    end_tokens = sequence.request.end_tokens
    for count, token in enumerate(tokens[:room], 1):
        if token in end_tokens:
            return tokens[:count], "stop"
    if len(tokens) >= room:
        return tokens[:room], "length"
    return tokens, None


def continues_history(sequence: Sequence, output: ModelOutput) -> bool:
    """Says whether the verifier's output builds on exactly the tokens that the sequence has now.

    An admission begins by sending the verifier the whole history, and its outputs are committed in order. So
    within one admission, two histories of the same length are the same tokens.
    """
    return output.admission == sequence.progress.admission and output.position == len(sequence.tokens)


def commit_tokens(
    sequence: Sequence, scheduled: VerifySequence, output: ModelOutput, acceptance: Acceptance
) -> RequestOutput:
    """Appends the verifier's tokens to the history, and returns them for the client."""
    if not output.tokens:  # The prompt is not yet read to its end.
        sequence.verify_kv.replied(output.computed)
        return RequestOutput(sequence.id, [], scores=output.scores, cached=output.cached)
    sequence.verify_kv.generated(len(sequence.tokens) + len(output.tokens))
    draft_rows = len(scheduled.draft) + len(scheduled.forks)
    if sequence.draft.tokens:
        _settle_draft(sequence, output.tokens, draft_rows, acceptance)
    else:
        acceptance.record(sequence, 0, 0)

    tokens, finish = _cut_at_the_end(sequence, output.tokens)
    sequence.tokens += tokens
    accepted = min(len(output.tokens) - 1, len(tokens))  # The output's last token is the verifier's own.
    queued_s = sequence.progress.queued_s or 0.0
    sequence.progress.queued_s = None
    return RequestOutput(
        sequence.id,
        tokens,
        accepted,
        rejected=draft_rows - accepted,
        finish=finish,
        scores=output.scores,
        cached=output.cached,
        queued_s=queued_s,
    )
