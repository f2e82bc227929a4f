"""Chooses which of a lane's drafters are active, and gives each sequence to one of them.

Drafters are ranked by what each would gain one sequence. The best one, the best two and so on are each tried
as a group on the real load, and the group with the best plan becomes active. The rest of the policy plans for
that group as if it were one drafter.
"""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from policies.adaptive.lengths import MIN_GAIN, Setup, choose_lengths
from policies.costs.pass_cost import KNOTS, PassCost
from policies.state.drafter import Credit, DrafterState, PlannedGains
from policies.state.lane import LaneState
from policies.state.stage import StageState

_REVIEW_S = 1.0  # A review makes a plan or two for each drafter, so it is ten times as rare as planning.
# A drafter that is dropped at less than this share of the gain that it was chosen for backs off. Otherwise it
# would look good again when idle, and be chosen again. The share is several times the estimates' error.
_MIN_KEPT_GAIN = 0.85
USUAL_DRAFT_LENGTH = 3  # It weighs a drafter's passes against its link. Drafts on a CPU have 2 to 5.
# A drafter that has read a history keeps it up to this many times its share, as a move costs a prefill.
_MAX_OVERLOAD = 1.5
# Copies of one model differ in their acceptance rates by the text that each has met, but not by half.
_SUSPECT_SHARE = 0.5
_RATE_HALF_LIFE_S = 60.0  # An idle drafter's old rate fades over a few answers, so that it is tried again.

Shares = dict[DrafterState, int]  # The number of sequences that each drafter of a group has.


def _call_s(drafter: DrafterState, sequences: np.ndarray | int, context: float) -> np.ndarray:
    """Returns the time of a usual call with this many sequences."""
    tokens = sequences * context
    pass_s = drafter.stage.cost.of(sequences, sequences, tokens, tokens)
    return np.asarray(USUAL_DRAFT_LENGTH * pass_s + drafter.stage.link_s)


def _share_out(group: list[DrafterState], sequences: int, context: float) -> Shares:
    """Gives each sequence to the drafter that would then be done soonest. A slow drafter may get none."""
    # Entry [d, n] is the time at which drafter d would be done with n + 1 sequences. The smallest are taken.
    done_s = np.array([_call_s(drafter, np.arange(1, sequences + 1), context) for drafter in group])
    owners = np.argsort(done_s.ravel(), kind="stable")[:sequences] // sequences
    counts = Counter(owners.tolist())
    return {drafter: counts[index] for index, drafter in enumerate(group) if counts[index]}


def _as_one_drafter(shares: Shares) -> DrafterState:
    """Returns a drafter whose pass takes as long as the slowest of the group's, each on its share of rows."""
    best = next(iter(shares))
    if len(shares) == 1:
        return best
    parts = {drafter.stage.cost: count / sum(shares.values()) for drafter, count in shares.items()}
    table = np.max([np.interp(KNOTS * part, KNOTS, cost.table) for cost, part in parts.items()], axis=0)
    rates = np.max([np.multiply(cost.rates, part) for cost, part in parts.items()], axis=0)
    link_s = max(drafter.stage.link_s for drafter in shares)
    stage = StageState(PassCost(table, rates.tolist()), up=True, link_s=link_s)
    return DrafterState("group", stage, best.acceptance, best.contention)


def _is_available(drafter: DrafterState, now: float) -> bool:
    is_trusted = drafter.is_profiled and drafter.credit.is_good and now >= drafter.backoff.until
    return is_trusted and drafter.stage.is_responsive(now)


