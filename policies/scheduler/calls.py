"""Builds the stages' calls from a policy's picks. A call carries only the tokens that the stage lacks."""

from policies.costs.pass_cost import SequenceWork, draft_passes, verify_pass
from policies.policy import DraftOrder, Pick
from policies.scheduler.chunking import MAX_CHUNK_ROWS, TokenCounts, size_chunks
from policies.state.sequence import Sequence
from policies.state.stage import StageState
from protocol.messages import (
    MAX_DRAFT_LENGTH,
    MAX_ROWS,
    DraftCall,
    DraftSequence,
    PassSize,
    Sampling,
    VerifyCall,
    VerifySequence,
)

# One round can leave a drafter behind by a whole draft and a few tokens more. Such a lag is not chunked.
_MAX_UNCHUNKED_LAG = MAX_DRAFT_LENGTH + 8
PROFILING_SEQUENCE = -2  # No request has a negative id, and a stage's own warm-up has −1.
_PROFILING_LENGTH = 4  # This is a usual length for a draft.


def _mark_in_flight(
    stage: StageState, call: DraftCall | VerifyCall, passes: list[PassSize], now: float, leased: bool = False
) -> None:
    stage.call = call
    stage.leased = leased
    stage.shared_s = 0.0
    stage.sent_at = now
    stage.due_at = now + stage.cost.seconds(passes) + (0 if leased else stage.link_s)


def verify_call(stage: StageState, picks: list[Pick], chunks: TokenCounts, now: float) -> VerifyCall:
    """Builds the verifier's call. `chunks` says how much to compute of each sequence that is prefilling."""
    scheduled: list[VerifySequence] = []
    work: list[SequenceWork] = []
    spare_rows = MAX_ROWS - MAX_CHUNK_ROWS - len(picks)
    for sequence, length, forks in picks:
        kv, quota = sequence.verify_kv, chunks.get(sequence, 1)
        if not quota:
            continue
        still_prefilling = kv.computed + quota < len(sequence.tokens)
        if still_prefilling or length + len(forks) > spare_rows:
            length, forks = 0, ()
        spare_rows -= length + len(forks)
        is_new = not kv.known
        scheduled.append(
            VerifySequence(
                sequence.id,
                base=kv.known,
                tokens=sequence.tokens[kv.known :],
                quota=quota,
                draft=sequence.draft.tokens[:length],
                supports=sequence.draft.distributions[:length],
                sampling=sequence.request.sampling if is_new else None,
                forks=list(forks),
                admission=sequence.progress.admission if is_new else 0,
            )
        )
        work.append((quota, kv.computed + quota, length + len(forks)))
        kv.sent(len(sequence.tokens))
        sequence.progress.verifying = length
    call = VerifyCall(scheduled, stage.alone)
    _mark_in_flight(stage, call, [verify_pass(work)], now)
    return call


def adopt_leased_call(stage: StageState, call: VerifyCall, running: dict[int, Sequence], now: float) -> None:
    """Records a pass that the verifier has begun by itself, under its lease."""
    work = []
    for scheduled in call.scheduled:
        work.append((1, scheduled.base, len(scheduled.draft) + len(scheduled.forks)))
        if sequence := running.get(scheduled.sequence):
            sequence.progress.verifying = len(scheduled.draft)
    _mark_in_flight(stage, call, [verify_pass(work)], now, leased=True)


def _unsent_tokens(sequence: Sequence) -> list[int]:
    """Returns what the drafter lacks of the history and of the pending draft."""
    known = sequence.draft_kv.known
    return sequence.tokens[known:] + sequence.draft.tokens[max(known - len(sequence.tokens), 0) :]


def draft_call(stage: StageState, picks: list[Pick], order: DraftOrder, now: float) -> DraftCall:
    """Builds a drafter's call from those of the order's picks that it has room for."""
    lags = {sequence: 0 if sequence in order.copy_only else sequence.draft_lag for sequence, _, _ in picks}
    far_behind = {sequence: lag for sequence, lag in lags.items() if lag > _MAX_UNCHUNKED_LAG}
    chunks = size_chunks(stage.cost, far_behind, order.catch_up_s)
    scheduled: list[DraftSequence] = []
    work: list[SequenceWork] = []
    spare_rows = MAX_ROWS
    for sequence, length, _ in picks:
        kv, lag = sequence.draft_kv, lags[sequence]
        quota = chunks.get(sequence, lag)
        if lag and not 0 < quota <= spare_rows:
            continue
        spare_rows -= quota
        branching = order.branching.get(sequence) if length > 1 else None
        scheduled.append(
            DraftSequence(
                sequence.id,
                base=kv.known,
                tokens=_unsent_tokens(sequence),
                quota=quota,
                length=length,
                unsettled=len(sequence.draft.tokens),
                sampling=None if kv.known else sequence.request.sampling,
                branching=branching,
            )
        )
        if branching:
            work += [(0, sequence.length_with_draft, length)] * branching.max_branches
        if quota:
            catches_up = quota == lag
            work.append((quota, kv.computed + quota, length if catches_up else 0))
        kv.sent(sequence.length_with_draft)
    call = DraftCall(scheduled, order.thresholds, stage.alone, order.longest_copy)
    _mark_in_flight(stage, call, draft_passes(work), now)
    return call


def profiling_call(stage: StageState, now: float) -> DraftCall:
    """Builds a call that times a drafter on a made-up sequence of one token."""
    call = DraftCall([DraftSequence(PROFILING_SEQUENCE, 0, [0], 1, _PROFILING_LENGTH, sampling=Sampling())])
    _mark_in_flight(stage, call, draft_passes([(1, 1, _PROFILING_LENGTH)]), now)
    return call


def is_profiling_call(call: DraftCall | VerifyCall) -> bool:
    return bool(call.scheduled) and call.scheduled[0].sequence == PROFILING_SEQUENCE
