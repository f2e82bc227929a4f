"""The adaptive policy's optimiser. It chooses each sequence's speculation length, and the mode.

It minimises the sum, over the sequences, of seconds a token. Maximising throughput would instead let some
sequences race while the others pay for it.

With acceptance rate α and a draft of length L, a round yields E(L) = 1 + α + … + α^L tokens, so a token takes
1 / E(L) rounds. The draft token at depth L saves 1 / E(L − 1) − 1 / E(L) of those. That falls with depth, so
the best n draft tokens are the n that save most, and only n and the mode are left to choose.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from policies.state.lane import Options
from policies.state.stage import StageState

# A change, such as from plain decoding to speculation, must promise this gain. The cost model's errors are
# of about this size, so a smaller gain may well be a loss.
MIN_GAIN = 1 / 0.97
# With up to this many sequences, one late draft leaves much of a pass empty, and the drafter's passes have
# cheap rows left. So only then does the drafter branch, and the verifier wait for drafts made ahead.
FEW_SEQUENCES = 2
# Where n has many possible values, this many are tried, evenly spaced in log n. Among 256 draft tokens they
# are 26% apart, and the latency is flat near its minimum.
_SPACED_CANDIDATES = 24


class Mode(Enum):
    """How the two stages share the work."""

    TOGETHER = auto()  # The verifier waits for the planned drafts.
    AHEAD = auto()  # The verifier uses only the drafts that were begun during its last pass.
    TURNS = auto()  # The stages share a machine, and each has all of its cores in turn.


class Estimate(NamedTuple):
    """What a mode is expected to achieve with its best number of draft tokens."""

    mode: Mode
    latency_s: float  # The time for a token, summed over the sequences.
    draft_tokens: int
    round_s: float
    tokens_per_s: float  # This is over all sequences. It is also the price of the verifier's time.
    pass_rows: float


class Setup(NamedTuple):
    """The two stages, and the conditions under which they work."""

    draft: StageState
    verify: StageState
    context: float  # The mean length of a sequence.
    contention: float = 0.0
    branch_hit_rate: float = 0.0
    in_turns: bool = False
    all_deterministic: bool = True  # Every sequence is greedy or seeded.

    def verify_s(self, sequences: int, rows: np.ndarray | int) -> np.ndarray:
        """Returns the time of a verifier's pass that has not had to wait for the controller."""
        pass_s = self.verify.cost.of(rows, rows, sequences * self.context, rows * self.context)
        return np.asarray(pass_s + self.verify.gap_s)

    def draft_s(self, batch_sizes: np.ndarray, fully_accepted: np.ndarray) -> np.ndarray:
        """Returns the time of a drafter's call for each candidate, with the round trip."""
        rows = batch_sizes.astype(float)
        rows[:, 0] *= 1 + fully_accepted  # After a whole draft is accepted, the drafter is a token behind.
        pass_s = self.draft.cost.of(rows, batch_sizes, batch_sizes * self.context, rows * self.context)
        return np.asarray((pass_s * (batch_sizes > 0)).sum(1) + self.draft.link_s)


class _Candidates(NamedTuple):
    """Sets of draft tokens, each of which is the best n for some n. The arrays have one entry a candidate."""

    sequences: int  # All that are running.
    acceptance_rate: float  # The mean of those that can be drafted.
    draft_tokens: np.ndarray  # n.
    accepted: np.ndarray  # How many of the n are expected to be accepted.
    rounds_saved: np.ndarray  # Over all sequences, Σ 1 / E = sequences − rounds_saved.
    batch_sizes: np.ndarray  # [candidate, depth]: the sequences in each of the drafter's passes.
    drafted: np.ndarray  # The sequences with a draft.
    fully_accepted: np.ndarray  # The probability that a draft of the mean length is accepted whole.


