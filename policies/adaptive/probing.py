"""Keeps the acceptance rate up to date while nothing is speculated, so that speculation can return."""

from operator import attrgetter

from policies.adaptive.plan import Plan
from policies.adaptive.spare_time import LONGEST_CATCH_UP_S
from policies.policy import DraftOrder
from policies.state.lane import Sequence, State

PROBE_SHARE = 0.05  # of the drafter's time, while speculation does not pay
PROBE_LOSS = 0.005  # of the verifier's, through contention
SHORTEST_CATCH_UP_S = 0.05  # less would be mostly the call's own cost

PROBE_LENGTH = 3  # draft tokens: enough to outlast the verifier's next step or two
_TURN_LOSS = 0.015  # of all the time, when the stages take turns
_SHORTEST_INTERVAL_S = 0.02  # a drafter without a model costs nothing, but each call costs the controller
_LEAST_CONTENTION = 1e-3  # only keeps a ratio finite
_NEAR_LAGS = 4  # sequences within this many times the plan's `max_lag` take turns
_LONGEST_SILENCE_S = 0.03  # of a verifier that holds its replies back. More is an idle spell
_STALLED_ROUND_TRIPS = 3  # the link time that a probe is charged when the verifier waits for it


class Prober:
    def __init__(self, state: State) -> None:
        self._state, self._next_at = state, 0.0
        self._saved_s = self._saved_at = 0.0

    def probe(self, state: State, plan: Plan, now: float) -> DraftOrder | None:
        """Drafts beside a plain step. The verifier's own tokens then give the verdict for free.

        `state` is as the free drafter sees it.
        """
        if now < self._next_at:
            return None
        undrafted = [
            sequence
            for sequence in state.running.values()
            if not (sequence.plan.length or sequence.draft.tokens or sequence.progress.drafts_resume_at > now)
        ]
        if not undrafted:
            return None

        def turn(sequence: Sequence) -> tuple[int, int]:
            """Of the near ones, the longest unasked. Failing those, the drafter works towards the nearest."""
            tokens_since_asked = len(sequence.tokens) - sequence.draft.requested_at
            return max(sequence.draft_lag, _NEAR_LAGS * plan.max_lag), -tokens_since_asked

        sequence, cost = min(undrafted, key=turn), state.draft.cost
        catch_up_s = min(sequence.draft_lag * cost.row_seconds(plan.context), SHORTEST_CATCH_UP_S)
        probe_s = catch_up_s + PROBE_LENGTH * cost.table[0]
        share = min(PROBE_SHARE, PROBE_LOSS / max(state.contention.rate, _LEAST_CONTENTION))
        self._next_at = now + max(probe_s / share, _SHORTEST_INTERVAL_S)
        if not sequence.request.sampling.deterministic:
            # A drawn token shows its worth only when it is verified, so one is waited for.
            sequence.plan.length, sequence.plan.probing = 1, True
            plan.speculating.append(sequence)
            self._next_at += _STALLED_ROUND_TRIPS * state.draft.link_s / PROBE_SHARE
        return DraftOrder([(sequence, PROBE_LENGTH)], SHORTEST_CATCH_UP_S)

    def due_in_turn(self, plan: Plan, now: float) -> tuple[Sequence, float] | None:
        """The verifier waits for all of a probe's time, so that is saved up first. Also gives that time."""
        state, elapsed_s, self._saved_at = self._state, max(now - self._saved_at, 0), now
        if plan.drafting_pays:
            return None
        counted_s = min(elapsed_s, max(2 * plan.choice.round_s, _LONGEST_SILENCE_S))
        self._saved_s = min(self._saved_s + _TURN_LOSS * counted_s, LONGEST_CATCH_UP_S)
        sequence, cost = min(state.running.values(), key=attrgetter("draft_lag")), state.draft.cost
        probe_s = sequence.draft_lag * cost.row_seconds(plan.context) + PROBE_LENGTH * cost.table[0]
        probe_s += state.draft.link_s + state.verify.link_s - state.verify.wait_s
        unavailable = sequence.prefilling or sequence.draft.tokens or sequence.progress.drafts_resume_at > now
        return None if unavailable or probe_s > self._saved_s else (sequence, probe_s)

    def probe_in_turn(self, plan: Plan, now: float) -> Sequence | None:
        sequence, probe_s = self.due_in_turn(plan, now) or (None, 0.0)
        self._saved_s -= probe_s
        return sequence


def end_probes(verified: list[Sequence]) -> None:
    """A probe is over once its draft token is in a pass."""
    for sequence in verified:
        if sequence.plan.probing and sequence.draft.tokens:
            sequence.plan.length, sequence.plan.probing = 0, False
