"""Measures the links, the passes and the rounds, and refits the cost models to them."""

from typing import NamedTuple

from policies.costs.contention import Contention
from policies.costs.pass_cost import draft_passes, verify_pass
from policies.state.drafter import FIRST_PROFILING_CALLS, DrafterState
from policies.state.lane import LaneState
from policies.state.stage import StageState
from protocol.messages import DraftCall, PassSize, StageReply, VerifyCall

_SMOOTHING = 0.1  # The link's and the round's moving averages span ten calls, which is about a second.
# One hiccup must not stop speculation. So a round trip counts as at most this many times the usual one, plus
# about a time slice of the operating system. Several such round trips in a row are a real change.
_MAX_LINK_SPIKE = 4
_TIME_SLICE_S = 0.005
_SPIKES_OF_A_CHANGE = 3
# Costs are refitted for this many calls at once, because the first refit finds the CPU's caches cold and
# takes longest by far.
_REFIT_BATCH = 6


class _Measurement(NamedTuple):
    """A finished call, kept until there is time to learn from it."""

    stage: StageState
    call: DraftCall | VerifyCall
    reply: StageReply
    shared_s: float
    contention: Contention | None  # It is that of the drafter that may have worked at the same time.


def _passes_of(call: DraftCall | VerifyCall, reply: StageReply) -> list[PassSize]:
    if reply.passes:
        return reply.passes
    if isinstance(call, DraftCall):
        return draft_passes([(output.fresh, output.computed, len(output.tokens)) for output in reply.outputs])
    work = [
        (output.fresh, output.computed, len(scheduled.draft) + len(scheduled.forks))
        for scheduled, output in zip(call.scheduled, reply.outputs, strict=True)
    ]
    return [verify_pass(work)]


def _link_time(stage: StageState, reply: StageReply, now: float) -> float:
    return max(now - stage.sent_at - reply.seconds, 0.0)


def _learn_link(stage: StageState, link_s: float) -> None:
    spike_s = _MAX_LINK_SPIKE * stage.link_s + _TIME_SLICE_S
    stage.link_spikes_s = (*stage.link_spikes_s, link_s) if link_s > spike_s else ()
    if len(stage.link_spikes_s) == _SPIKES_OF_A_CHANGE:
        stage.link_s = min(stage.link_spikes_s)
        stage.link_spikes_s = ()
    else:
        stage.link_s += _SMOOTHING * (min(link_s, spike_s) - stage.link_s)


class Timing:
    def __init__(self, state: LaneState) -> None:
        self._state = state
        self._measurements: list[_Measurement] = []
        self.round_s: float | None = None

    def replied(self, stage: StageState, call: DraftCall | VerifyCall, reply: StageReply, now: float) -> None:
        verify, drafter = self._state.verify, self._state.active_drafters[0]
        both_were_busy = drafter.stage.call and verify.call
        if both_were_busy and (stage is drafter.stage or stage is verify):
            overlap_s = now - max(drafter.stage.sent_at, verify.sent_at)
            verify.shared_s += max(min(overlap_s, reply.seconds), 0.0)
        if not stage.leased:
            _learn_link(stage, _link_time(stage, reply, now))
        is_complete = len(reply.outputs) == len(call.scheduled)
        only_copied = reply.passes == []
        # Of the replies that were held back to be sent together, the last one is enough to learn from.
        if is_complete and not (only_copied or reply.held_s or reply.overlapped):
            contention = None if self._state.in_turns else drafter.contention
            self._measurements.append(_Measurement(stage, call, reply, stage.shared_s, contention))

    def count_waiting(self, reply: StageReply, now: float) -> None:
        """Counts a call's work for other sequences as waiting time of each one that has no token yet.

        A call's time is shared among its sequences by the tokens that it computed for each.
        """
        starting = [
            sequence for sequence in self._state.running.values() if sequence.progress.queued_s is not None
        ]
        if not starting:
            return
        rows = {output.sequence: output.fresh for output in reply.outputs}
        total = sum(rows.values())
        for sequence in starting:
            progress = sequence.progress
            seconds = min(reply.seconds, max(now - progress.waits_since, 0))
            progress.waits_since = now
            others_rows = total - rows.get(sequence.id, 0)
            progress.queued_s = (progress.queued_s or 0) + seconds * others_rows / max(total, 1)

    def profiled(self, drafter: DrafterState, reply: StageReply, now: float) -> None:
        """Learns from a profiling call. These are rare, so the estimates are means of only the last few."""
        stage = drafter.stage
        drafter.profiling_calls += 1
        weight = 1 / min(drafter.profiling_calls, FIRST_PROFILING_CALLS)
        stage.link_s += weight * (_link_time(stage, reply, now) - stage.link_s)
        if reply.passes:
            error = reply.seconds / stage.cost.seconds(reply.passes) - 1
            stage.cost.scale(1 + weight * error)

    def plain_round_s(self, call: VerifyCall) -> float:
        """Returns what a token for each running sequence would take with no drafts, on all the cores."""
        verify, rows = self._state.verify, len(self._state.running)
        context = rows * call.scheduled[0].base
        return verify.cost_if(alone=True).seconds([PassSize(rows, rows, context, context)]) + verify.gap_s

    def round_took(self, seconds: float) -> None:
        previous_s = self.round_s or seconds
        self.round_s = previous_s + _SMOOTHING * (seconds - previous_s)

    def learn(self) -> None:
        if len(self._measurements) >= _REFIT_BATCH:
            for measurement in self._measurements:
                self._refit(measurement)
            self._measurements.clear()

    def _refit(self, measurement: _Measurement) -> None:
        stage, call, reply, shared_s, contention = measurement
        is_verifier = stage is self._state.verify
        if is_verifier and not all([output.fresh for output in reply.outputs]):  # noqa: C419
            return  # Some sequence only waited for its grammar's mask.
        cost, passes, seconds = stage.cost_if(call.alone), _passes_of(call, reply), reply.seconds
        if is_verifier and contention:
            seconds = contention.learn(cost.seconds(passes), shared_s, seconds)
        cost.learn(passes, seconds)
        if stage.cores:
            stage.cores.drift(call.alone)
