"""The scheduler's side of its drafters: it calls them, takes their drafts, and keeps score of them."""

from itertools import accumulate
from operator import mul

from policies.policy import DraftOrder, Pick
from policies.scheduler.calls import PROFILING_SEQUENCE, draft_call, profiling_call
from policies.scheduler.updates import add_draft, commit_tokens, count_sources, take_branch
from policies.scheduler.work import WorkBuilder
from policies.state.drafter import DrafterState
from policies.state.lane import LaneState
from policies.state.sequence import Sequence
from protocol.messages import (
    DraftCall,
    DraftSequence,
    ModelOutput,
    Release,
    RequestOutput,
    StageReply,
    VerifySequence,
)

# A sequence goes without drafts for a while if its drafter has no room for it, as others may soon end. It
# pauses for longer if the drafter raised an error on it, which is likely to happen again.
_NO_ROOM_PAUSE_S = 1.0
_ERROR_PAUSE_S = 10.0
_BRANCH_HIT_SMOOTHING = 0.05  # The hit rate spans 20 rejections, which is about one answer.
_FRUITLESS_CALL_TOKENS = 4  # A call that brings nothing counts as a broken promise of a usual draft.
# An idle drafter is timed again so rarely that its owner hardly notices: for at most this share of its time,
# and not before the choice of drafters has been reviewed twice.
_PROFILING_SHARE = 0.05
_MIN_PROFILING_GAP_S = 2.0


class Drafting:
    def __init__(self, state: LaneState, out: WorkBuilder) -> None:
        self._state = state
        self._out = out

    def call(self, order: DraftOrder, now: float) -> bool:
        """Sends an order to its sequences' drafter. Returns False if that has room for none of them."""
        drafter = self._state.drafter_of(order.picks[0][0])
        stage, picks = drafter.stage, []
        for sequence, length, *_ in order.picks:
            start = sequence.length_with_draft
            length = max(min(length, sequence.limit - start - 1), 0)
            if start + length <= stage.capacity.context and stage.reserve(sequence.draft_kv, start + length):
                picks.append(Pick(sequence, length))
            else:
                self._pause(sequence, now + _NO_ROOM_PAUSE_S)
        if picks:
            self._out.send(drafter.name, draft_call(stage, picks, order, now))
        return bool(picks)

    def _pause(self, sequence: Sequence, until: float) -> None:
        self._state.drafter_of(sequence).stage.release(sequence.id, sequence.draft_kv)
        sequence.progress.drafts_resume_at = until

    def take_drafts(self, drafter: DrafterState, call: DraftCall, reply: StageReply, now: float) -> None:
        outputs = {output.sequence: output for output in reply.outputs}
        for scheduled in call.scheduled:
            sequence = self._state.running.get(scheduled.sequence)
            if sequence is None or sequence.progress.drafter != drafter.name:
                continue
            output = outputs.get(sequence.id)
            if not drafter.is_own and _was_fruitless(sequence, scheduled, output):
                self._add_credit(drafter, _FRUITLESS_CALL_TOKENS, 0)
            if output:
                add_draft(sequence, scheduled, output, drafter.acceptance)
                if scheduled.branching:
                    self._keep_branches(drafter, sequence, scheduled, reply)
                if not scheduled.length:
                    self._state.changes += 1  # The drafter has caught up, and may now be worth waiting for.
            elif sequence.id in reply.failed:
                self._pause(sequence, now + _ERROR_PAUSE_S)
            else:
                # The drafter lacks the prefix, so its next call has the whole history.
                sequence.draft_kv.roll_back(0)

    def _add_credit(self, drafter: DrafterState, promised: float, delivered: int) -> None:
        drafter.credit.add(promised, delivered)
        if not drafter.credit.is_good:
            self._state.changes += 1

    def _keep_branches(
        self, drafter: DrafterState, sequence: Sequence, scheduled: DraftSequence, reply: StageReply
    ) -> None:
        start = scheduled.base + len(scheduled.tokens) - scheduled.unsettled
        sequence.draft.branches = [
            (start, branch) for branch in reply.branches if branch.sequence == sequence.id
        ]
        if len(sequence.tokens) > start:  # The verifier has answered first.
            self._resolve_branches(drafter, sequence)

    def _resolve_branches(self, drafter: DrafterState, sequence: Sequence) -> None:
        """Drops a sequence's branches, after taking the one that the verifier's correction begins."""
        if not sequence.draft.tokens:
            was_hit = take_branch(sequence, drafter.acceptance)
            drafter.branch_hit_rate += _BRANCH_HIT_SMOOTHING * (was_hit - drafter.branch_hit_rate)
        sequence.draft.branches = []

    def take_verified(
        self, sequence: Sequence, scheduled: VerifySequence, output: ModelOutput
    ) -> RequestOutput:
        """Commits the verifier's tokens, and scores the sequence's drafter by them."""
        drafter = self._state.drafter_of(sequence)
        if len(output.tokens) > 1:
            count_sources(sequence, scheduled, output, drafter.stats.accepted)
        if scheduled.draft and output.tokens and not drafter.is_own:
            # The expected number of accepted tokens is the sum of the probabilities of reaching past each.
            promised = sum(accumulate(sequence.draft.confidences[: len(scheduled.draft)], mul))
            self._add_credit(drafter, promised, len(output.tokens) - 1)
        result = commit_tokens(sequence, scheduled, output, drafter.acceptance)
        drafter.stats.checked_tokens += result.accepted + result.rejected
        drafter.stats.kept_tokens += result.accepted
        if sequence.draft.branches and result.tokens:
            self._resolve_branches(drafter, sequence)
        return result

    def lose(self, drafter: DrafterState, now: float) -> None:
        """Gives a lost drafter's sequences to the lane's own drafter, until the policy chooses again."""
        state = self._state
        for sequence in state.sequences_of(drafter):
            drafter.stage.release(sequence.id, sequence.draft_kv)
            state.assign(sequence, state.own_drafter)
        drafter.profiling_calls = 0
        if drafter.is_active and not drafter.is_own:
            drafter.is_active = False
            drafter.backoff.begin(now)
            if not state.active_drafters:
                state.own_drafter.is_active = True

    def profile_idle_drafters(self, now: float) -> None:
        """Times each drafter that has no sequences on a made-up one.

        So a guest is measured by our own clock, before any stream depends on it and before it sees any text.
        """
        for drafter in self._state.drafters.values():
            stage = drafter.stage
            if drafter.is_own or stage.call or not stage.up:
                continue
            gap_s = max((stage.due_at - stage.sent_at) / _PROFILING_SHARE, _MIN_PROFILING_GAP_S)
            is_stale = not drafter.is_active and now > stage.sent_at + gap_s
            may_time_again = (
                is_stale and self._state.running and not self._state.is_needed_for_prompts(drafter)
            )
            if not drafter.is_profiled or may_time_again:
                self._out.send(drafter.name, profiling_call(stage, now))
                self._out.send(drafter.name, Release([PROFILING_SEQUENCE]))


def _was_fruitless(sequence: Sequence, scheduled: DraftSequence, output: ModelOutput | None) -> bool:
    """Says whether the draft model was asked to run, but gave neither a draft nor half of its chunk."""
    if not scheduled.quota:
        return False
    if output is None:
        return True
    return not output.tokens and output.computed <= sequence.draft_kv.computed + scheduled.quota // 2
