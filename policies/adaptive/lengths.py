"""The adaptive policy's optimiser: a speculation length for each sequence, and how the stages share the work.

It minimises the sum, over sequences, of seconds a token. Throughput alone would let some
sequences race while the others pay for it.

With acceptance rate α and a draft of length L, a round yields E(L) = 1 + α + … + α^L tokens, so a token takes
1 / E(L) rounds. The draft token at depth L saves 1 / E(L − 1) − 1 / E(L) of those. That falls with depth, so
the best n draft tokens are the n that save most, and only n and the mode are left to choose.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from policies.state.stage import StageState

MARGIN = 0.97  # speculation must promise this much of plain decoding's latency, or less
BRANCHED_SEQUENCES = 2  # of one drafter. With more, its rows are not cheap, and other sequences fill a wait
_SPACED_CANDIDATES = 24  # where there are many values of n, this many are tried, evenly spaced in log n

Mode = Literal["together", "overlapped", "ahead", "turns"]


@dataclass(frozen=True)
class Choice:
    lengths: np.ndarray
    mode: Mode
    round_s: float  # between two verdicts on one speculating sequence
    rate: float  # tokens a second, over all sequences: the price of the verifier's time
    pass_rows: float
    latency_s: float = 0.0  # a token's, summed over the sequences

    @property
    def overlap(self) -> bool:
        return self.mode == "overlapped"


class _Candidates(NamedTuple):
    """Sets of draft tokens, each the best n for some n. The arrays have one entry a candidate."""

    sequences: int  # all that are running
    acceptance_rate: float  # the mean of those that can be drafted
    draft_tokens: np.ndarray  # n
    accepted: np.ndarray  # how many of them are expected to be accepted
    rounds_saved: np.ndarray  # over all sequences, Σ 1 / E = sequences − rounds_saved
    batch_sizes: np.ndarray  # [candidate, depth]: the sequences in each of the drafter's passes
    drafted: np.ndarray  # sequences with a draft
    fully_accepted: np.ndarray  # the probability that a draft of the mean length is accepted whole


class _Costs(NamedTuple):
    draft: StageState
    verify: StageState
    context: float  # the mean length of a sequence
    contention: float

    def pass_s(self, sequences: np.ndarray | int, rows: np.ndarray | int) -> np.ndarray:
        """One of the verifier's, if it has not had to wait for the controller."""
        own_s = self.verify.cost.of(rows, rows, sequences * self.context, rows * self.context)
        return np.asarray(own_s + self.verify.wait_s)

    @property
    def trip_s(self) -> float:
        """What waiting for it adds."""
        return self.verify.link_s - self.verify.wait_s

    def draft_s(self, batch_sizes: np.ndarray, fully_accepted: np.ndarray) -> np.ndarray:
        rows = batch_sizes.astype(float)
        rows[:, 0] *= 1 + fully_accepted  # after a whole draft is accepted, the drafter is a token behind
        pass_s = self.draft.cost.of(rows, batch_sizes, batch_sizes * self.context, rows * self.context)
        return np.asarray((pass_s * (batch_sizes > 0)).sum(1) + self.draft.link_s)

    def side_by_side_s(self, draft_s: np.ndarray, verify_s: np.ndarray) -> np.ndarray:
        """Both stages work at once, and the drafter slows the verifier."""
        return np.asarray(np.maximum(draft_s + self.trip_s, verify_s + self.contention * draft_s))


class _Plan(NamedTuple):
    """A mode with its best candidate."""

    mode: Mode
    latency_s: float  # a token's, summed over the sequences
    draft_tokens: int
    round_s: float
    tokens_per_s: float
    pass_rows: float


