"""The scheduler's dealings with its drafters: what each is sent, and what is made of its reply."""

from dataclasses import replace
from itertools import accumulate
from operator import mul

from policies.policy import DraftOrder
from policies.scheduler.calls import audition_call, draft_call
from policies.scheduler.replies import count_sources, take_branch, take_draft, take_verdict
from policies.scheduler.work import Outgoing
from policies.state.drafter import FIRST_PROFILING_CALLS, DrafterState
from policies.state.lane import Sequence, State
from policies.state.sequence import OWN
from protocol.messages import (
    DraftCall,
    DraftSequence,
    ModelOutput,
    Release,
    RequestOutput,
    StageReply,
    VerifySequence,
)

PAUSE_S = 1.0  # how long a sequence goes without drafts after the drafter could not take it
_FAILED_PAUSE_S = 10 * PAUSE_S  # or after it raised on it, which is likelier to happen again
_FORESIGHT_SMOOTHING = 0.05
_FRUITLESS_TOKENS = 4  # a feed that brings neither a draft nor progress breaks a promise of this many

# A drafter with no sequences is timed on a made-up one. So it is measured by our clock, before any stream
# depends on it and before it has seen any text.
_AUDITION_SHARE, _LEAST_AUDITION_GAP_S = 0.05, 2.0  # of its time; and between two of the later ones


class Drafting:
    def __init__(self, state: State, out: Outgoing) -> None:
        self._state, self._out = state, out

    def feed(self, drafter: DrafterState, order: DraftOrder, now: float) -> bool:
        """Says whether it had room for any of the order."""
        stage, picks = drafter.stage, []
        for sequence, length in order.picks:
            reach = sequence.reach
            length = max(min(length, sequence.limit - reach - 1), 0)
            if reach + length <= stage.capacity.context and stage.reserve(sequence.at_draft, reach + length):
                picks.append((sequence, length))
            else:
                self._pause(sequence, now + PAUSE_S)
        if picks:
            self._out.send(drafter.name, draft_call(stage, replace(order, picks=picks), now))
        return bool(picks)

    def _pause(self, sequence: Sequence, until: float) -> None:
        self._state.drafter_of(sequence).stage.release(sequence.request.sequence, sequence.at_draft)
        sequence.progress.drafts_resume_at = until

    def take(self, drafter: DrafterState, call: DraftCall, reply: StageReply, now: float) -> None:
        state, outcomes = self._state, {outcome.sequence: outcome for outcome in reply.outputs}
        for feed in call.scheduled:
            sequence = state.running.get(feed.sequence)
            if sequence is None or sequence.progress.drafter != drafter.name:
                continue
            outcome, expected = outcomes.get(feed.sequence), sequence.at_draft.computed + feed.quota // 2
            if feed.quota and not (outcome and (outcome.tokens or outcome.computed > expected)):
                self._hold_to_account(drafter, _FRUITLESS_TOKENS, 0)
            if outcome:
                take_draft(sequence, feed, outcome, drafter.acceptance)
                if feed.branching:
                    self._keep_branches(drafter, sequence, feed, reply)
                if not feed.length:  # the drafter has caught up, and may now be worth waiting for
                    state.changes += 1
            elif feed.sequence in reply.failed:
                self._pause(sequence, now + _FAILED_PAUSE_S)
            else:
                sequence.at_draft.cut(0)

    def _hold_to_account(self, drafter: DrafterState, promised: float, kept: int) -> None:
        if drafter.name != OWN:
            drafter.credit.add(promised, kept)
            self._state.changes += not drafter.credit.is_good

    def _keep_branches(
        self, drafter: DrafterState, sequence: Sequence, feed: DraftSequence, reply: StageReply
    ) -> None:
        start = feed.base + len(feed.tokens) - feed.unsettled
        sequence.draft.branches = [(start, each) for each in reply.branches if each.sequence == feed.sequence]
        if len(sequence.tokens) > start:  # the verdict has come first
            self._after_a_verdict(drafter, sequence)

    def _after_a_verdict(self, drafter: DrafterState, sequence: Sequence) -> None:
        was_corrected = not sequence.draft.tokens
        foresaw = take_branch(sequence, drafter.acceptance)
        drafter.stage.foreseen += _FORESIGHT_SMOOTHING * was_corrected * (foresaw - drafter.stage.foreseen)

    def take_verdict(self, sequence: Sequence, feed: VerifySequence, outcome: ModelOutput) -> RequestOutput:
        drafter = self._state.drafter_of(sequence)
        if len(outcome.tokens) > 1:
            count_sources(sequence, feed, outcome, drafter.tally.accepted)
        if feed.draft and outcome.tokens and drafter.name != OWN:
            survivals = accumulate(sequence.draft.confidences[: len(feed.draft)], mul)
            self._hold_to_account(drafter, sum(survivals), len(outcome.tokens) - 1)
        output = take_verdict(sequence, feed, outcome, drafter.acceptance)
        if sequence.draft.branches and output.tokens:
            self._after_a_verdict(drafter, sequence)
        return output

    def lose(self, drafter: DrafterState, now: float) -> None:
        """Its sequences go back to the lane's own drafter, until the policy says otherwise."""
        state, own = self._state, self._state.drafters[OWN]
        for sequence in state.seen_by(drafter).running.values():
            drafter.stage.forget(sequence.at_draft)
            state.assign(sequence, own)
        drafter.auditions = 0
        if drafter in state.team and drafter is not own:
            state.team = [each for each in state.team if each is not drafter] or [own]
            drafter.rest.begin(now)

    def audition(self, now: float) -> None:
        """The lane's own drafter needs none. Others have their first at once, and more while there is
        work."""
        state = self._state
        for drafter in state.drafters.values():
            stage = drafter.stage
            if stage is state.draft or stage.call or not stage.up:
                continue
            gap_s = max((stage.due_at - stage.sent_at) / _AUDITION_SHARE, _LEAST_AUDITION_GAP_S)
            is_stale = bool(state.running) and drafter not in state.team and now > stage.sent_at + gap_s
            if is_stale or drafter.auditions < FIRST_PROFILING_CALLS:
                self._out.send(drafter.name, call := audition_call(stage, now))
                self._out.send(drafter.name, Release([feed.sequence for feed in call.scheduled]))
