"""The adaptive policy's plan: which sequences speculate, how far, and when a drafter should stop."""

from dataclasses import dataclass

import numpy as np

from policies.adaptive.core_sharing import catching_up_pays, choose_core_sharing
from policies.adaptive.lengths import Estimate, Mode, Setup, choose_lengths, estimate_plain
from policies.adaptive.thresholds import draft_row_s, stopping_thresholds
from policies.policy import Pick
from policies.state.drafter import DrafterState
from policies.state.lane import LaneState
from policies.state.sequence import Sequence
from protocol.messages import CONFIDENCE_SCALE, MAX_DRAFT_LENGTH, DraftThresholds

# The verifier waits for a drafter that can catch up within this share of a pass. One accepted token repays
# that several times.
_CATCH_UP_SHARE = 1 / 4
# With more sequences than this, copies of the greatest length would add over a thousand rows to a pass.
_MAX_SEQUENCES_FOR_LONG_COPIES = 1024 // MAX_DRAFT_LENGTH
# In turns, a confident drafter may go on past the planned length for this share of a round. That is two or
# three tokens with SmolLM2 135M and 1.7B, where docs/performance.md has its gain.
_OVERRUN_SHARE = 0.3


@dataclass(frozen=True)
class Plan:
    estimate: Estimate
    speculating: list[Sequence]  # These have a speculation length, which is in `Sequence.plan`.
    max_length: int = 0
    context: float = 0.0  # The mean length of a sequence.
    max_lag: int = 0  # A drafter that is this many tokens behind on a sequence counts as up to date.
    drafting_pays: bool = True  # It pays now, or it would for a sequence that the drafter had caught up on.
    thresholds: DraftThresholds = DraftThresholds()  # noqa: RUF009
    overrun: int = 0  # A draft with the drafter's own confidences may exceed its length by this much.
    longest_copy: int = 0

    def longest_draft(self, sequence: Sequence) -> int:
        overrun = self.overrun if sequence.draft.has_own_confidences else 0
        return min(sequence.plan.length + overrun, self.max_length)

    def missing_ahead(self, sequence: Sequence) -> int:
        """Returns how many tokens a sequence lacks of its draft for the verifier's next pass."""
        return sequence.tokens_in_flight + self.longest_draft(sequence) - len(sequence.draft.tokens)

    def needs_draft(self, sequence: Sequence, now: float) -> bool:
        """Says whether a sequence that is between passes lacks its planned draft, and could have it now."""
        draft = sequence.draft
        if sequence.progress.verifying is not None or len(draft.tokens) >= sequence.plan.length:
            return False
        if draft.drafted_at >= len(sequence.tokens):
            return False  # The drafter has already given all that it thinks worth giving.
        if sequence.prefilling or not sequence.may_be_drafted(now):
            return False
        if sequence.length_with_draft + 1 >= sequence.limit:
            return False
        if sequence.draft_lag > self.max_lag and self.estimate.mode is not Mode.TURNS:
            return False
        if not draft.tokens:
            return True
        # The drafter would stop at once below this threshold. All drafts share the price of its pass.
        threshold = self.thresholds.token + self.thresholds.model / len(self.speculating)
        return draft.survival >= threshold / CONFIDENCE_SCALE

    def missing_drafts(self, drafter: DrafterState, now: float) -> list[Pick]:
        """Returns the drafter's sequences that need a draft, each with the number of tokens to ask for."""
        return [
            Pick(sequence, self.missing_ahead(sequence))
            for sequence in self.speculating
            if sequence.progress.drafter == drafter.name and self.needs_draft(sequence, now)
        ]


def idle_plan(state: LaneState) -> Plan:
    return Plan(estimate_plain(1, Setup(state.own_drafter.stage, state.verify, context=0)), [])


def make_plan(state: LaneState, drafter: DrafterState, now: float) -> Plan:
    """Plans the lane as if this drafter had all the sequences, and gives each its speculation length."""
    draft, options, context = drafter.stage, state.options, state.mean_length
    saved_s = choose_core_sharing(state, context) if draft.cores else 0.0
    catch_up_row_s = draft.cost.row_seconds(context)
    # A round leaves the drafter behind by at most a whole draft, a fork and the verifier's own token.
    round_lag = options.max_length + 2
    max_lag = max(round_lag, int(state.verify.cost.one_row_s * _CATCH_UP_SHARE / catch_up_row_s))
    never_lags = bool(draft.cores) and draft.capacity.borrows_kv

    draftable = []
    for sequence in state.running.values():
        sequence.plan.length = 0
        sequence.plan.probing = False
        is_near = (
            never_lags or sequence.draft_lag <= max_lag or catching_up_pays(sequence, catch_up_row_s, saved_s)
        )
        if draft.up and is_near and sequence.may_be_drafted(now):
            draftable.append(sequence)

    rates = np.array([drafter.acceptance.of(sequence, optimistic=state.in_turns) for sequence in draftable])
    setup = Setup(
        draft,
        state.verify,
        context,
        drafter.contention.rate,
        drafter.branch_hit_rate,
        state.in_turns,
        all_deterministic=all(sequence.request.sampling.deterministic for sequence in draftable),
    )
    lengths, estimate = choose_lengths(rates, len(state.running) - len(draftable), setup, options)
    for sequence, length in zip(draftable, lengths, strict=True):
        sequence.plan.length = length
    speculating = [sequence for sequence in draftable if sequence.plan.length]
    if options.length is not None:
        return Plan(estimate, speculating, options.max_length, context, max_lag)

    if state.in_turns:
        drafting_pays = saved_s > 0
    else:
        drafting_pays = bool(speculating) or _first_token_pays(state, drafter, estimate, context)
    overrun = 0
    if state.in_turns and not draft.capacity.chained:
        overrun = int(_OVERRUN_SHARE * estimate.round_s / draft.cost.one_row_s)
    return Plan(
        estimate,
        speculating,
        options.max_length,
        context,
        max_lag,
        drafting_pays,
        stopping_thresholds(state, drafter, estimate, context),
        overrun,
        longest_copy=options.longest_copy if len(state.running) <= _MAX_SEQUENCES_FOR_LONG_COPIES else 0,
    )


def _first_token_pays(state: LaneState, drafter: DrafterState, estimate: Estimate, context: float) -> bool:
    """Says whether one draft token, which gains α tokens, is worth the verifier's time.

    It takes a row of the pass. It also slows the verifier while the drafter computes two rows: the verifier's
    last token, and its own.
    """
    contention_s = 2 * drafter.contention.rate * drafter.stage.cost.row_seconds(context)
    seconds = draft_row_s(state, context, estimate.pass_rows) + contention_s
    return drafter.acceptance.rate > estimate.tokens_per_s * seconds
