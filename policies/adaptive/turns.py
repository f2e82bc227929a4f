"""The drafter's turn, when it shares a machine with the verifier and each has all the cores in turn.

The drafter has at most one call between two of the verifier's. The verifier waits for all of that call.
"""

from policies.adaptive.plan import Plan
from policies.adaptive.probing import PROBE_LENGTH, Prober
from policies.policy import DraftOrder, Pick
from policies.state.lane import LaneState
from policies.state.sequence import Sequence

# A turn in which the drafter only copies may take this share of a round. Copies gain more than that on most
# text, and the loss on other text is hard to notice.
_COPY_TURN_SHARE = 0.04


def _may_get_copies(sequence: Sequence, now: float) -> bool:
    """Says whether a sequence is decoding without the draft model, and has room for a draft."""
    if sequence.plan.length or sequence.draft.tokens or sequence.prefilling:
        return False
    return sequence.may_be_drafted(now) and len(sequence.tokens) + 1 < sequence.limit


class DrafterTurns:
    def __init__(self, state: LaneState, prober: Prober) -> None:
        self._state = state
        self._prober = prober
        self._has_had_turn = False  # This is since the verifier's last pass.
        self._order: DraftOrder | None = None  # It has been decided, but not yet sent.

    def begin(self, plan: Plan, now: float) -> bool:
        """Decides the drafter's turn, once. Says whether the verifier has an order to wait for."""
        if self._state.own_drafter.stage.up and not self._has_had_turn:
            self._has_had_turn = True
            self._order = self._decide(plan, now)
        return self._order is not None

    def take_order(self) -> DraftOrder | None:
        order = self._order
        self._order = None
        return order

    def end(self) -> None:
        self._has_had_turn = False
        self._order = None

    def is_wanted_unplanned(self, plan: Plan, now: float) -> bool:
        """Says whether the drafter gets a turn although no draft is planned: to copy, or for a probe."""
        if not self._state.own_drafter.stage.up or self._state.options.length is not None:
            return False
        return self._is_copying_cheap(plan) or self._prober.due_in_turn(plan, now) is not None

    def _is_copying_cheap(self, plan: Plan) -> bool:
        turn_s = self._state.own_drafter.stage.link_s + self._state.verify.call_overhead_s
        return turn_s < _COPY_TURN_SHARE * plan.estimate.round_s

    def _decide(self, plan: Plan, now: float) -> DraftOrder | None:
        """Orders the planned drafts and any probe. Other sequences get copies, if that is cheap."""
        state = self._state
        picks = plan.missing_drafts(state.own_drafter, now)
        copy_only = []
        if state.options.length is None:
            probed = self._prober.probe_in_turn(plan, now)
            if probed:
                picks.append(Pick(probed, PROBE_LENGTH))
            if picks or self._is_copying_cheap(plan):
                copy_only = [
                    sequence
                    for sequence in state.running.values()
                    if sequence is not probed and _may_get_copies(sequence, now)
                ]
        picks += [Pick(sequence, state.options.max_length) for sequence in copy_only]
        if not picks:
            return None
        return DraftOrder(
            picks, thresholds=plan.thresholds, longest_copy=plan.longest_copy, copy_only=frozenset(copy_only)
        )
