"""Turns a policy's picks into calls: only what a stage lacks, and prompts a chunk at a time."""

import math

from policies.costs.pass_cost import Sizes, passes_of
from policies.policy import DraftOrder, Picks, forks_of
from policies.state.lane import Sequence
from policies.state.stage import StageState
from protocol.messages import (
    MAX_ROWS,
    MAX_SCORED_ROWS,
    DraftCall,
    DraftSequence,
    Sampling,
    VerifyCall,
    VerifySequence,
)

CHUNK_ROWS = 512  # the most prompt tokens in a pass
SHORT_LAG = 40  # a drafter this close is brought up to date whole
# A pass's time for prompts, with and without streams waiting. A new request may have to wait for the second.
PREFILL_S, IDLE_PREFILL_S = 0.1, 0.3
# Or this many one-token passes, so that a slow model's are not tiny.
_PREFILL_PASSES, _IDLE_PREFILL_PASSES = 4, 12
_LINGER_S = 1.0  # chunks stay short for so long after a stream ends, as its client often asks again
_BRIEF_CHUNKS = 5  # a prompt with more than this left is long
_OLDEST_SHARE = 0.5  # of the time for prompts, so that short ones can't starve a long one
PROFILING_SEQUENCE, _AUDITION_LENGTH = -2, 4  # the id of a sequence that no client has; its draft tokens
_STUB = 1.25  # a prompt is finished if that takes up to this much of its share


def _row_seconds(stage: StageState, sequence: Sequence, lag: int) -> float:
    """The mean for what is left of its prompt. Each row of one that is scored needs logits."""
    per_output = stage.cost.rates[0] if sequence.request.sampling.score_prompt else 0
    return stage.cost.row_seconds(len(sequence.tokens) - lag / 2) + per_output


def _chunks_left(stage: StageState, sequence: Sequence, lag: int, seconds: float) -> float:
    """Of so many seconds each. A scored prompt's may be more, as a pass scores only so many rows."""
    chunks = lag * _row_seconds(stage, sequence, lag) / seconds
    return max(chunks, lag / MAX_SCORED_ROWS) if sequence.request.sampling.score_prompt else chunks


def _share(stage: StageState, lags: dict[Sequence, int], seconds: float) -> dict[Sequence, int]:
    """Splits a pass's time among long feeds: half for the oldest, then the shortest first."""
    quotas, rows = dict.fromkeys(lags, 0), CHUNK_ROWS
    turns = [(sequence, 1.0) for sequence in sorted(lags, key=lags.__getitem__)]
    if len(turns) > 1:
        turns.insert(0, (next(iter(lags)), _OLDEST_SHARE))
    for sequence, share in turns:
        row_s = _row_seconds(stage, sequence, lags[sequence])
        allowed = math.ceil(share * min(rows, seconds / row_s))
        remaining = lags[sequence] - quotas[sequence]
        granted = remaining if remaining <= min(rows, _STUB * allowed) else min(remaining, allowed)
        quotas[sequence] += granted
        rows -= granted
        seconds -= granted * row_s
        if rows <= 0 or seconds <= 0:
            break
    return quotas


def _dispatch(
    stage: StageState, call: DraftCall | VerifyCall, work: Sizes, now: float, leased: bool = False
) -> None:
    seconds = stage.cost.seconds(passes_of(work, isinstance(call, DraftCall)))
    stage.call, stage.leased, stage.shared_s = call, leased, 0.0
    stage.sent_at, stage.due_at = now, now + seconds + (0 if leased else stage.link_s)


def adopt_call(stage: StageState, call: VerifyCall, running: dict[int, Sequence], now: float) -> None:
    """The verifier has gone on to this under its lease."""
    for feed in call.scheduled:
        if sequence := running.get(feed.sequence):
            sequence.progress.verifying = len(feed.draft)
    _dispatch(
        stage, call, [(1, feed.base, len(feed.draft) + len(feed.forks)) for feed in call.scheduled], now, True
    )


