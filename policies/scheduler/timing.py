"""What the scheduler learns from the clock: the time of each link, of each pass, and of a round."""

from typing import NamedTuple

from policies.costs.pass_cost import Contention, Sizes, passes_of
from policies.state.drafter import DrafterState
from policies.state.lane import State
from policies.state.stage import StageState
from protocol.messages import DraftCall, PassSize, StageReply, VerifyCall

_LINK_SMOOTHING, _ROUND_SMOOTHING = 0.1, 0.2  # the weight of the newest measurement
_LINK_SPIKE, _LINK_SPIKE_S = 4, 0.005  # a round trip counts as at most 4 times the usual one, plus this
_AUDITIONS_KEPT = 3
# After a pass that reads a long prompt, streams run alone for so many times its time. They keep 2 / (1 + 2).
_REST = 2
_LEARNED_TOGETHER = 6  # calls: the first takes longest by far, as it finds the CPU's caches cold


class _Timing(NamedTuple):
    """A call, as it is kept until there is time to learn from it."""

    stage: StageState
    call: DraftCall | VerifyCall
    reply: StageReply
    shared_s: float
    contention: Contention | None  # that of the drafter that may have worked beside it


def _sizes(call: DraftCall | VerifyCall, reply: StageReply) -> Sizes:
    if isinstance(call, DraftCall):
        return [(outcome.fresh, outcome.computed, len(outcome.tokens)) for outcome in reply.outputs]
    pairs = zip(call.scheduled, reply.outputs, strict=True)
    return [(outcome.fresh, outcome.computed, len(feed.draft) + len(feed.forks)) for feed, outcome in pairs]


class Timekeeper:
    def __init__(self, state: State) -> None:
        self._state, self._timings = state, list[_Timing]()
        self.round_s: float | None = None

    def replied(self, stage: StageState, call: DraftCall | VerifyCall, reply: StageReply, now: float) -> None:
        lead, verify = self._state.team[0], self._state.verify
        draft, contention = lead.stage, None if self._state.in_turns else lead.contention
        if draft.call and verify.call and (stage is draft or stage is verify):
            verify.shared_s += max(min(now - max(draft.sent_at, verify.sent_at), reply.seconds), 0.0)
        if stage.reads_long_prompt:
            stage.reads_long_prompt, stage.long_prompts_rest_until = False, now + _REST * reply.seconds
        if not stage.leased:
            link_s = min(
                max(now - stage.sent_at - reply.seconds, 0.0), _LINK_SPIKE * stage.link_s + _LINK_SPIKE_S
            )
            stage.link_s += _LINK_SMOOTHING * (link_s - stage.link_s)
        # Of replies that come together, the last will do.
        if len(reply.outputs) == len(call.scheduled) and reply.passes != [] and not reply.held_s:
            self._timings.append(_Timing(stage, call, reply, stage.shared_s, contention))

    def auditioned(self, drafter: DrafterState, reply: StageReply, now: float) -> None:
        """These are rare, so each counts for much: the mean of the first few, and then of the last few."""
        stage = drafter.stage
        drafter.auditions += 1
        weight = 1 / min(drafter.auditions, _AUDITIONS_KEPT)
        stage.link_s += weight * (max(now - stage.sent_at - reply.seconds, 0.0) - stage.link_s)
        if reply.passes:
            stage.cost.scale(1 + weight * (reply.seconds / stage.cost.seconds(reply.passes) - 1))

    def plain_pass_s(self, call: VerifyCall) -> float:
        """What a token for each running sequence would take with no drafts, on all the cores."""
        verify, rows = self._state.verify, len(self._state.running)
        context = rows * call.scheduled[0].base
        return verify.cost_if(alone=True).seconds([PassSize(rows, rows, context, context)]) + verify.wait_s

    def round_took(self, seconds: float) -> None:
        earlier_s = self.round_s or seconds
        self.round_s = earlier_s + _ROUND_SMOOTHING * (seconds - earlier_s)

    def learn(self) -> None:
        state = self._state
        if len(self._timings) < _LEARNED_TOGETHER:
            return
        for stage, call, reply, shared_s, contention in self._timings:
            cost, seconds = stage.cost_if(call.alone), reply.seconds
            if stage is state.verify and not all([outcome.fresh for outcome in reply.outputs]):  # noqa: C419
                continue  # some sequence only waited for its grammar
            passes = reply.passes or passes_of(_sizes(call, reply), stage is not state.verify)
            if stage is state.verify and contention:
                seconds = contention.learn(cost.seconds(passes), shared_s, seconds)
            cost.learn(passes, seconds)
            if stage.cores:
                stage.cores.drift(call.alone)
        self._timings.clear()