class DrafterSelection:
    def __init__(self, state: LaneState) -> None:
        self._state = state
        self._reviewed_at = -math.inf
        self._reviewed: list[DrafterState] = []  # These were available at the last review.
        self._promised_gains: dict[DrafterState, float] = {}  # Each active drafter was chosen for this gain.
        self._suspects: set[DrafterState] = set()  # Their acceptance rates are far below the best.

    def update(self, now: float) -> DrafterState:
        """Brings the active drafters and their sequences up to date. Returns the drafter to plan for."""
        state = self._state
        if len(state.drafters) == 1:
            return state.own_drafter
        context = state.mean_length
        available = [drafter for drafter in state.drafters.values() if _is_available(drafter, now)]
        if available != self._reviewed or now > self._reviewed_at + _REVIEW_S:
            self._review(available, context, now)
        shares = self._assign_sequences(context)
        if state.active_drafters != [state.own_drafter]:
            state.take_turns(False)
            if state.verify.cores:
                state.verify.use_all_cores(True)  # The drafter on its machine is idle.
        return _as_one_drafter(shares)

    def _review(self, available: list[DrafterState], context: float, now: float) -> None:
        state = self._state
        elapsed_s = min(now - self._reviewed_at, _REVIEW_S)  # An idle spell is no evidence.
        self._reviewed = available
        self._reviewed_at = now
        if not available:
            self._activate([state.own_drafter], {}, now)
            return
        self._age_idle_rates(elapsed_s)
        rates = self._expected_rates()
        gains = {drafter: self._gain({drafter: 1}, rates, context) for drafter in available}
        ranked = sorted(available, key=gains.__getitem__, reverse=True)
        self._activate(self._best_group(ranked, rates, context), gains, now)
        state.planned_gains = self._planned_gains(rates, context)

    def _gain(self, shares: Shares, rates: dict[DrafterState, float], context: float) -> float:
        """Returns the gain of this group's best plan over plain decoding on all of the verifier's cores."""
        verify, sequences = self._state.verify, sum(shares.values())
        plain_round_s = verify.cost_if(alone=True).decode_s(sequences, context) + verify.gap_s
        return sequences * plain_round_s / self._latency_s(shares, rates, context)

    def _planned_gains(self, rates: dict[DrafterState, float], context: float) -> PlannedGains:
        """Plans the present load for the active drafters, and for the server without further drafters."""
        state, own, sequences = self._state, self._state.own_drafter, len(self._state.running)
        active = self._gain(_share_out(state.active_drafters, sequences, context), rates, context)
        if not own.stage.up:
            return PlannedGains(active)
        rate = rates[own]
        if not own.is_active and self._shares_rate_with_best(own):
            # An idle drafter makes no branches. The same model's would hit about as often on this text.
            own = replace(own, branch_hit_rate=state.active_drafters[0].branch_hit_rate)
        alone, for_one = (self._gain({own: count}, {own: rate}, context) for count in (sequences, 1))
        return PlannedGains(active, max(alone, 1.0), max(for_one, 1.0))

    def _shares_rate_with_best(self, drafter: DrafterState) -> bool:
        """Says whether a drafter is taken to be right as often as the best active one.

        All drafters but a head run the same model, so they are unless the evidence is clearly against it.
        """
        return drafter not in self._suspects and drafter.is_head == self._state.active_drafters[0].is_head

    def _age_idle_rates(self, elapsed_s: float) -> None:
        """Moves each idle drafter's acceptance rate towards that of the best active one."""
        current = self._state.active_drafters[0].acceptance.rate
        faded_share = 1 - 0.5 ** (elapsed_s / _RATE_HALF_LIFE_S)
        for drafter in self._state.drafters.values():
            if not drafter.is_active:
                met_harder_text = self._shares_rate_with_best(drafter) and drafter.acceptance.rate < current
                drafter.acceptance.approach(current, 1 if met_harder_text else faded_share)

    def _expected_rates(self) -> dict[DrafterState, float]:
        """Returns the acceptance rate to plan with for each drafter that is up."""
        drafters = [drafter for drafter in self._state.drafters.values() if drafter.stage.up]
        highest = max(drafter.acceptance.rate for drafter in drafters)
        self._suspects = {
            drafter for drafter in drafters if drafter.acceptance.rate < _SUSPECT_SHARE * highest
        }
        best_active = self._state.active_drafters[0]
        common = highest if best_active in self._suspects else best_active.acceptance.rate
        return {
            drafter: common if self._shares_rate_with_best(drafter) else drafter.acceptance.rate
            for drafter in drafters
        }

    def _latency_s(self, shares: Shares, rates: dict[DrafterState, float], context: float) -> float:
        """Returns the latency of the best plan for this group: a token's, summed over the sequences."""
        state, group = self._state, _as_one_drafter(shares)
        sequence_rates = np.repeat([rates[drafter] for drafter in shares], list(shares.values()))
        shares_cores = group.stage.cores is not None

        def latency_s(in_turns: bool) -> float:
            draft = replace(group.stage, cost=group.stage.cost_if(in_turns))
            verify = replace(state.verify, cost=state.verify.cost_if(alone=in_turns or not shares_cores))
            setup = Setup(draft, verify, context, group.contention.rate, group.branch_hit_rate, in_turns)
            return choose_lengths(sequence_rates, 0, setup, state.options)[1].latency_s

        if not shares_cores:
            return latency_s(in_turns=False)
        if group.is_head:
            return latency_s(in_turns=True)
        return min(latency_s(in_turns=False), latency_s(in_turns=True))

    def _best_group(
        self, ranked: list[DrafterState], rates: dict[DrafterState, float], context: float
    ) -> list[DrafterState]:
        """Returns the group with the best plan. A change of group must promise a clear gain."""
        state, sequences = self._state, len(self._state.running)

        def evaluate(group: list[DrafterState]) -> tuple[list[DrafterState], float]:
            shares = _share_out(group, sequences, context)
            return list(shares), self._latency_s(shares, rates, context)

        # A drafter that uses the verifier's cores works alone or not at all.
        elsewhere = [drafter for drafter in ranked if not drafter.stage.cores]
        groups = [elsewhere[:size] for size in range(1, min(len(elsewhere), sequences) + 1)]
        if state.own_drafter in ranked:
            groups.insert(0, [state.own_drafter])
        best, best_s = evaluate(groups[0])
        for group, latency_s in map(evaluate, groups[1:]):
            if latency_s < best_s:
                best, best_s = group, latency_s

        if active := [drafter for drafter in ranked if drafter.is_active]:
            current, current_s = evaluate(active)
            if current_s < MIN_GAIN * best_s:
                return current  # A new drafter would first have to read the histories.
        return best

    def _activate(self, group: list[DrafterState], gains: dict[DrafterState, float], now: float) -> None:
        """Makes this group the active one. A drafter that is left out for doing badly backs off."""
        for drafter in self._state.drafters.values():
            drafter.planned_gain = gains.get(drafter, drafter.planned_gain)
            promised = self._promised_gains.get(drafter, 0)
            fell_short = drafter.is_active and gains.get(drafter, 0) < _MIN_KEPT_GAIN * promised
            drafter.is_active = drafter in group
            if not drafter.is_active and not drafter.is_own and (fell_short or not drafter.credit.is_good):
                drafter.backoff.begin(now)
                drafter.credit = Credit()
        self._promised_gains = {
            drafter: self._promised_gains.get(drafter, gains.get(drafter, 0)) for drafter in group
        }

    def _assign_sequences(self, context: float) -> Shares:
        """Gives each sequence to an active drafter. It stays with its own, unless that has too many."""
        state, group = self._state, self._state.active_drafters
        fair_shares = _share_out(group, len(state.running), context)
        shares = dict.fromkeys(group, 0)
        unplaced = []
        for sequence in state.running.values():
            drafter = state.drafter_of(sequence)
            allowed = fair_shares.get(drafter, 0) * (_MAX_OVERLOAD if sequence.draft_kv.known else 1)
            if shares.get(drafter, 0) < allowed:
                shares[drafter] += 1
            else:
                unplaced.append(sequence)
        for sequence in unplaced:
            drafter = min(group, key=lambda other: float(_call_s(other, shares[other] + 1, context)))
            shares[drafter] += 1
            state.assign(sequence, drafter)
        return {drafter: count for drafter, count in shares.items() if count}
