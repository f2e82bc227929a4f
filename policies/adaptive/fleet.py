"""Chooses which of a lane's drafters get sequences, and gives each sequence to one of them.

Drafters are ranked by what each would gain one sequence. The team is the best few, as many as the plan for
the real load is better for. The rest of the policy then plans for the team as if it were one drafter.
"""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from policies.adaptive.lengths import choose
from policies.costs.pass_cost import KNOTS, PassCost
from policies.state.drafter import FIRST_PROFILING_CALLS, Credit, DrafterState
from policies.state.lane import State
from policies.state.sequence import OWN
from policies.state.stage import StageState

_REVIEW_S = 1.0  # a team stands for this long, unless a drafter comes or goes or the load changes
_LOAD_CHANGE = 1.3
_JOINING_MARGIN = 0.98  # a larger team must promise this much of a smaller one's latency
_CHANGING_MARGIN = 0.97  # and any other of the present one's, as a new drafter must first read the histories
_LET_DOWN = 0.85  # of the gain that a drafter was chosen for
_NOMINAL_LENGTH = 3  # of a draft, for weighing a drafter's passes against its link

# All the drafters but a head run one model, so their acceptance rates differ by the text that each has met.
# One that falls below this share of what the others last saw is judged by its own. Old figures fade with this
# half-life.
_SUSPECT, _FADING_S = 0.5, 60.0

Shares = dict[DrafterState, int]  # how many sequences each has


def _draft_s(stage: StageState, sequences: int, context: float) -> float:
    tokens = sequences * context
    return _NOMINAL_LENGTH * float(stage.cost.of(sequences, sequences, tokens, tokens)) + stage.link_s