def _prompt_quotas(stage: StageState, picks: Picks, now: float) -> tuple[dict[Sequence, int], bool]:
    """Each prompt's rows in this pass, and whether a long one has any."""
    lags = {s: lag for s, _ in picks if (lag := len(s.tokens) - s.at_verify.computed) > 1}
    if not lags:
        return {}, False
    seconds = max(PREFILL_S, _PREFILL_PASSES * stage.cost.table[0])
    begun = {s: lag for s, lag in lags.items() if s.at_verify.known}  # the prefix cache may have the others
    long = {s for s, lag in begun.items() if _chunks_left(stage, s, lag, seconds) > _BRIEF_CHUNKS}
    quotas = dict.fromkeys(lags, 0)
    if len(lags) < len(picks):  # others stream
        stage.streamed_at = now
        if now < stage.long_prompts_rest_until:
            lags = {s: lag for s, lag in lags.items() if s not in long}
    elif now > stage.streamed_at + _LINGER_S:
        seconds = max(IDLE_PREFILL_S, _IDLE_PREFILL_PASSES * stage.cost.table[0])
    quotas |= _share(stage, lags, seconds)
    return quotas, any(quotas[s] for s in long)


def verify_call(stage: StageState, picks: Picks, now: float) -> VerifyCall:
    quotas, stage.reads_long_prompt = _prompt_quotas(stage, picks, now)
    feeds, work, spare_rows = [], [], MAX_ROWS - CHUNK_ROWS - len(picks)
    for pick in picks:
        (sequence, length), forks = pick, forks_of(pick)
        mirror, quota = sequence.at_verify, quotas.get(sequence, 1)
        if not quota:
            continue
        still_prefilling = mirror.computed + quota < len(sequence.tokens)
        if still_prefilling or length + len(forks) > spare_rows:
            length, forks = 0, []
        spare_rows -= length + len(forks)
        base, request, draft = mirror.known, sequence.request, sequence.draft
        feeds.append(
            VerifySequence(
                request.sequence,
                base,
                sequence.tokens[base:],
                quota,
                draft.tokens[:length],
                draft.distributions[:length],
                None if base else request.sampling,
                forks,
                0 if base else sequence.progress.admission,
            )
        )
        work.append((quota, mirror.computed + quota, length + len(forks)))
        mirror.sent(len(sequence.tokens))
        sequence.progress.verifying = length
    call = VerifyCall(feeds, stage.alone)
    _dispatch(stage, call, work, now)
    return call


def _unsent(sequence: Sequence) -> list[int]:
    """What the drafter lacks of the history and the pending draft."""
    known, settled = sequence.at_draft.known, len(sequence.tokens)
    return sequence.tokens[known:] + sequence.draft.tokens[max(known - settled, 0) :]


def draft_call(stage: StageState, order: DraftOrder, now: float) -> DraftCall:
    lags = {sequence: 0 if sequence in order.copy_only else sequence.draft_lag for sequence, _ in order.picks}
    quotas = _share(stage, {s: lag for s, lag in lags.items() if lag > SHORT_LAG}, order.catch_up_s)
    feeds, work, spare_rows = [], [], MAX_ROWS
    for sequence, length in order.picks:
        mirror, lag = sequence.at_draft, lags[sequence]
        quota = quotas.get(sequence, lag)
        if lag and not 0 < quota <= spare_rows:
            continue
        spare_rows -= quota
        base, request, unsettled = mirror.known, sequence.request, len(sequence.draft.tokens)
        sampling = None if base else request.sampling
        unsent, branching = _unsent(sequence), order.branching.get(sequence) if length > 1 else None
        feeds.append(
            DraftSequence(request.sequence, base, unsent, quota, length, unsettled, sampling, branching)
        )
        if branching:
            work += [(0, sequence.reach, length)] * branching.most
        if quota:
            work.append((quota, mirror.computed + quota, length if quota == lag else 0))
        mirror.sent(sequence.reach)
    call = DraftCall(feeds, order.floors, stage.alone, order.longest_copy)
    _dispatch(stage, call, work, now)
    return call


def audition_call(stage: StageState, now: float) -> DraftCall:
    call = DraftCall([DraftSequence(PROFILING_SEQUENCE, 0, [0], 1, _AUDITION_LENGTH, sampling=Sampling())])
    _dispatch(stage, call, [(1, 1, _AUDITION_LENGTH)], now)
    return call