def _rank(rates: np.ndarray, max_length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draft tokens from best to worst, as sequence × max_length + depth; what each saves; its survival."""
    survival = rates[:, None] ** np.arange(1, max_length + 1)
    round_tokens = 1 + survival.cumsum(1)
    saving = (1 / (round_tokens - survival) - 1 / round_tokens).ravel()
    ranked = np.argsort(-saving, kind="stable")
    return ranked, saving[ranked], survival.ravel()[ranked]


def _counts_to_try(sequences: int, max_length: int, fixed_length: bool) -> np.ndarray:
    most = sequences * max_length
    if fixed_length:
        return np.array([most])
    if most <= 2 * _SPACED_CANDIDATES:
        return np.arange(1, most + 1)
    spaced = (most ** (np.arange(_SPACED_CANDIDATES) / _SPACED_CANDIDATES)).astype(int)
    equal_lengths = sequences * np.arange(1, max_length + 1)
    return np.sort(np.r_[spaced, equal_lengths])


def _batch_sizes(depths: np.ndarray, counts: np.ndarray, max_length: int) -> np.ndarray:
    """[candidate, depth]: how many of the first `counts[candidate]` ranked tokens lie at that depth."""
    first_candidate = np.searchsorted(counts, np.arange(len(depths)), side="right")
    added = np.bincount(first_candidate * max_length + depths, minlength=len(counts) * max_length)
    return added.reshape(-1, max_length).cumsum(0)


def _in_one_pass(mode: Mode, candidates: _Candidates, round_s: np.ndarray) -> _Plan:
    """Every sequence has a verdict in each round, so latency = round × Σ 1 / E."""
    c = candidates
    latency_s = round_s * (c.sequences - c.rounds_saved)
    best = latency_s.argmin()
    tokens_per_s = (c.sequences + c.accepted[best]) / round_s[best]
    rows = c.sequences + c.draft_tokens[best]
    return _Plan(mode, latency_s[best], c.draft_tokens[best], round_s[best], tokens_per_s, rows)


def _estimate_turns(candidates: _Candidates, costs: _Costs) -> _Plan:
    """The stages never work at once, so each has all the cores: round = draft + verify."""
    c = candidates
    verify_s = costs.pass_s(c.sequences, c.sequences + c.draft_tokens) + costs.trip_s
    return _in_one_pass("turns", c, costs.draft_s(c.batch_sizes, c.fully_accepted) + verify_s)


def _estimate_together(candidates: _Candidates, costs: _Costs) -> _Plan:
    """One pass has every sequence, and the verifier waits for their drafts.

    The drafter works ahead during the pass. That spares the wait if it ends within the pass, and if every
    draft is accepted whole and so is the drafter's stand-in for the verifier's own token, or else has a
    branch from its correction:

        holds = fully_accepted × α
        spared = (holds + (1 − holds) × foreseen)^drafted − contention
        round = verify + (draft + trip) × (1 − spared)
    """
    c = candidates
    rows = c.sequences + c.draft_tokens
    draft_s, verify_s = costs.draft_s(c.batch_sizes, c.fully_accepted), costs.pass_s(c.sequences, rows)
    holds, foreseen = (
        c.fully_accepted * c.acceptance_rate,
        costs.draft.foreseen * (c.sequences <= BRANCHED_SEQUENCES),
    )
    all_hold = (holds + (1 - holds) * foreseen) ** c.drafted
    spared = (draft_s < verify_s) * np.maximum(all_hold - costs.contention, 0)
    return _in_one_pass("together", c, verify_s + (draft_s + costs.trip_s) * (1 - spared))


def _estimate_overlapped(candidates: _Candidates, costs: _Costs) -> _Plan:
    """Half of the drafted sequences are verified while the other half are drafted.

    A sequence with no draft is in every pass, and gets a token from each. A drafted one has a round every
    second pass:

        latency = pass × (undrafted + 2 × Σ over the drafted of 1 / E)
    """
    c = candidates
    undrafted = c.sequences - c.drafted
    in_a_pass = undrafted + c.drafted / 2
    rows = in_a_pass + c.draft_tokens / 2
    larger_halves = -(-c.batch_sizes // 2)
    pass_s = costs.side_by_side_s(
        costs.draft_s(larger_halves, c.fully_accepted), costs.pass_s(in_a_pass, rows)
    )
    latency_s = pass_s * (undrafted + 2 * (c.drafted - c.rounds_saved))
    latency_s[c.drafted < 2] = np.inf  # there are no halves

    best = latency_s.argmin()
    tokens_per_s = (in_a_pass[best] + c.accepted[best] / 2) / pass_s[best]
    return _Plan(
        "overlapped", latency_s[best], c.draft_tokens[best], 2 * pass_s[best], tokens_per_s, rows[best]
    )


def _estimate_ahead(candidates: _Candidates, costs: _Costs) -> _Plan:
    """Nobody waits. A sequence has a draft whenever the one made during its last pass has held.

    After a plain step that happens with probability α, and after a drafted one with fully_accepted × α. So
    the share s of passes with a draft obeys s = (1 − s) α + s × fully_accepted × α. With a draft, a round
    yields the harmonic mean of E, which is 1 + rounds_saved / (drafted − rounds_saved):

        latency = pass × (undrafted + drafted / (1 + s × (that mean − 1)))

    The number of drafts in a pass is binomial. Costs rise in steps, so a pass is priced one standard
    deviation to either side.
    """
    c, rate = candidates, candidates.acceptance_rate
    share = rate / (1 + rate - c.fully_accepted * rate)
    rows = c.sequences + share * c.draft_tokens
    deviation = c.draft_tokens * np.sqrt(share * (1 - share) / c.drafted)
    verify_s = costs.pass_s(c.sequences, np.array([rows - deviation, rows + deviation])).mean(0)
    with_stand_in = np.c_[c.drafted, c.batch_sizes]  # one more pass, for the verifier's own token
    pass_s = costs.side_by_side_s(costs.draft_s(with_stand_in, c.fully_accepted), verify_s)
    tokens_a_pass = 1 + share * c.rounds_saved / (c.drafted - c.rounds_saved)
    latency_s = pass_s * (c.sequences - c.drafted + c.drafted / tokens_a_pass)

    best = latency_s.argmin()
    tokens_per_s = (c.sequences + share[best] * c.accepted[best]) / pass_s[best]
    return _Plan("ahead", latency_s[best], c.draft_tokens[best], pass_s[best], tokens_per_s, rows[best])


def choose(
    rates: np.ndarray,
    others: int,
    context: float,
    draft: StageState,
    verify: StageState,
    max_length: int,
    fixed: bool = False,
    contention: float = 0.0,
    in_turns: bool = False,
) -> Choice:
    """`rates` is α for each sequence that can be drafted; `others` more decode plainly.

    If `fixed`, every draft has `max_length`, whether that pays or not.
    """
    sequences, costs = len(rates) + others, _Costs(draft, verify, context, contention)
    plain_s = float(costs.pass_s(sequences, sequences))
    plain = Choice(
        np.zeros(len(rates), int), "ahead", plain_s, sequences / plain_s, sequences, plain_s * sequences
    )
    if not len(rates) or not max_length:
        return plain

    ranked, saving, survival = _rank(rates, max_length)
    owners, depths = np.divmod(ranked, max_length)
    counts = _counts_to_try(len(rates), max_length, fixed)
    batch_sizes, mean_rate = _batch_sizes(depths, counts, max_length), rates.mean()
    drafted = batch_sizes[:, 0]
    candidates = _Candidates(
        sequences,
        mean_rate,
        draft_tokens=counts,
        accepted=survival.cumsum()[counts - 1],
        rounds_saved=saving.cumsum()[counts - 1],
        batch_sizes=batch_sizes,
        drafted=drafted,
        fully_accepted=mean_rate ** (counts / drafted),
    )

    estimates = [_estimate_turns] if in_turns else [_estimate_together, _estimate_overlapped]
    if not fixed and not in_turns:
        estimates.append(_estimate_ahead)
    best = min((estimate(candidates, costs) for estimate in estimates), key=lambda plan: plan.latency_s)
    if not fixed and best.latency_s > MARGIN * plain.latency_s:
        return plain
    lengths = np.bincount(owners[: best.draft_tokens], minlength=len(rates))
    figures = (best.round_s, best.tokens_per_s, best.pass_rows, best.latency_s)
    return Choice(lengths, best.mode, *map(float, figures))