def _share_out(drafters: list[DrafterState], sequences: int, context: float) -> Shares:
    """Each sequence goes to the drafter that would then be done soonest. Slow ones may get none."""
    counts = np.arange(1, sequences + 1)
    tokens = counts * context
    done_s = [
        _NOMINAL_LENGTH * each.stage.cost.of(counts, counts, tokens, tokens) + each.stage.link_s
        for each in drafters
    ]
    taken = Counter((np.argsort(np.ravel(done_s), kind="stable")[:sequences] // sequences).tolist())
    return {drafter: taken[at] for at, drafter in enumerate(drafters) if taken[at]}


def _as_one(shares: Shares) -> StageState:
    """A stage whose pass takes as long as the slowest of theirs, each on its share of the rows."""
    if len(shares) == 1:
        return next(iter(shares)).stage
    parts = {drafter.stage.cost: count / sum(shares.values()) for drafter, count in shares.items()}
    table = np.max([np.interp(KNOTS * part, KNOTS, cost.table) for cost, part in parts.items()], axis=0)
    rates = np.max([np.multiply(cost.rates, part) for cost, part in parts.items()], axis=0)
    link_s = max(drafter.stage.link_s for drafter in shares)
    return StageState(PassCost(table, rates.tolist()), up=True, link_s=link_s)


class Fleet:
    def __init__(self, state: State) -> None:
        self._state = state
        self._chosen_for: dict[DrafterState, float] = {}  # the gain that each of the team promised
        self._reviewed_at, self._reviewed_load = -math.inf, 0
        self._suspects = set[DrafterState]()
        self._reviewed: list[DrafterState] = []

    def as_one_drafter(self, now: float) -> State:
        """Brings the team and its sequences up to date. Returns the lane to plan for."""
        state = self._state
        if len(state.drafters) == 1:
            return state
        context = sum([len(sequence.tokens) for sequence in state.running.values()]) / len(state.running)
        available = [drafter for drafter in state.drafters.values() if self._is_available(drafter, now)]
        load_change = max(len(state.running), self._reviewed_load) / max(
            min(len(state.running), self._reviewed_load), 1
        )
        if available != self._reviewed or load_change > _LOAD_CHANGE or now > self._reviewed_at + _REVIEW_S:
            self._review(available, context, now)
        shares = self._assign(context)
        if state.team == [state.drafters[OWN]]:
            return state
        state.lend_cores()
        lead = state.team[0]
        return replace(state, draft=_as_one(shares), acceptance=lead.acceptance, contention=lead.contention)

    @staticmethod
    def _is_available(drafter: DrafterState, now: float) -> bool:
        is_known = drafter.name == OWN or drafter.auditions >= FIRST_PROFILING_CALLS
        return (
            is_known and drafter.credit.is_good and drafter.stage.answers(now) and now >= drafter.rest.until
        )

    def _latency_s(self, shares: Shares, rates: dict[DrafterState, float], context: float) -> float:
        """A token's, summed over the sequences, under the best plan for this team."""
        state, options = self._state, self._state.options
        own = state.drafters[OWN] in shares
        each = np.repeat([rates[drafter] for drafter in shares], list(shares.values()))
        draft, fixed, latencies = _as_one(shares), options.length is not None, []
        modes = (False,) if not (own and state.draft.cores) else (True,) if state.head else (False, True)
        for in_turns in modes:
            drafting = replace(draft, cost=draft.cost_if(in_turns))
            verify = replace(state.verify, cost=state.verify.cost_if(alone=in_turns or not own))
            contention = next(iter(shares)).contention.rate
            plan = choose(each, 0, context, drafting, verify, options.longest, fixed, contention, in_turns)
            latencies.append(plan.latency_s)
        return min(latencies)

    def _rates(self, elapsed_s: float) -> dict[DrafterState, float]:
        """The acceptance rate to expect of each."""
        state = self._state
        usual, fading = state.team[0].acceptance.rate, 1 - 0.5 ** (elapsed_s / _FADING_S)
        head_leads = state.team[0] is state.head
        unlike = {each for each in state.drafters.values() if (each is state.head) != head_leads}
        for drafter in state.drafters.values():
            if drafter not in state.team:
                is_behind = drafter not in self._suspects | unlike and drafter.acceptance.rate < usual
                drafter.acceptance.approach(usual, 1 if is_behind else fading)
        rates = {drafter: drafter.acceptance.rate for drafter in state.drafters.values() if drafter.stage.up}
        best = max(rates.values())
        self._suspects = {drafter for drafter, rate in rates.items() if rate < _SUSPECT * best}
        usual = best if state.team[0] in self._suspects else usual
        return {
            drafter: rate if drafter in self._suspects | unlike else usual for drafter, rate in rates.items()
        }

    def _review(self, available: list[DrafterState], context: float, now: float) -> None:
        state, own, load = self._state, self._state.drafters[OWN], len(self._state.running)
        elapsed_s = min(now - self._reviewed_at, _REVIEW_S)  # an idle spell is no evidence
        self._reviewed, self._reviewed_at, self._reviewed_load = available, now, load
        if not available:
            return self._appoint([own], {}, now)
        rates = self._rates(elapsed_s)
        plain_s = float(state.verify.cost_if(alone=True).of(1, 1, context, context)) + state.verify.wait_s
        gains = {drafter: plain_s / self._latency_s({drafter: 1}, rates, context) for drafter in available}
        ranked = sorted(available, key=lambda drafter: -gains[drafter])

        # A drafter that takes the verifier's cores works alone or not at all.
        elsewhere = [drafter for drafter in ranked if not drafter.stage.cores]
        teams = [elsewhere[:size] for size in range(1, min(len(elsewhere), load) + 1)]
        if own in available:
            teams.insert(0, [own])
        if present := [drafter for drafter in ranked if drafter in state.team]:
            teams.append(present)
        best: list[DrafterState] = []
        best_s = math.inf
        for team in teams:
            shares = _share_out(team, load, context)
            latency_s = self._latency_s(shares, rates, context)
            margin = 1 / _CHANGING_MARGIN if team is present else _JOINING_MARGIN
            if latency_s < margin * best_s:
                best, best_s = list(shares), latency_s
        return self._appoint(best, gains, now)

    def _appoint(self, team: list[DrafterState], gains: dict[DrafterState, float], now: float) -> None:
        state = self._state
        for drafter, gain in gains.items():
            drafter.expected_gain = gain
        for drafter in state.drafters.values():
            fell_short = drafter in state.team and gains.get(drafter, 0) < _LET_DOWN * self._chosen_for.get(
                drafter, 0
            )
            if drafter.name != OWN and drafter not in team and (fell_short or not drafter.credit.is_good):
                drafter.rest.begin(now)
                drafter.credit = Credit()
        self._chosen_for = {each: self._chosen_for.get(each, gains.get(each, 0)) for each in team}
        state.team = team

    def _assign(self, context: float) -> Shares:
        """A sequence stays with its drafter, if that is in the team and does not have far too many."""
        state = self._state
        due, shares, unplaced = (
            _share_out(state.team, len(state.running), context),
            Counter[DrafterState](),
            [],
        )
        for sequence in state.running.values():
            drafter = state.drafter_of(sequence)
            has_read_it = bool(sequence.at_draft.known)
            if drafter in state.team and shares[drafter] < due.get(drafter, 0) * (1 + has_read_it / 2):
                shares[drafter] += 1
            else:
                unplaced.append(sequence)
        for sequence in unplaced:
            drafter = min(state.team, key=lambda each: _draft_s(each.stage, shares[each] + 1, context))
            shares[drafter] += 1
            state.assign(sequence, drafter)
        return shares
