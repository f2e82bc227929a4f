"""Turns a policy's picks into calls: only what a stage lacks, and prompts a chunk at a time."""

import math

from policies.costs import passes_of
from policies.policy import DraftOrder, Picks
from policies.state import Sequence, Stage
from protocol import MAX_ROWS, DraftCall, DraftFeed, VerifyCall, VerifyFeed

CHUNK_ROWS = 512  # the most prompt tokens in a pass
SHORT_LAG = 40  # a drafter this close is brought up to date whole
PREFILL_S, IDLE_PREFILL_S = 0.1, 0.6  # a pass's time for prompts, with and without streams waiting


def _share(stage: Stage, lags: dict[Sequence, int], seconds: float) -> dict[Sequence, int]:
    """Splits a pass's time among long feeds: half for the oldest, then the shortest first."""
    quotas, rows = dict.fromkeys(lags, 0), CHUNK_ROWS
    turns = [(sequence, 1.0) for sequence in sorted(lags, key=lags.__getitem__)]
    if len(turns) > 1:
        turns.insert(0, (next(iter(lags)), 0.5))
    for sequence, part in turns:
        price = stage.cost.row_seconds(len(sequence.tokens) - lags[sequence] / 2)
        allowed = math.ceil(part * min(rows, seconds / price))
        granted = min(lags[sequence] - quotas[sequence], allowed)
        if rows >= lags[sequence] - quotas[sequence] <= 1.25 * allowed:  # leave no stub of a chunk
            granted = lags[sequence] - quotas[sequence]
        quotas[sequence] += granted
        rows, seconds = rows - granted, seconds - granted * price
        if rows <= 0 or seconds <= 0:
            break
    return quotas


def _dispatch(
    stage: Stage, call: DraftCall | VerifyCall, work: list[tuple[int, int, int]], now: float
) -> None:
    seconds = stage.cost.seconds(passes_of(work, isinstance(call, DraftCall)))
    stage.call, stage.sent_at, stage.due_at, stage.shared_s = call, now, now + seconds + stage.link_s, 0.0


def verify_call(stage: Stage, picks: Picks, now: float) -> VerifyCall:
    lags = {s: lag for s, _ in picks if (lag := len(s.tokens) - s.at_verify.computed) > 1}
    quotas = {}
    if lags:
        seconds, passes = (IDLE_PREFILL_S, 12) if len(lags) == len(picks) else (PREFILL_S, 4)
        quotas = _share(stage, lags, max(seconds, passes * stage.cost.table[0]))
    feeds, work, spare = [], [], MAX_ROWS - CHUNK_ROWS - len(picks)
    for sequence, count in picks:
        mirror, quota = sequence.at_verify, quotas.get(sequence, 1)
        forks, sequence.chosen_forks = sequence.chosen_forks, []
        if not quota:
            continue
        if mirror.computed + quota < len(sequence.tokens) or count + len(forks) > spare:
            count, forks = 0, []
        spare -= count + len(forks)
        base, request = mirror.known, sequence.request
        feeds.append(
            VerifyFeed(
                request.sequence,
                base,
                sequence.tokens[base:],
                quota,
                sequence.guess[:count],
                sequence.supports[:count],
                None if base else request.sampling,
                forks,
            )
        )
        work.append((quota, mirror.computed + quota, count + len(forks)))
        mirror.known, sequence.verifying = len(sequence.tokens), count
    call = VerifyCall(feeds)
    _dispatch(stage, call, work, now)
    return call


def draft_call(stage: Stage, order: DraftOrder, now: float) -> DraftCall:
    lags = {sequence: sequence.draft_lag for sequence, _ in order.picks}
    quotas = _share(stage, {s: lag for s, lag in lags.items() if lag > SHORT_LAG}, order.catch_up_s)
    feeds, work, spare = [], [], MAX_ROWS
    for sequence, length in order.picks:
        mirror, lag, tokens = sequence.at_draft, lags[sequence], sequence.tokens
        quota = quotas.get(sequence, lag)
        if not 0 < quota <= spare:
            continue
        spare -= quota
        base, request = mirror.known, sequence.request
        feeds.append(
            DraftFeed(
                request.sequence,
                base,
                tokens[base:] + sequence.guess
                if base < len(tokens)
                else sequence.guess[base - len(tokens) :],
                quota,
                length,
                len(sequence.guess),
                None if base else request.sampling,
            )
        )
        work.append((quota, mirror.computed + quota, length if quota == lag else 0))
        mirror.known = sequence.reach
    call = DraftCall(feeds, order.floors)
    _dispatch(stage, call, work, now)
    return call