def _rank(rates: np.ndarray, max_length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ranks all possible draft tokens from best to worst.

    Returns their indices, as sequence × max_length + depth, the rounds that each saves, and the probability
    that each is accepted.
    """
    survival = rates[:, None] ** np.arange(1, max_length + 1)
    round_tokens = 1 + survival.cumsum(1)
    saving = (1 / (round_tokens - survival) - 1 / round_tokens).ravel()
    ranked = np.argsort(-saving, kind="stable")
    return ranked, saving[ranked], survival.ravel()[ranked]


def _counts_to_try(sequences: int, max_length: int) -> np.ndarray:
    most = sequences * max_length
    if most <= 2 * _SPACED_CANDIDATES:
        return np.arange(1, most + 1)
    spaced = (most ** (np.arange(_SPACED_CANDIDATES) / _SPACED_CANDIDATES)).astype(int)
    equal_lengths = sequences * np.arange(1, max_length + 1)
    return np.sort(np.r_[spaced, equal_lengths])


def _batch_sizes(depths: np.ndarray, counts: np.ndarray, max_length: int) -> np.ndarray:
    """Returns, by [candidate, depth], how many of the first `counts[candidate]` tokens lie at that depth."""
    first_candidate = np.searchsorted(counts, np.arange(len(depths)), side="right")
    added = np.bincount(first_candidate * max_length + depths, minlength=len(counts) * max_length)
    return added.reshape(-1, max_length).cumsum(0)


def _best_with_drafts_each_round(mode: Mode, candidates: _Candidates, round_s: np.ndarray) -> Estimate:
    """Every drafted sequence has its draft in each round, so latency = round × Σ 1 / E."""
    latency_s = round_s * (candidates.sequences - candidates.rounds_saved)
    best = latency_s.argmin()
    draft_tokens = int(candidates.draft_tokens[best])
    return Estimate(
        mode,
        float(latency_s[best]),
        draft_tokens,
        float(round_s[best]),
        tokens_per_s=float((candidates.sequences + candidates.accepted[best]) / round_s[best]),
        pass_rows=candidates.sequences + draft_tokens,
    )


def _estimate_turns(candidates: _Candidates, setup: Setup) -> Estimate:
    """The stages never work at once, so round = draft + verify."""
    rows = candidates.sequences + candidates.draft_tokens
    verify_s = setup.verify_s(candidates.sequences, rows) + setup.verify.call_overhead_s
    draft_s = setup.draft_s(candidates.batch_sizes, candidates.fully_accepted)
    return _best_with_drafts_each_round(Mode.TURNS, candidates, draft_s + verify_s)


def _estimate_together(candidates: _Candidates, setup: Setup) -> Estimate:
    """The verifier waits for the drafts, unless drafting ahead has spared it that.

    A draft made ahead holds if the one before it is accepted whole, and if the drafter has also guessed the
    bonus token. Failing that, a branch may hit. The wait is spared if that goes for every drafted sequence,
    and if drafting ends within the pass. Contention takes back some of the time:

        holds = fully_accepted × α
        spared = (holds + (1 − holds) × branch_hit_rate)^drafted − contention
        round = verify + (draft + call overhead) × (1 − spared)
    """
    draft_s = setup.draft_s(candidates.batch_sizes, candidates.fully_accepted)
    verify_s = setup.verify_s(candidates.sequences, candidates.sequences + candidates.draft_tokens)
    holds = candidates.fully_accepted * candidates.acceptance_rate
    hit_rate = setup.branch_hit_rate if candidates.sequences <= FEW_SEQUENCES else 0.0
    all_hold = (holds + (1 - holds) * hit_rate) ** candidates.drafted
    spared = np.where(draft_s < verify_s, np.maximum(all_hold - setup.contention, 0), 0.0)
    round_s = verify_s + (draft_s + setup.verify.call_overhead_s) * (1 - spared)
    return _best_with_drafts_each_round(Mode.TOGETHER, candidates, round_s)


def _estimate_ahead(candidates: _Candidates, setup: Setup) -> Estimate:
    """A sequence has a draft whenever the one made during its last pass has held, and otherwise none.

    After a plain step that happens with probability α, and after a drafted one with fully_accepted × α. So
    the share s of passes with a draft obeys s = (1 − s) α + s × fully_accepted × α. With a draft, a round
    yields the harmonic mean of E, which is 1 + rounds_saved / (drafted − rounds_saved). Both stages work at
    once, and the drafter slows the verifier:

        round = max(draft + call overhead, verify + contention × draft)
        latency = round × (undrafted + drafted / (1 + s × (that mean − 1)))

    The number of drafts in a pass is binomial. Costs rise in steps, so a pass is priced at one standard
    deviation to either side of its mean size.
    """
    sequences, drafted, rate = candidates.sequences, candidates.drafted, candidates.acceptance_rate
    share = rate / (1 + rate - candidates.fully_accepted * rate)
    rows = sequences + share * candidates.draft_tokens
    deviation = candidates.draft_tokens * np.sqrt(share * (1 - share) / drafted)
    verify_s = setup.verify_s(sequences, np.array([rows - deviation, rows + deviation])).mean(0)
    # The drafter needs one more pass, to guess the bonus token.
    draft_s = setup.draft_s(np.c_[drafted, candidates.batch_sizes], candidates.fully_accepted)
    round_s = np.maximum(draft_s + setup.verify.call_overhead_s, verify_s + setup.contention * draft_s)
    tokens_a_round = 1 + share * candidates.rounds_saved / (drafted - candidates.rounds_saved)
    latency_s = round_s * (sequences - drafted + drafted / tokens_a_round)

    best = latency_s.argmin()
    return Estimate(
        Mode.AHEAD,
        float(latency_s[best]),
        int(candidates.draft_tokens[best]),
        float(round_s[best]),
        tokens_per_s=float((sequences + share[best] * candidates.accepted[best]) / round_s[best]),
        pass_rows=float(rows[best]),
    )


def _ahead_keeps_drafting(candidates: _Candidates, setup: Setup) -> bool:
    """Says whether drafts of a fixed length would keep coming if the verifier did not wait for them.

    They must fit in the verifier's pass. With few sequences, whole passes would go without any. A drawn guess
    at the bonus token is right only by luck, so few drawn drafts would hold.
    """
    if candidates.drafted[0] <= FEW_SEQUENCES or not setup.all_deterministic:
        return False
    draft_s = setup.draft_s(candidates.batch_sizes, candidates.fully_accepted)
    verify_s = setup.verify_s(candidates.sequences, candidates.sequences + candidates.draft_tokens)
    return bool(draft_s[0] < verify_s[0])


def estimate_plain(sequences: int, setup: Setup) -> Estimate:
    """With no drafts, each round yields one token for every sequence."""
    round_s = float(setup.verify_s(sequences, sequences))
    return Estimate(Mode.AHEAD, round_s * sequences, 0, round_s, sequences / round_s, sequences)


def choose_lengths(
    rates: np.ndarray, others: int, setup: Setup, options: Options
) -> tuple[list[int], Estimate]:
    """Returns a speculation length for each acceptance rate, and what those lengths should achieve.

    `others` more sequences are running, but can't be drafted. If the options fix the length, every draft has
    that length, whether it pays or not.
    """
    sequences = len(rates) + others
    plain = estimate_plain(sequences, setup)
    is_fixed = options.length is not None
    max_length = options.max_length if options.length is None else options.length
    if not len(rates) or not max_length:
        return [0] * len(rates), plain

    ranked, saving, survival = _rank(rates, max_length)
    owners, depths = np.divmod(ranked, max_length)
    counts = np.array([len(ranked)]) if is_fixed else _counts_to_try(len(rates), max_length)
    batch_sizes = _batch_sizes(depths, counts, max_length)
    drafted = batch_sizes[:, 0]
    mean_rate = rates.mean()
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

    if setup.in_turns:
        best = _estimate_turns(candidates, setup)
    elif is_fixed and not _ahead_keeps_drafting(candidates, setup):
        best = _estimate_together(candidates, setup)
    else:
        estimates = _estimate_together(candidates, setup), _estimate_ahead(candidates, setup)
        best = min(estimates, key=lambda estimate: estimate.latency_s)
    if not is_fixed and MIN_GAIN * best.latency_s > plain.latency_s:
        return [0] * len(rates), plain
    return np.bincount(owners[: best.draft_tokens], minlength=len(rates)).tolist(), best
